"""NEON AOP reflectance, flightlines and tiles."""

import h5py
from rasterio.crs import CRS

from helen_dask.io.cubes.readers.envi_header import parse_map_info
from helen_dask.io.cubes.readers.hdf5 import Hdf5Values, fill, numbers, optional, text
from helen_dask.io.cubes.source import Source
from helen_dask.io.geometry.grid import Grid
from helen_dask.io.geometry.wavelengths import in_nanometres, within


def read_neon(file: h5py.File, location: str, variable: str | None) -> Source | None:
    sites = [
        site
        for site in file
        if isinstance(file[site], h5py.Group) and "Reflectance/Reflectance_Data" in file[site]
    ]
    if len(sites) != 1 or variable not in (None, "Reflectance_Data"):
        return None
    group = file[f"{sites[0]}/Reflectance"]
    cube, spectral, system = (
        group[key]
        for key in ("Reflectance_Data", "Metadata/Spectral_Data", "Metadata/Coordinate_System")
    )
    wavelength, fwhm = in_nanometres(numbers(spectral["Wavelength"]), optional(spectral, "FWHM"))
    windows = [
        numbers(value) for key, value in group.attrs.items() if key.startswith("Band_Window")
    ]
    transform, crs = parse_map_info(text(system["Map_Info"]))
    if "EPSG Code" in system:
        crs = CRS.from_epsg(int(numbers(system["EPSG Code"])[0]))
    return Source(
        "NEON",
        Hdf5Values(location, cube, (0, 1, 2)),
        Grid(cube.shape[0], cube.shape[1], transform, crs),
        (location,),
        gain=1 / numbers(cube.attrs.get("Scale_Factor", 1))[0],  # a divisor, unlike CF's
        nodata=fill(cube, "Data_Ignore_Value"),
        wavelength=wavelength,
        fwhm=fwhm,
        good=~within(wavelength, windows) if windows and wavelength is not None else None,
    )
