"""Writers of small input files."""

import numpy as np
import rasterio
from affine import Affine

VALUES = np.random.default_rng(0).integers(100, 6000, (7, 9, 12)) / 1e4
WAVELENGTH = np.arange(400.0, 1000, 50)
UTM = Affine(30, 0, 500000, 0, -30, 4000000)


def write_envi(
    folder,
    values=VALUES,
    interleave="bsq",
    dtype="<f4",
    extra="",
    encoding="utf-8",
    edit=str,
    offset=0,
):
    axes = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]
    code = {"f4": 4, "f8": 5, "i2": 2, "u2": 12, "i4": 3}[dtype[1:]]
    (folder / "scene.img").write_bytes(
        bytes(offset) + values.transpose(axes).astype(dtype).tobytes()
    )
    lines, samples, bands = values.shape
    text = (
        f"ENVI\ndescription = {{été, a=b}}\nsamples = {samples}\nlines = {lines}\nbands = {bands}\n"
        f"header offset = {offset}\ndata type = {code}\ninterleave = {interleave}\n"
        f"byte order = {int(dtype[0] == '>')}\n{extra}\n"
    )
    (folder / "scene.hdr").write_bytes(edit(text).encode(encoding))
    return folder / "scene.img"


def listed(values):
    return "{" + ", ".join(map(str, values)) + "}"


def write_tiff(path, values=VALUES, transform=UTM, crs="EPSG:32611", wavelength=None, **profile):
    height, width, count = values.shape
    profile = {"dtype": "float32", "transform": transform, "crs": crs} | profile
    with rasterio.open(path, "w", "GTiff", width, height, count, **profile) as raster:
        raster.write(values.transpose(2, 0, 1).astype(profile["dtype"]))
        for band, centre in enumerate(() if wavelength is None else wavelength, 1):
            raster.update_tags(band, wavelength=centre)
    return path
