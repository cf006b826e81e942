"""Tanager HDF-EOS5, orthorectified or in swath geometry."""

import re

import h5py
from affine import Affine
from rasterio.crs import CRS

from helen_dask.io.cubes.readers.hdf5 import Hdf5Values, fill, numbers, optional, text
from helen_dask.io.cubes.source import Source
from helen_dask.io.geometry.grid import Grid


def read_tanager(file: h5py.File, location: str, variable: str | None) -> Source | None:
    group = file.get("HDFEOS/GRIDS/HYP") or file.get("HDFEOS/SWATHS/HYP")
    names = [variable] if variable else ["surface_reflectance", "toa_radiance"]
    cubes = [
        group[f"Data Fields/{name}"] for name in names if group and f"Data Fields/{name}" in group
    ]
    if not cubes:
        return None
    cube = cubes[0]
    grid = Grid(*cube.shape[1:])
    if "epsg_code" in group.attrs:
        structure = text(file["HDFEOS INFORMATION/StructMetadata.0"])
        (west, north), (east, south) = (
            numbers(re.findall(rf"{key}\s*=\s*\((.*?)\)", structure)[0])
            for key in ("UpperLeftPointMtrs", "LowerRightMtrs")
        )
        transform = Affine(
            (east - west) / grid.width, 0, west, 0, (south - north) / grid.height, north
        )
        grid = grid._replace(
            transform=transform, crs=CRS.from_epsg(int(numbers(group.attrs["epsg_code"])[0]))
        )
    flags = optional(cube.attrs, "good_wavelengths")
    return Source(
        "Tanager",
        Hdf5Values(location, cube, (1, 2, 0)),
        grid,
        (location,),
        nodata=fill(cube),
        wavelength=optional(cube.attrs, "wavelengths"),
        fwhm=optional(cube.attrs, "fwhm"),
        good=None if flags is None else flags != 0,
    )
