"""One reader per format, chosen by a file's content. A new HDF5 product is a line in the table."""

from helen_dask.errors import InputError
from helen_dask.io.cubes.readers.aviris import read_aviris
from helen_dask.io.cubes.readers.emit import read_emit
from helen_dask.io.cubes.readers.enmap import image_beside, with_enmap_metadata
from helen_dask.io.cubes.readers.envi import read_envi
from helen_dask.io.cubes.readers.envi_header import (
    Header,
    data_beside,
    header_beside,
    looks_like_header,
)
from helen_dask.io.cubes.readers.geotiff import read_geotiff
from helen_dask.io.cubes.readers.hdf5 import open_hdf5
from helen_dask.io.cubes.readers.matlab import read_matlab, read_matlab_hdf5
from helen_dask.io.cubes.readers.neon import read_neon
from helen_dask.io.cubes.readers.netcdf import read_netcdf3, read_netcdf4
from helen_dask.io.cubes.readers.npy import read_npy
from helen_dask.io.cubes.readers.prisma import read_prisma
from helen_dask.io.cubes.readers.tanager import read_tanager
from helen_dask.io.cubes.readers.zarr_cube import read_zarr
from helen_dask.io.cubes.source import Source
from helen_dask.io.locations.paths import read_bytes, shown, unreadable
from helen_dask.io.stores.strict_zarr import is_store

# Each returns None for a file that is not its own.
_HDF5_PRODUCTS = (read_emit, read_aviris, read_neon, read_prisma, read_tanager)
HDF5_MARK = b"\x89HDF\r\n\x1a\n"
TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_source(location: str, variable: str | None = None, nodata: float | None = None) -> Source:
    try:
        if is_store(location):
            return read_zarr(location, variable, nodata)
        return _read_file(location, variable)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise unreadable(location, error) from None


def _read_file(location: str, variable: str | None) -> Source:
    start = read_bytes(location, 1024)
    if start.startswith(b"MATLAB"):
        return (read_matlab_hdf5 if start[512:].startswith(HDF5_MARK) else read_matlab)(
            location, variable
        )
    if HDF5_MARK in (start[:8], start[512:520]):
        with open_hdf5(location) as file:
            products = (read(file, location, variable) for read in _HDF5_PRODUCTS)
            return next(filter(None, products), None) or read_netcdf4(file, location, variable)
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return read_netcdf3(location, variable)
    if start.startswith(b"\x93NUMPY"):
        return read_npy(location)
    if start.startswith(TIFF_MARKS):
        return with_enmap_metadata(read_geotiff(location))
    if location.upper().endswith("METADATA.XML"):
        return _read_file(image_beside(location), variable)
    header: str | None
    if location.lower().endswith(".hdr") or (
        looks_like_header(start) and b"samples" in start.lower()
    ):
        location, header = data_beside(location), location
        if read_bytes(location, 4) in TIFF_MARKS:
            return _read_file(location, variable)
    else:
        header = header_beside(location)
    if header is None:
        raise InputError(
            f"{shown(location)} is not a cube in a known format (ENVI, GeoTIFF, NetCDF, HDF5, "
            "Zarr, MATLAB or NumPy). Unpack archives first; an ENVI file needs its .hdr beside it."
        )
    return with_enmap_metadata(read_envi(location, Header.read(header)))
