"""NumPy .npy files, as (row, column, band)."""

import io

import numpy as np

from helen_dask.errors import InputError
from helen_dask.io.cubes.readers.binary import BinaryValues
from helen_dask.io.cubes.source import Source
from helen_dask.io.geometry.grid import Grid
from helen_dask.io.locations.paths import read_bytes, shown


def read_npy(location: str) -> Source:
    stream = io.BytesIO(read_bytes(location, 1 << 16))
    first = np.lib.format.read_magic(stream) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    )
    shape, fortran, dtype = read_header(stream)
    if len(shape) != 3 or dtype.kind not in "fiu":
        raise InputError(
            f"{shown(location)} holds {dtype} of shape {shape}, which is no cube. "
            "Save real numbers as (row, column, band)."
        )
    way = -1 if fortran else 1
    values = BinaryValues(location, shape[::way], (0, 1, 2)[::way], dtype, stream.tell())
    return Source("NumPy", values, Grid(shape[0], shape[1]), (location,))
