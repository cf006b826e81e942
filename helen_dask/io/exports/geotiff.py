"""Cloud-optimised GeoTIFF."""

import warnings
from pathlib import Path

import rasterio
import rasterio.shutil
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from helen_dask.errors import InputError
from helen_dask.io.exports.authorship import MARK
from helen_dask.io.exports.layers import NODATA, Layers

_MOST_BANDS = 65_535


def write_geotiff(layers: Layers, path: Path) -> None:
    """GDAL makes a COG only as a copy, so the blocks go to a plain tiled file first."""
    if len(layers.names) > _MOST_BANDS:
        raise InputError(
            f"A GeoTIFF holds at most {_MOST_BANDS:,} bands, and this would have "
            f"{len(layers.names):,}. Select fewer dates or materials, or export it as .nc."
        )
    plain, grid = path.with_name(f"plain-{path.name}"), layers.grid
    profile = {
        "count": len(layers.names),
        "dtype": "float32",
        "nodata": NODATA,
        "tiled": True,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    with rasterio.Env(GDAL_CACHEMAX=128 << 20), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with rasterio.open(
            plain,
            "w",
            "GTiff",
            grid.width,
            grid.height,
            crs=grid.crs,
            transform=grid.transform,
            **profile,
        ) as raster:
            raster.descriptions = [" ".join(name.split()) for name in layers.names]
            raster.update_tags(TIFFTAG_IMAGEDESCRIPTION=MARK)
            raster.update_tags(**{"time": layers.date} if layers.date else {})
            for places, window, block in layers.blocks():
                raster.write(block, [n + 1 for n in places], Window.from_slices(*window))
        options = {
            "compress": "deflate",
            "predictor": "yes",
            "resampling": "average",
            "bigtiff": "if_safer",
        }
        rasterio.shutil.copy(
            plain, path, driver="COG", blocksize=512 if len(layers.names) <= 64 else 128, **options
        )
