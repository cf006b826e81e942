"""A seeded sample of whole patches that is the same for any chunking.

Each patch draws a lot from its number and the seed, and the valid patches with the lowest lots are
the sample. Lots are known without reading anything, so only those patches need be read.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from helen_dask.engine.chunk_array import ChunkArray
from helen_dask.engine.chunks import Chunk, PackedChunk, UnreadChunk
from helen_dask.engine.plan import ChunkIndex, Plan
from helen_dask.engine.progress import Progress
from helen_dask.engine.reading import Reader
from helen_dask.engine.route import SAMPLE_MARGIN, Route, patches_to_try, wanted_patches
from helen_dask.errors import NO_VALID_PIXELS, InputError
from helen_dask.inference.records import concatenate, select
from helen_dask.inference.types import Patches
from helen_dask.io.geometry.grid import Window
from helen_dask.settings import Settings

_SPARE = 3.0  # so many times more patches are drawn from a chunk that would be costly to read again
_SPARSE = 0.6  # patches are read one by one while that costs less than this share of a pass
_CHUNK_PIXELS = 10_000  # of the sample, in each of its own chunks

Positions = dict[ChunkIndex, np.ndarray]  # (patch, 2): rows and columns among a chunk's patches


class Sample(NamedTuple):
    pixels: np.ndarray  # (patch, pixel, band)
    valid: np.ndarray  # (patch, pixel)
    numbers: np.ndarray  # (patch,): as `Plan.patch_numbers` gives them
    ranks: np.ndarray  # (patch,): the lower, the more it is wanted

    @property
    def patches(self) -> Patches:
        return Patches(self.pixels, self.valid)

    def join(self, other: "Sample") -> "Sample":
        return concatenate([self, other])

    def best(self, count: int) -> "Sample":
        return select(self, np.lexsort((self.numbers, self.ranks))[:count])

    def in_raster_order(self) -> "Sample":
        """With each patch once."""
        return select(self, np.unique(self.numbers, return_index=True)[1])

    def slices(self) -> dict[ChunkIndex, slice]:
        """The sample's own chunks. They depend on its size alone, and so does the result."""
        count = min(math.ceil(self.valid.size / _CHUNK_PIXELS - 0.2), len(self.valid)) or 1
        edges = np.linspace(0, len(self.valid), count + 1).astype(int).tolist()
        return {(n, 0): slice(*edges[n : n + 2]) for n in range(count)}

    def chunks(self) -> ChunkArray[Chunk]:
        """In the graph, since data that is scattered dies with its worker."""
        nowhere = np.zeros((len(self.valid), 2), int)
        makers = {
            index: partial(PackedChunk, select(self.patches, some), nowhere[some])
            for index, some in self.slices().items()
        }
        return ChunkArray.build("sample", makers).persist()


def draw_sample(
    reader: Reader, chunks: ChunkArray[Chunk], route: Route, settings: Settings, progress: Progress
) -> tuple[Sample, bool]:
    """The sample in raster order, and whether it holds every valid patch.

    Each round reads the patches whose lots lie below a limit, which rises until enough are valid.
    """
    plan, seed = reader.plan, settings.seed
    patches = sum(math.prod(plan.shape(index, in_patches=True)) for index in chunks.indices)
    limit = patches_to_try(settings) / max(patches, 1)
    reached, rounds = dict.fromkeys(chunks.indices, 0.0), list[ChunkArray[Sample]]()
    lots = Sample(np.empty(0), np.empty(0, int), np.empty(0, int), np.empty(0))
    while True:
        limit = limit if limit < 1 else np.inf
        sparse = not route.keeps and limit * route.patch_cost < _SPARSE
        high = limit if sparse or route.keeps == "memory" else _SPARE * limit
        due = {
            index: _with_lots_between(plan, index, seed, low, high)
            for index, low in reached.items()
            if low < limit and len(_with_lots_between(plan, index, seed, low, limit))
        }
        if due:
            found = _read_patches(
                reader, chunks, due, sparse or (not route.keeps and bool(reader.strips))
            )
            rounds.append(found.map("draw", partial(_as_sample, plan, seed)).persist())
            lots = lots.join(
                rounds[-1].map("lots", _lots_only).reduce(Sample.join, progress, "sample")
            )
        reached |= dict.fromkeys(due, high)
        numbers, candidates, filled = _lowest(lots, limit, settings)
        if candidates > len(numbers) or limit == np.inf:
            break
        limit *= SAMPLE_MARGIN / min(max(filled, 0.05), 1)
    if not candidates:
        raise InputError(NO_VALID_PIXELS)
    take = partial(_with_numbers, numbers)
    chosen = [part for each in rounds for part in each.map("take", take).items()]
    return concatenate(chosen).in_raster_order(), candidates == len(numbers)


def _lots(numbers: np.ndarray, seed: int) -> np.ndarray:
    """Uniform on [0, 1], from the number and the seed alone: SplitMix64's mixing step."""
    bits = (
        numbers.astype(np.uint64) + np.uint64((seed + 1) * 0xD1B54A32D192ED03 % 2**63)
    ) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (bits ^ (bits >> np.uint64(31))) / 2.0**64


def _with_lots_between(
    plan: Plan, index: ChunkIndex, seed: int, low: float, high: float
) -> np.ndarray:
    positions = np.indices(plan.shape(index, in_patches=True)).reshape(2, -1).T
    lots = _lots(plan.patch_numbers(index, positions), seed)
    return positions[(low <= lots) & (lots < high)]


def _lowest(lots: Sample, limit: float, settings: Settings) -> tuple[np.ndarray, int, float]:
    """The numbers that the sample takes, how many lay below the limit, and how full it is."""
    order = np.argsort(lots.ranks)[: np.count_nonzero(lots.ranks < limit)]
    size, most = settings.sample_pixels or Settings.sample_pixels, 2 * wanted_patches(settings)
    pixels = lots.valid[order]
    count = min(int(np.searchsorted(pixels.cumsum(), size)) + 1, most)
    return lots.numbers[order[:count]], len(order), max(pixels.sum() / size, len(order) / most)


def _read_patches(
    reader: Reader, chunks: ChunkArray[Chunk], due: Positions, one_by_one: bool
) -> ChunkArray[PackedChunk]:
    if one_by_one:
        windows = {at: [_window(reader.plan, at, one) for one in own] for at, own in due.items()}
        return reader.windows(windows, partial(_from_windows, reader.plan))
    return chunks.map_each("patches", {at: partial(_from_chunk, own) for at, own in due.items()})


def _window(plan: Plan, index: ChunkIndex, position: np.ndarray) -> Window:
    rows, columns = (
        slice(start := span.start + plan.patch_size * at, min(start + plan.patch_size, span.stop))
        for span, at in zip(plan.window(index), position.tolist(), strict=True)
    )
    return rows, columns


def _from_windows(plan: Plan, windows: list[UnreadChunk]) -> PackedChunk:
    found = []
    for unread in windows:
        corner = np.array([span.start for span in unread.window]) % (plan.rows, plan.columns)
        patches, positions, _ = unread.packed()
        found.append(PackedChunk(patches, positions + corner // plan.patch_size))
    return concatenate(found)


def _from_chunk(positions: np.ndarray, index: ChunkIndex, chunk: Chunk) -> PackedChunk:
    return chunk.patches_at(positions)


def _as_sample(plan: Plan, seed: int, index: ChunkIndex, chunk: PackedChunk) -> Sample:
    numbers = plan.patch_numbers(index, chunk.positions)
    return Sample(*chunk.patches, numbers, _lots(numbers, seed))


def _lots_only(index: ChunkIndex, sample: Sample) -> Sample:
    """With no pixels, and `valid` as a count, since most spare patches will not be taken."""
    return sample._replace(pixels=np.empty(0), valid=sample.valid.sum(1))


def _with_numbers(numbers: np.ndarray, index: ChunkIndex, sample: Sample) -> Sample:
    return select(sample, np.isin(sample.numbers, numbers))
