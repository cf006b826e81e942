"""GeoTIFF, with band information from its own tags or from an ENVI header beside it."""

from functools import partial
from typing import Any

import numpy as np
from rasterio.enums import MaskFlags
from rasterio.windows import Window

from helen_dask.io.cubes.readers.envi import with_header
from helen_dask.io.cubes.readers.envi_header import Header, header_beside
from helen_dask.io.cubes.source import AxesValues, Source
from helen_dask.io.geometry.grid import Grid
from helen_dask.io.geometry.wavelengths import from_band_names, in_nanometres
from helen_dask.io.locations.gdal import open_raster
from helen_dask.io.locations.text import number


def raster_grid(raster: Any) -> Grid:
    return Grid(
        raster.height,
        raster.width,
        None if raster.transform.is_identity else raster.transform,
        raster.crs,
    )


class RasterValues(AxesValues):
    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        with open_raster(self.location) as raster:
            return raster.read(
                list(raster.indexes[index[0]]), window=Window.from_slices(*index[1:])
            )


def _hidden(location: str, rows: slice, columns: slice) -> np.ndarray:
    with open_raster(location) as raster:
        return raster.read_masks(1, window=Window.from_slices(rows, columns)) == 0


def _band_tag(tags: list[dict[str, str]], key: str) -> np.ndarray | None:
    values = np.array([number(band.get(key, "").strip("{}")) for band in tags], float)
    return None if np.isnan(values).any() else values


def read_geotiff(location: str) -> Source:
    with open_raster(location) as raster:
        tags = [{key.lower(): text for key, text in raster.tags(i).items()} for i in raster.indexes]
        unit = tags[0].get("wavelength_units", raster.tags().get("wavelength_units", ""))
        wavelength, fwhm = in_nanometres(
            _band_tag(tags, "wavelength"), _band_tag(tags, "fwhm"), unit
        )
        if wavelength is None:
            wavelength = from_band_names(raster.descriptions)
        if wavelength is None:
            imagery = [raster.tags(i, ns="IMAGERY") for i in raster.indexes]
            found = _band_tag(imagery, "CENTRAL_WAVELENGTH_UM"), _band_tag(imagery, "FWHM_UM")
            wavelength, fwhm = in_nanometres(*found, "um")
        flags = _band_tag(tags, "bbl")
        together = raster.count if raster.profile.get("interleave") == "pixel" else 1
        blocks = (together, *raster.block_shapes[0])
        has_mask = MaskFlags.per_dataset in raster.mask_flag_enums[0]
        source = Source(
            "GeoTIFF",
            RasterValues(location, (raster.count, *raster.shape), (1, 2, 0), blocks),
            raster_grid(raster),
            (location,),
            gain=np.array(raster.scales),
            offset=np.array(raster.offsets),
            nodata=() if raster.nodata is None else (raster.nodata,),
            wavelength=wavelength,
            fwhm=fwhm,
            good=None if flags is None else flags != 0,
            masks=(partial(_hidden, location),) if has_mask else (),
        )
    if (beside := header_beside(location)) is None:
        return source
    header = Header.read(beside)
    if header.whole("bands", source.bands) != source.bands:
        raise header.fault(f"'bands' is {header.text('bands')}, but the GeoTIFF has {source.bands}")
    return with_header(source, header)
