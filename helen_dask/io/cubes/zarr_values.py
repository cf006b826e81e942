"""Windows of a Zarr array."""

from typing import Any

import numpy as np
import zarr
from zarr.buffer.cpu import NDBuffer

from helen_dask.io.cubes.source import AxesValues


class _Adopting(NDBuffer):
    """Takes a decoded chunk as its own where that fills it, since a copy costs half a decoding."""

    def __setitem__(self, key: Any, value: Any) -> None:
        chunk: Any = value.as_ndarray_like() if isinstance(value, NDBuffer) else value
        if np.shape(chunk) == self.shape and chunk.dtype == self.dtype:
            self._data = chunk
        else:
            super().__setitem__(key, value)


def read_window(array: Any, index: tuple[slice, ...]) -> np.ndarray:
    """The values may be read-only."""
    shape = np.broadcast_to(0, array.shape)[index].shape
    empty: Any = np.empty(shape, array.dtype)  # pages that are never touched cost nothing
    out = _Adopting(empty) if shape and shape == array.chunks else None
    with zarr.config.set({"async.concurrency": 4}):  # each chunk in flight is held twice
        return np.asarray(array.get_basic_selection(index, out=out))


class ZarrValues(AxesValues):
    def __init__(
        self,
        location: str,
        array: Any,
        axes: tuple[int, ...],
        empty: frozenset[tuple[int, ...]] = frozenset(),
    ) -> None:
        super().__init__(location, array.shape, axes, array.chunks)
        self.array, self.empty = array, empty

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        return read_window(self.array, index)

    def narrowed(self, rows: slice, columns: slice) -> "ZarrValues | None":
        down, across = (
            range(part.start // size, (part.stop - 1) // size + 1)
            for part, size in zip((rows, columns), self.blocks or (), strict=False)
        )
        return (
            None if all((row, column) in self.empty for row in down for column in across) else self
        )
