"""A chunk, as a window that is yet to be read or as patches in memory."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from helen_dask.buffers import reusable
from helen_dask.engine.gathering import can_gather, gather
from helen_dask.inference.method import batch_pixels
from helen_dask.inference.records import select
from helen_dask.inference.types import Patches
from helen_dask.io.cubes.composing import Dealt, MosaicValues
from helen_dask.io.cubes.source import ArrayValues, Source, without_nodata
from helen_dask.io.geometry.grid import Window
from helen_dask.kernels.packing import pack_patches


class PackedChunk(NamedTuple):
    """The patches of a chunk that have a valid pixel, in raster order."""

    patches: Patches
    positions: np.ndarray  # (patch, 2): row and column among the chunk's patches
    images: np.ndarray | None = None  # (row, column) of a mosaic: the image of each pixel

    def packed(self) -> "PackedChunk":
        return self

    def parts(self) -> Iterator["PackedChunk"]:
        if len(self.positions):
            yield self

    def patches_at(self, positions: np.ndarray) -> "PackedChunk":
        """Those of the patches at (row, column) that have a valid pixel."""
        width = (max(self.positions.max(initial=0), positions.max()) + 1, 1)
        wanted = np.isin(self.positions @ width, positions @ width)
        return select(self._replace(images=None), wanted)


class UnreadChunk(NamedTuple):
    source: Source
    window: Window
    good: np.ndarray
    patch_size: int
    dealt: Dealt | None = None  # pixels of a mosaic's images that other tasks have read

    def read(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The values (row, column, band) and, of a mosaic, the image that each pixel came from."""
        source, images, own = self.source, None, self.source.good_bands
        if isinstance(source.values, MosaicValues):
            rows, columns = source.stored_window(*self.window)
            composed, images = source.values.compose(rows, columns, self.dealt)
            source = replace(source, values=ArrayValues(composed, (rows.start, columns.start)))
        values = source.scaled(*self.window)
        # Pixels that the file's own good bands rule out stay out, if the user has flagged more.
        if source.format != "array" and (own & ~self.good).any():
            values = without_nodata(values, own)
        return values, images

    def packed(self) -> PackedChunk:
        if can_gather(self.source, self.good):
            return PackedChunk(*gather(*self))
        values, images = self.read()
        return pack(values, self.good, self.patch_size)._replace(images=images)

    def patches_at(self, positions: np.ndarray) -> PackedChunk:
        if can_gather(self.source, self.good):
            return self.packed().patches_at(positions)
        values, side = self.read()[0], self.patch_size
        stacked = reusable((len(positions), side, side, values.shape[2]), np.float32)
        stacked[:] = np.nan  # where a patch overhangs the edge
        for patch, (top, left) in zip(stacked, side * positions, strict=True):
            inside = values[top : top + side, left : left + side]
            patch[: inside.shape[0], : inside.shape[1]] = inside
        patches, kept, _ = pack(stacked.reshape(-1, *stacked.shape[2:]), self.good, side)
        return PackedChunk(patches, positions[kept[:, 0]])

    def parts(self) -> Iterator[PackedChunk]:
        """A few rows of patches at a time, so that they are solved while they are in cache."""
        if can_gather(self.source, self.good):
            yield from self.packed().parts()
            return
        (values, images), side = self.read(), self.patch_size
        step = max(1, batch_pixels(values.shape[2]) // (side * values.shape[1]))
        for row in range(0, -(-len(values) // side), step):
            patches, positions, _ = pack(values[row * side : (row + step) * side], self.good, side)
            yield from PackedChunk(patches, np.add(positions, (row, 0)), images).parts()


Chunk = PackedChunk | UnreadChunk


def pack(image: np.ndarray, good: np.ndarray, side: int) -> PackedChunk:
    """An image (row, column, band) as patches of its good bands."""
    image = np.ascontiguousarray(image, np.float32).view()
    image.flags.writeable = False
    most = -(-image.shape[0] // side) * -(-image.shape[1] // side)
    pixels = reusable((most, side * side, good.sum()), np.float32)
    valid, positions = np.empty(pixels.shape[:2], bool), np.empty((most, 2), np.int64)
    runs = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2)
    count = pack_patches(image, runs, side, pixels, valid, positions)
    return PackedChunk(Patches(pixels[:count], valid[:count]), positions[:count])
