"""Cloud-optimised GeoTIFF."""

import errno
import warnings
import zlib
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from helen_dask.errors import InputError
from helen_dask.io.exports.authorship import MARK
from helen_dask.io.exports.layers import NODATA, Layers

_MOST_BANDS = 65_535
_COG = {"compress": "deflate", "predictor": "yes", "resampling": "average", "bigtiff": "if_safer"}

Written = list[tuple[list[int], Window, int]]  # each block's bands, window and checksum


def write_geotiff(layers: Layers, path: Path) -> None:
    """GDAL makes a COG only as a copy, so the blocks go to a plain tiled file first."""
    if len(layers.names) > _MOST_BANDS:
        raise InputError(
            f"A GeoTIFF holds at most {_MOST_BANDS:,} bands, and this would have "
            f"{len(layers.names):,}. Select fewer dates or materials, or export it as .nc."
        )
    plain, side = path.with_name(f"plain-{path.name}"), 512 if len(layers.names) <= 64 else 128
    with rasterio.Env(GDAL_CACHEMAX=128 << 20), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        try:
            written = _write_plain(layers, plain)
            rasterio.shutil.copy(plain, path, driver="COG", blocksize=side, **_COG)
            _check(path, written)
        except (CPLE_BaseError, RasterioError) as error:
            problem = f"most likely, since GDAL failed with: {str(error).rstrip('.')}"
            raise OSError(errno.ENOSPC, problem) from None


def _write_plain(layers: Layers, path: Path) -> Written:
    grid, written = layers.grid, []
    profile = {
        "count": len(layers.names),
        "crs": grid.crs,
        "transform": grid.transform,
        "dtype": "float32",
        "nodata": NODATA,
        "tiled": True,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    with rasterio.open(path, "w", "GTiff", grid.width, grid.height, **profile) as raster:
        raster.descriptions = [" ".join(name.split()) for name in layers.names]
        raster.update_tags(TIFFTAG_IMAGEDESCRIPTION=MARK)
        if layers.date:
            raster.update_tags(time=layers.date)
        for places, slices, block in layers.blocks():
            bands, window = [n + 1 for n in places], Window.from_slices(*slices)
            raster.write(block, bands, window)
            written.append((bands, window, _checksum(block)))
    return written


def _checksum(block: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(block + np.float32(0)).data)  # -0 may come back as 0


def _check(path: Path, written: Written) -> None:
    """A write that fails while GDAL closes a file is not reported, so the file is read back."""
    with rasterio.open(path) as raster:
        for bands, window, checksum in written:
            if _checksum(raster.read(bands, window=window)) != checksum:
                raise RasterioError("the file does not hold what was written")
