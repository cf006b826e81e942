"""What the readers of HDF5 and NetCDF-4 files share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from helen_dask.io.cubes.source import AxesValues
from helen_dask.io.locations.files import open_file
from helen_dask.io.locations.paths import is_remote


@contextmanager
def open_hdf5(location: str) -> Iterator[h5py.File]:
    if is_remote(location):
        with (
            open_file(location) as stream,
            h5py.File(stream) as file,
        ):
            yield file
    else:
        with h5py.File(
            location, locking=False
        ) as file:  # locks fail on read-only and network disks
            yield file


class Hdf5Values(AxesValues):
    def __init__(self, location: str, dataset: h5py.Dataset, axes: tuple[int, ...]) -> None:
        super().__init__(location, dataset.shape, axes, dataset.chunks)
        self.name = dataset.name

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        with open_hdf5(self.location) as file:
            return file[self.name][index]


def text(value: Any) -> str:
    """Writers store one string as text, as bytes, or as an array of one."""
    item = np.ravel(value[()] if isinstance(value, h5py.Dataset) else value)[0]
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)


def numbers(value: Any) -> np.ndarray:
    array = np.ravel(value[()] if isinstance(value, h5py.Dataset) else value)
    if array.dtype.kind in "SUO":
        return np.array(text(array).strip("[]{} ").replace(",", " ").split(), float)
    return array.astype(float)


def optional(holder: Any, key: str) -> np.ndarray | None:
    return numbers(holder[key]) if key in holder else None


def fill(dataset: h5py.Dataset, key: str = "_FillValue") -> tuple[float, ...]:
    return (float(numbers(dataset.attrs.get(key, -9999))[0]),)
