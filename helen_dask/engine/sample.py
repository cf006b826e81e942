"""A seeded sample of whole patches that is the same for any chunking.

Each patch draws a lot from its number and the seed, and the valid patches with the lowest lots are
the sample. Lots are known without reading anything, so only those patches need be read.
"""

import operator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from helen_dask.engine.blocks import Blocks
from helen_dask.engine.chunks import Packed, origin_of, pack, patch_numbers, window_of
from helen_dask.engine.plan import Place, Plan
from helen_dask.engine.progress import Progress
from helen_dask.engine.reading import Reader, pack_window
from helen_dask.engine.route import Route
from helen_dask.errors import NO_VALID_PIXELS, InputError
from helen_dask.inference.types import Patches
from helen_dask.settings import Settings

_MARGIN = 1.15  # more patches are tried than seem needed, so that one round is usually enough
_SPARE = 3.0  # and this many times more from a chunk that would be costly to read again
# Patches are read one by one while that costs less than this share of a pass.
_SPARSE, _SPARSE_IF_KEPT = 0.6, 0.1
_COMPARED = 12


class Drawn(NamedTuple):
    """Patches, each with its number in raster order and its rank: lowest first."""

    pixels: np.ndarray
    valid: np.ndarray
    numbers: np.ndarray
    ranks: np.ndarray

    @property
    def patches(self) -> Patches:
        return Patches(self.pixels, self.valid)

    def take(self, index: np.ndarray) -> "Drawn":
        return Drawn(*(part[index] for part in self))

    def best(self, count: int) -> "Drawn":
        return self.take(np.lexsort((self.numbers, self.ranks))[:count])

    def in_raster_order(self) -> "Drawn":
        return self.take(np.unique(self.numbers, return_index=True)[1])


def joined(parts: list[Drawn]) -> Drawn:
    return Drawn(*map(np.concatenate, zip(*parts, strict=True)))


def wanted_patches(settings: Settings) -> int:
    return -(-(settings.sample_pixels or Settings.sample_pixels) // settings.patch_size**2)


def _lots(numbers: np.ndarray, seed: int) -> np.ndarray:
    """Uniform on [0, 1], from the number and the seed alone: SplitMix64's mixing step."""
    bits = (
        numbers.astype(np.uint64) + np.uint64((seed + 1) * 0xD1B54A32D192ED03 % 2**63)
    ) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (bits ^ (bits >> np.uint64(31))) / 2.0**64


def _extent(plan: Plan, place: Place) -> tuple[int, int]:
    rows, columns = plan.window(place, in_patches=True)
    return rows.stop - rows.start, columns.stop - columns.start


def _between(plan: Plan, place: Place, seed: int, low: float, high: float) -> np.ndarray:
    """The positions of a chunk's patches whose lots lie in a range."""
    positions = np.indices(_extent(plan, place)).reshape(2, -1).T
    lots = _lots(patch_numbers(plan, place, positions), seed)
    return positions[(low <= lots) & (lots < high)]


def _from_chunk(place: Place, packed: Packed, *, high: float, plan: Plan, seed: int) -> list[Drawn]:
    numbers = patch_numbers(plan, place, packed.positions)
    drawn = Drawn(*packed.patches, numbers, _lots(numbers, seed))
    return [drawn.take(drawn.ranks < high)]


def _from_windows(
    source: Any, place: Place, positions: np.ndarray, plan: Plan, good: np.ndarray, seed: int
) -> list[Drawn]:
    side, chunk, found = plan.patch_size, plan.window(place), []
    for position in positions:
        rows, columns = (
            slice(start := span.start + side * int(at), min(start + side, span.stop))
            for span, at in zip(chunk, position, strict=True)
        )
        packed = pack_window(source, (rows, columns), None, good, side)
        numbers = patch_numbers(plan, place, packed.positions + position)
        found.append(Drawn(*packed.patches, numbers, _lots(numbers, seed)))
    return [joined(found)]


def is_drawn_from(sample: Drawn, cube: xr.Dataset, plan: Plan) -> bool:
    """Whether a few of the patches, from all over, hold what the cube holds there."""
    origin, side, good = origin_of(cube), plan.patch_size, cube.good_band.values
    if cube.reflectance.shape[:2] != plan[:2]:
        return False
    for n in range(0, len(sample.numbers), -(-len(sample.numbers) // _COMPARED)):
        row, column = (side * at for at in divmod(int(sample.numbers[n]), plan.patches[1]))
        window = window_of(origin, (slice(row, row + side), slice(column, column + side)))
        if not np.array_equal(pack(window, good, side).patches.pixels, sample.pixels[[n]]):
            return False
    return True


def _chosen(parts: list[Drawn], below: float, settings: Settings) -> tuple[np.ndarray, int, float]:
    """The numbers that the sample takes, how many there were, and the share that it has so far."""
    numbers, ranks, pixels = (
        np.concatenate([np.empty(0, int), *map(pick, parts)])
        for pick in (lambda p: p.numbers, lambda p: p.ranks, lambda p: p.valid.sum(1))
    )
    order = np.argsort(ranks)[: np.count_nonzero(ranks < below)]
    size, most = settings.sample_pixels or Settings.sample_pixels, 2 * wanted_patches(settings)
    count = min(int(np.searchsorted(pixels[order].cumsum(), size)) + 1, most)
    return numbers[order[:count]], len(order), max(pixels[order].sum() / size, len(order) / most)


def draw_sample(
    reader: Reader, blocks: Blocks, route: Route, settings: Settings, progress: Progress
) -> tuple[Drawn, bool]:
    """The sample in raster order, and whether it holds every valid patch."""
    plan, seed = reader.plan, settings.seed
    patches = sum(operator.mul(*_extent(plan, place)) for place in blocks.places)
    below = _MARGIN * (wanted_patches(settings) + 5) / max(patches, 1)
    reached, parts = dict.fromkeys(blocks.places, 0.0), list[Drawn]()
    while True:
        below = below if below < 1 else np.inf
        due = {
            place: positions
            for place, low in reached.items()
            if low < below and len(positions := _between(plan, place, seed, low, below))
        }
        makers: dict[Place, Any]
        if below * route.patch_cost < (_SPARSE_IF_KEPT if route.keeps else _SPARSE):
            high = below
            makers = {
                place: partial(
                    _from_windows, reader.parts[place], place, at, plan, reader.good, seed
                )
                for place, at in due.items()
            }
            found = Blocks.build("sample", makers) if due else None
        else:
            high = below if route.keeps else _SPARE * below
            each = partial(_from_chunk, high=high, plan=plan, seed=seed)
            found = blocks.only(list(due)).map("sample", each) if due else None
        earlier = np.concatenate([np.empty(0, int), *(part.numbers for part in parts)])
        for part in found.reduce(operator.add, progress, "sample") if found else ():
            parts.append(part.take(~np.isin(part.numbers, earlier)))
        reached |= dict.fromkeys(due, high)
        numbers, count, filled = _chosen(parts, below, settings)
        if count > len(numbers) or below == np.inf:
            break
        below *= _MARGIN / min(max(filled, 0.05), 1)
    if not count:
        raise InputError(NO_VALID_PIXELS)
    drawn = joined([part.take(np.isin(part.numbers, numbers)) for part in parts])
    return drawn.in_raster_order(), count == len(numbers)
