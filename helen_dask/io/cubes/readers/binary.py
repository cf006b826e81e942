"""Uncompressed arrays at a known place in a file."""

import math

import numpy as np

from helen_dask.errors import InputError
from helen_dask.io.cubes.source import AxesValues
from helen_dask.io.locations.paths import filesystem, is_remote, shown, size_of

_SLAB_BYTES = 32 << 20


class BinaryValues(AxesValues):
    def __init__(
        self,
        location: str,
        shape: tuple[int, ...],
        axes: tuple[int, ...],
        dtype: np.dtype,
        start: int,
    ) -> None:
        super().__init__(location, shape, axes)
        self.dtype, self.start = dtype, start
        if is_remote(location):  # a request for less than a line costs as much as one for it all
            self.blocks = (1, self.shape[1], self.shape[2])
        needed, present = start + math.prod(shape) * dtype.itemsize, size_of(location)
        if present < needed:
            raise InputError(
                f"{shown(location)} has {present} bytes, but its header describes {needed} bytes. "
                "Copy the file again, or correct the header."
            )
        self.spare_bytes = present - needed

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        planes, lines = (
            range(*part.indices(size))
            for part, size in zip(index, self.stored_shape[:2], strict=False)
        )
        _, height, width = self.stored_shape
        line_bytes = width * self.dtype.itemsize
        out = np.empty(
            (len(planes), len(lines), len(range(*index[2].indices(width)))),
            self.dtype.newbyteorder("="),
        )
        # A slab at a time, so that whole lines are never held for the whole window.
        step = max(1, _SLAB_BYTES // (len(lines) * line_bytes))
        files, path = filesystem(self.location)
        for first in range(0, len(planes), step):
            some = planes[first : first + step]
            if is_remote(self.location):
                starts = [
                    self.start + (plane * height + lines.start) * line_bytes for plane in some
                ]
                ends = [start + len(lines) * line_bytes for start in starts]
                parts = files.cat_ranges([path] * len(some), starts, ends, on_error="raise")
                slab = np.frombuffer(b"".join(parts), self.dtype).reshape(
                    len(some), len(lines), width
                )
            else:
                mapped = np.memmap(path, self.dtype, "r", self.start, self.stored_shape)
                slab = mapped[some.start : some.stop, index[1]]
            out[first : first + step] = slab[..., index[2]]
        return out
