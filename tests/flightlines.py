"""Small rotated flightlines over one ground of three materials."""

import numpy as np
from affine import Affine

from tests.files import write_envi, write_tiff
from tests.scenes import mixture

GROUND = mixture((64, 64), concentration=0.3, noise=0.01)[0].values
FILL = -9999


def flightline(number, rows, columns):
    """Its counts, with ragged edges of fill, and its transform."""
    degrees = (20, 33, -12)[number % 3]
    corner = Affine.translation(500_000 + 3.5 * columns * number, 4_000_000 + 40 * number)
    transform = corner @ Affine.rotation(degrees) @ Affine.scale(5, -5)
    east, north = transform @ (np.mgrid[:rows, :columns][::-1] + 0.5)
    counts = np.rint(1e4 * GROUND[(north // 5).astype(int) % 64, (east // 5).astype(int) % 64])
    edge = 2 + np.arange(rows)[:, None] // 7 % 3
    counts[(np.arange(columns) < edge) | (np.arange(columns) >= columns - 6 + edge)] = FILL
    return counts, transform, degrees


def envi_lines(folder, rows=60, columns=40, interleave="bil", dtype="<i2", count=3):
    paths = []
    for number in range(count):
        counts, transform, degrees = flightline(number, rows, columns)
        extra = (
            f"data ignore value = {FILL}\nreflectance scale factor = 10000\nmap info = {{UTM, "
            f"1, 1, {transform.c}, {transform.f}, 5, 5, 11, North, WGS-84, rotation={degrees}}}"
        )
        (own := folder / f"line{number}").mkdir(parents=True)
        paths.append(write_envi(own, counts, interleave, dtype, extra))
    return paths


def tiff_lines(folder, rows=60, columns=40):
    tiled = {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "deflate"}
    return [
        write_tiff(
            folder / f"line{n}.tif",
            *flightline(n, rows, columns)[:2],
            dtype="int16",
            nodata=FILL,
            **tiled,
        )
        for n in range(3)
    ]
