"""MATLAB files: a 3-D array, or a matrix of pixels in column order with the image's sizes."""

import io
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import h5py
import numpy as np

from helen_dask.io.cubes.readers.choice import choose_variable
from helen_dask.io.cubes.readers.hdf5 import Hdf5Values, open_hdf5
from helen_dask.io.cubes.source import EVERY, Source, Values
from helen_dask.io.geometry.grid import Grid
from helen_dask.io.geometry.wavelengths import in_nanometres
from helen_dask.io.locations.paths import read_bytes, stamp

_SIZES = (
    ("nrow", "ncol"),
    ("nrows", "ncols"),
    ("h", "w"),
    ("height", "width"),
    ("lines", "samples"),
    ("lines", "columns"),
    ("rows", "cols"),
)
_WAVELENGTHS = ("wavelength", "wavelengths", "wavlen", "wl", "lambda")


@lru_cache(maxsize=1)
def _load(stamped: tuple[str, ...]) -> dict[str, Any]:
    """Files before version 7.3 can only be read whole; their variables stop at 2 GB."""
    from scipy.io import loadmat

    found = loadmat(io.BytesIO(read_bytes(stamped[0])))
    return {name: value for name, value in found.items() if isinstance(value, np.ndarray)}


def load_variables(location: str) -> dict[str, Any]:
    return _load(stamp(location))


class MatlabValues(Values):
    def __init__(self, location: str, name: str, shape: tuple[int, int, int], hdf5: bool) -> None:
        self.location, self.name, self.shape, self.hdf5 = location, name, shape, hdf5

    def read(self, rows: slice, columns: slice, bands: slice = EVERY) -> np.ndarray:
        if self.hdf5:
            with open_hdf5(self.location) as file:
                return self._from_matrix(file[self.name], columns)[rows, :, bands]
        array = load_variables(self.location)[self.name]
        return (
            array[rows, columns, bands]
            if array.ndim == 3
            else self._from_matrix(array, columns)[rows, :, bands]
        )

    def _from_matrix(self, matrix: Any, columns: slice) -> np.ndarray:
        height, width, bands = self.shape
        span = slice(columns.start * height, columns.stop * height)
        pixels = matrix[span] if matrix.shape[0] == height * width else matrix[:, span].T
        return pixels.reshape(-1, height, bands).transpose(1, 0, 2)


def _read(
    location: str,
    variable: str | None,
    arrays: dict[str, Any],
    three_d: Callable[[str], Values],
    hdf5: bool,
) -> Source:
    arrays = {name: array for name, array in arrays.items() if array.dtype.kind in "fiu"}
    lower = {name.lower(): array for name, array in arrays.items()}
    scalars = {
        name: float(np.ravel(array[()])[0]) for name, array in lower.items() if array.size == 1
    }
    height, width = next(
        ((int(scalars[a]), int(scalars[b])) for a, b in _SIZES if a in scalars and b in scalars),
        (0, 0),
    )
    cubes = [
        name
        for name, array in arrays.items()
        if array.ndim == 3
        or (array.ndim == 2 and height * width in array.shape and min(array.shape) > 1)
    ]
    name = choose_variable(cubes, variable, location)
    if arrays[name].ndim == 3:
        values = three_d(name)
    else:
        values = MatlabValues(
            location, name, (height, width, arrays[name].size // (height * width)), hdf5
        )
    centres = next(
        (
            np.ravel(lower[key][()])
            for key in _WAVELENGTHS
            if key in lower and lower[key].size == values.shape[2]
        ),
        None,
    )
    return Source(
        "MATLAB", values, Grid(*values.shape[:2]), (location,), wavelength=in_nanometres(centres)[0]
    )


def read_matlab(location: str, variable: str | None) -> Source:
    arrays = load_variables(location)
    return _read(
        location,
        variable,
        arrays,
        lambda name: MatlabValues(location, name, arrays[name].shape, False),
        False,
    )


def read_matlab_hdf5(location: str, variable: str | None) -> Source:
    with open_hdf5(location) as file:
        arrays = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
        # MATLAB's column order shows in HDF5 as reversed axes.
        return _read(
            location,
            variable,
            arrays,
            lambda name: Hdf5Values(location, arrays[name], (2, 1, 0)),
            True,
        )
