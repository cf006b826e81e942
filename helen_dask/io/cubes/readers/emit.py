"""EMIT: L2A and L1B swaths with their look-up table, L3 grids, and the mask files."""

import h5py
import numpy as np
from affine import Affine
from rasterio.crs import CRS

from helen_dask.errors import InputError
from helen_dask.io.cubes.readers.hdf5 import Hdf5Values, fill, numbers, optional, text
from helen_dask.io.cubes.source import Lookup, Source
from helen_dask.io.geometry.grid import Grid, from_centres
from helen_dask.io.locations.paths import shown

MASK_NAMES = "sensor_band_parameters/mask_bands"


def read_emit(file: h5py.File, location: str, variable: str | None) -> Source | None:
    if "sensor_band_parameters" not in file:
        return None
    if MASK_NAMES in file and "reflectance" not in file:
        raise InputError(
            f"{shown(location)} is an EMIT mask, not a cube. "
            "Give it as the mask (--mask) of its granule."
        )
    name = variable or next((name for name in ("reflectance", "radiance") if name in file), None)
    if name is None or not isinstance(cube := file.get(name), h5py.Dataset) or cube.ndim != 3:
        return None
    lookup = None
    if "lat" in file and cube.shape[1:] == (file["lat"].size, file["lon"].size):
        values = Hdf5Values(location, cube, (1, 2, 0))
        grid = Grid(
            *values.shape[:2], from_centres(file["lat"][()], file["lon"][()]), CRS.from_epsg(4326)
        )
    else:
        values = Hdf5Values(location, cube, (0, 1, 2))
        grid = Grid(*values.shape[:2])
        lookup = _lookup(file, grid) if "location/glt_x" in file else None
    bands = file["sensor_band_parameters"]
    flags = optional(bands, "good_wavelengths")
    return Source(
        "EMIT",
        values,
        grid,
        (location,),
        nodata=fill(cube),
        wavelength=optional(bands, "wavelengths"),
        fwhm=optional(bands, "fwhm"),
        good=None if flags is None else flags == 1,
        lookup=lookup,
    )


def _lookup(file: h5py.File, swath: Grid) -> Lookup:
    """The table is 1-based, with 0 or -9999 for no pixel. The file's transform is the table's."""
    rows, columns = (file[f"location/glt_{axis}"][()].astype(np.int32) - 1 for axis in "yx")
    placed = (rows >= 0) & (rows < swath.height) & (columns >= 0) & (columns < swath.width)
    transform = Affine.from_gdal(*numbers(file.attrs["geotransform"]))
    grid = Grid(
        rows.shape[0], rows.shape[1], transform, CRS.from_wkt(text(file.attrs["spatial_ref"]))
    )
    return Lookup(grid, np.where(placed, rows, -1), np.where(placed, columns, -1))
