"""Windows of a Zarr array."""

from typing import Any

import numpy as np
import zarr

from helen_dask.io.cubes.source import AxesValues


def read_window(array: Any, index: tuple[slice, ...]) -> np.ndarray:
    with zarr.config.set({"async.concurrency": 4}):  # each chunk in flight is held twice
        return np.asarray(array[index])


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
