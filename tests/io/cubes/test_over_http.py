"""The containers that take more than one request, or more than one file, to read."""

import gzip
from pathlib import Path

import numpy as np
import rasterio.shutil
import tifffile

from tests.files import WAVELENGTH, write_envi
from tests.io.cubes.made import CUBE, FIRST, reads, with_wavelengths, write_netcdf, write_raster
from tests.servers import served


def test_from_a_signed_url():
    tifffile.imwrite("pages.tif", FIRST)
    packed = write_envi(Path(), CUBE, extra="file compression = 1")
    packed.write_bytes(gzip.compress(packed.read_bytes()))
    np.savez("arrays.npz", cube=CUBE)
    write_netcdf("classic.nc", engine="scipy")
    write_raster("a.tif", edit=with_wavelengths)
    for name, driver in (("b.vrt", "VRT"), ("c.bsq", "ENVI")):
        rasterio.shutil.copy("a.tif", name, driver=driver)
    with served(Path.cwd()) as server:
        for name in ("pages.tif", "scene.hdr", "arrays.npz", "classic.nc"):
            reads(f"{server.url}/{name}?sig=abcdef")
        for name in ("b.vrt", "c.bsq"):
            reads(f"{server.url}/{name}?sig=abcdef", CUBE, WAVELENGTH)
