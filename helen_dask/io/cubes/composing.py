"""The pixels of a mosaic. Nearest neighbour keeps spectra unmixed; the first with data wins.

An image is either read where a window needs it, or cut into strips that are each read once and
dealt out, as pieces, to all the windows that they cross.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from helen_dask.errors import InputError
from helen_dask.io.cubes.binary_values import BinaryValues
from helen_dask.io.cubes.source import EVERY, Source, Values, valid_pixels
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
    """What one image offers a window: some pixels of `stored`, which are not yet scaled."""

    number: int  # of the image
    source: Source
    picks: Picks
    stored: np.ndarray  # (row, column, band)

    def decoded(self, some: slice | np.ndarray) -> np.ndarray:
        return self.source.decoded(self.stored[self.picks.rows[some], self.picks.columns[some]])


class Cut(NamedTuple):
    """A piece as it travels between tasks: the pixels alone."""

    places: np.ndarray
    stored: np.ndarray  # (pixel, band)


Dealt = Mapping[int, Sequence[Cut]]  # by the number of their image


def offer(number: int, source: Source, picks: Picks) -> Piece:
    """Read what covers the picks, and keep those that no mask hides."""
    part = covering(picks.rows, picks.columns)
    values, window = source.values, source.stored_window(*part)
    try:
        stored = (values.view if isinstance(values, BinaryValues) else values.read)(*window)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise unreadable(values.location, error) from None
    picks = Picks(picks.places, picks.rows - part[0].start, picks.columns - part[1].start)
    for mask in source.masks:
        picks = picks.only(~mask(*window)[picks.rows, picks.columns])
    return Piece(number, source, picks, stored)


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
        # Row by row of the image, since each band of a pixel may lie in a cache line of its own.
        places = places[np.argsort(down[places], kind="stable")]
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

    def deal(self, strip: Window, targets: Sequence[Grid]) -> list[Cut | None]:
        """Read a strip once, and cut from it what lies under each target."""
        wanted = []
        for picks in map(self.under, targets):
            inside = (strip[0].start <= picks.rows) & (picks.rows < strip[0].stop)
            inside &= (strip[1].start <= picks.columns) & (picks.columns < strip[1].stop)
            wanted.append(picks.only(inside))
        places, rows, columns = map(np.concatenate, zip(*wanted, strict=True))
        if not len(places):
            return [None] * len(targets)
        owners = np.repeat(np.arange(len(targets)), [len(picks.places) for picks in wanted])
        piece = offer(self.number, self.source, Picks(np.arange(len(places)), rows, columns))
        shares = (piece.picks.only(owners[piece.picks.places] == n) for n in range(len(targets)))
        return [
            Cut(places[at], piece.stored[down, across]) if len(at) else None
            for at, down, across in shares
        ]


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

    def pieces(
        self, window: Window, free: Callable[[np.ndarray], np.ndarray], dealt: Dealt | None = None
    ) -> Iterator[Piece]:
        """In the images' order. `free` tells which places the earlier ones have left empty.

        Images whose number is in `dealt` are not read, since their pixels are given there.
        """
        target = self.grid.cropped(*window)
        for tile in self.tiles:
            if dealt and tile.number in dealt:
                for places, stored in dealt[tile.number]:
                    picks = Picks(places, np.zeros_like(places), np.arange(len(places)))
                    yield Piece(tile.number, tile.source, picks, stored[None])
            elif overlaps(tile.window, window):
                picks = tile.under(target)
                if len((picks := picks.only(free(picks.places))).places):
                    yield offer(tile.number, tile.source, picks)

    def compose(
        self, rows: slice, columns: slice, dealt: Dealt | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the number of the image that each pixel came from, or -1."""
        shape = rows.stop - rows.start, columns.stop - columns.start
        values = np.empty((math.prod(shape), len(self.good)), np.float32)
        origin = np.full(len(values), -1, np.int32)
        size = max(_BATCH_VALUES // len(self.good), 1)
        for piece in self.pieces((rows, columns), lambda places: origin[places] < 0, dealt):
            free = np.flatnonzero(origin[piece.picks.places] < 0)
            for first in range(0, len(free), size):
                places = piece.picks.places[some := free[first : first + size]]
                values[places] = found = piece.decoded(some)
                origin[places[valid_pixels(found, self.good)]] = piece.number
        values[origin < 0] = np.nan
        return values.reshape(*shape, -1), origin.reshape(shape)
