"""AVIRIS-3, AVIRIS-NG and AVIRIS-5 orthorectified NetCDF."""

from typing import Any

import h5py
from affine import Affine
from rasterio.crs import CRS

from helen_dask.io.cubes.readers.hdf5 import Hdf5Values, fill, numbers, optional, text
from helen_dask.io.cubes.source import Source
from helen_dask.io.geometry.grid import Grid, from_centres
from helen_dask.io.geometry.wavelengths import in_nanometres


def read_aviris(file: h5py.File, location: str, variable: str | None) -> Source | None:
    name = variable or "reflectance"
    if (
        not isinstance(group := file.get(name), h5py.Group)
        or name not in group
        or "easting" not in file
    ):
        return None
    values = Hdf5Values(location, group[name], (1, 2, 0))
    mapping: Any = next(
        (file[key].attrs for key in ("transverse_mercator", "projection") if key in file), {}
    )
    wkt = mapping.get("crs_wkt", mapping.get("spatial_ref"))
    if "GeoTransform" in mapping:
        transform = Affine.from_gdal(*numbers(mapping["GeoTransform"]))
    else:
        transform = from_centres(file["northing"][()], file["easting"][()])
    grid = Grid(*values.shape[:2], transform, None if wkt is None else CRS.from_wkt(text(wkt)))
    wavelength, fwhm = in_nanometres(optional(group, "wavelength"), optional(group, "fwhm"))
    return Source(
        "AVIRIS NetCDF",
        values,
        grid,
        (location,),
        nodata=fill(group[name]),
        wavelength=wavelength,
        fwhm=fwhm,
    )
