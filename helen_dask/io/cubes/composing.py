"""The pixels of a mosaic. Nearest neighbour keeps spectra unmixed; the first with data wins.

An image is either read where a window needs it, or cut into strips that are each read once and
dealt out, as pieces, to all the windows that they cross.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from helen_dask.errors import InputError
from helen_dask.io.cubes.readers.binary import BinaryValues
from helen_dask.io.cubes.source import EVERY, ArrayValues, Source, Values, valid_pixels
from helen_dask.io.geometry.grid import Grid, Window, covering
from helen_dask.io.locations.paths import is_remote, unreadable

_BATCH_VALUES = 1 << 17  # decoded at a time, so that each step finds them in the cache
_LARGEST_BLOCK = 8  # strips' worth; a larger block is decoded again for each part of it


def map_grid(source: Source) -> Grid:
    return source.lookup.grid if source.lookup else source.grid


def overlaps(first: Window, second: Window) -> bool:
    return all(a.start < b.stop and b.start < a.stop for a, b in zip(first, second, strict=True))


def read_unit(source: Source) -> tuple[int, int] | None:
    """The rows and columns that a read must take whole. None where any window is cheap."""
    if source.values.blocks:
        return source.values.blocks[:2]
    return (1, source.values.shape[1]) if source.files and is_remote(source.files[0]) else None


class Picks(NamedTuple):
    """Pixels of a window, by their place in raster order, and where an image has them."""

    places: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def only(self, keep: np.ndarray) -> "Picks":
        return Picks(*(part[keep] for part in self))


class Piece(NamedTuple):
    """What one image offers a window, as it is stored."""

    number: int  # of the image
    places: np.ndarray
    stored: np.ndarray  # (pixel, band)


class Tile(NamedTuple):
    number: int
    source: Source
    window: Window  # of the mosaic, that it can reach

    def reach(self, target: Grid) -> Window | None:
        """The part of the image that may lie under `target`."""
        own = map_grid(self.source)
        window = own.window_over(*target.outline(own.crs))
        if window is None or self.source.lookup is None:
            return window
        rows, columns = (table[window] for table in self.source.lookup[1:])
        return covering(rows[rows >= 0], columns[rows >= 0]) if (rows >= 0).any() else None

    def under(self, target: Grid) -> Picks:
        down, across = (index.ravel() for index in target.nearest_in(map_grid(self.source)))
        if self.source.lookup:
            down, across = (
                np.where(down >= 0, table[down, across], -1) for table in self.source.lookup[1:]
            )
        places = np.flatnonzero(down >= 0)
        return Picks(places, down[places], across[places])

    def strips(self, window: Window, values: int) -> Iterator[Window]:
        """Those that meet `window`. A strip is whole stored blocks, and about `values` large."""
        height, width, bands = self.source.values.shape
        rows, columns = read_unit(self.source) or (1, width)
        pixels = max(values // bands, 1)
        if rows * columns > _LARGEST_BLOCK * pixels:
            rows = max(_LARGEST_BLOCK * pixels // columns, 1)
        columns *= min(max(pixels // (rows * columns), 1), math.ceil(width / columns))
        rows *= max(pixels // (rows * columns), 1)
        down, across = (
            [
                slice(at, min(at + size, whole))
                for at in range(span.start // size * size, span.stop, size)
            ]
            for span, size, whole in zip(window, (rows, columns), (height, width), strict=True)
        )
        return product(down, across)

    def pieces(self, wanted: Sequence[Picks]) -> list[Piece]:
        """From one read."""
        part = covering(
            np.concatenate([picks.rows for picks in wanted]),
            np.concatenate([picks.columns for picks in wanted]),
        )
        values, window = self.source.values, self.source.stored_window(*part)
        try:
            stored = (values.view if isinstance(values, BinaryValues) else values.read)(*window)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each library has its own errors for a damaged file
            raise unreadable(values.location, error) from None
        hidden = np.zeros(stored.shape[:2], bool)
        for mask in self.source.masks:
            hidden |= mask(*window)
        found = []
        for places, rows, columns in wanted:
            picks = Picks(places, rows - part[0].start, columns - part[1].start)
            picks = picks.only(~hidden[picks.rows, picks.columns])
            # Row by row, since each band of a pixel may lie in a cache line of its own.
            picks = picks.only(np.argsort(picks.rows, kind="stable"))
            found.append(Piece(self.number, picks.places, stored[picks.rows, picks.columns]))
        return found

    def deal(self, strip: Window, targets: Mapping[Any, Grid]) -> dict[Any, Piece]:
        """Read a strip, and cut from it the piece of each target that it crosses."""
        wanted = {}
        for key, target in targets.items():
            picks = self.under(target)
            inside = (strip[0].start <= picks.rows) & (picks.rows < strip[0].stop)
            inside &= (strip[1].start <= picks.columns) & (picks.columns < strip[1].stop)
            if inside.any():
                wanted[key] = picks.only(inside)
        return dict(zip(wanted, self.pieces(list(wanted.values())), strict=True)) if wanted else {}

    def decoded(self, stored: np.ndarray) -> np.ndarray:
        plain = replace(self.source, values=ArrayValues(stored[None]), origin=(0, 0), masks=())
        return plain.scaled(slice(0, 1), slice(0, len(stored)))[0]


class MosaicValues(Values):
    location = "the mosaic"

    def __init__(self, tiles: list[Tile], grid: Grid, good: np.ndarray) -> None:
        self.tiles, self.grid, self.good = tiles, grid, good
        self.shape = grid.height, grid.width, len(good)

    def narrowed(self, rows: slice, columns: slice) -> "MosaicValues | None":
        near = [tile for tile in self.tiles if overlaps(tile.window, (rows, columns))]
        if near:  # a slanted flightline misses most of its own box
            target = self.grid.cropped(rows, columns)
            near = [tile for tile in near if tile.reach(target)]
        return MosaicValues(near, self.grid, self.good) if near else None

    def read(self, rows: slice, columns: slice, bands: slice = EVERY) -> np.ndarray:
        return self.compose(rows, columns)[0][..., bands]

    def compose(
        self, rows: slice, columns: slice, dealt: Mapping[int, Sequence[Piece]] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the number of the image that each pixel came from, or -1.

        Images whose number is in `dealt` are not read, since their pieces are given there.
        """
        target = self.grid.cropped(rows, columns)
        values = np.empty((target.height * target.width, len(self.good)), np.float32)
        origin = np.full(len(values), -1, np.int32)
        for tile in self.tiles:
            pieces: Sequence[Piece] = ()
            if dealt and tile.number in dealt:
                pieces = dealt[tile.number]
            elif overlaps(tile.window, (rows, columns)):
                picks = tile.under(target)
                picks = picks.only(origin[picks.places] < 0)
                pieces = tile.pieces([picks]) if len(picks.places) else ()
            for piece in pieces:
                self._lay(tile, piece, values, origin)
        values[origin < 0] = np.nan
        return values.reshape(*target[:2], -1), origin.reshape(target[:2])

    def _lay(self, tile: Tile, piece: Piece, values: np.ndarray, origin: np.ndarray) -> None:
        size = max(_BATCH_VALUES // len(self.good), 1)
        for first in range(0, len(piece.places), size):
            places, stored = (part[first : first + size] for part in piece[1:])
            if not (free := origin[places] < 0).all():
                places, stored = places[free], stored[free]
            if len(places):
                values[places] = found = tile.decoded(stored)
                origin[places[valid_pixels(found, self.good)]] = tile.number
