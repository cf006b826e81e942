"""A seeded sample of whole patches that is the same for any chunking."""

import operator
from functools import partial
from typing import NamedTuple

import numpy as np

from helen_dask import inference
from helen_dask.engine.blocks import Blocks
from helen_dask.engine.chunks import Packed
from helen_dask.engine.plan import Place, Plan
from helen_dask.engine.progress import Progress
from helen_dask.errors import NO_VALID_PIXELS, InputError
from helen_dask.inference.types import Arrays, Patches
from helen_dask.settings import Settings

_SPARE = 3.0  # candidates drawn for each patch needed, since some hold no data
_NOVEL_SHARE = 0.05
_NOVEL = 100.0  # ten standard deviations, squared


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


class Sample(NamedTuple):
    drawn: Drawn  # in raster order
    covers: bool  # whether it holds every valid patch
    places: list[Place]  # of the chunks with data


class _Survey(NamedTuple):
    candidates: list[Drawn]
    patches: int
    places: list[Place]


def joined(parts: list[Drawn]) -> Drawn:
    return Drawn(*map(np.concatenate, zip(*parts, strict=True)))


def patch_numbers(plan: Plan, place: Place, packed: Packed) -> np.ndarray:
    rows, columns = plan.window(place, in_patches=True)
    return (
        (packed.positions[:, 0] + rows.start) * plan.patches[1]
        + packed.positions[:, 1]
        + columns.start
    )


def _lots(numbers: np.ndarray, seed: int) -> np.ndarray:
    """Uniform on [0, 1), from the number and the seed alone: SplitMix64's mixing step."""
    bits = (
        numbers.astype(np.uint64) + np.uint64((seed + 1) * 0xD1B54A32D192ED03 % 2**63)
    ) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (bits ^ (bits >> np.uint64(31))) / 2.0**64


def _survey(place: Place, packed: Packed, plan: Plan, seed: int, share: float) -> _Survey:
    numbers = patch_numbers(plan, place, packed)
    drawn = Drawn(*packed.patches, numbers, _lots(numbers, seed))
    return _Survey([drawn.take(drawn.ranks < share)], len(numbers), [place] * bool(len(numbers)))


def _merge(first: _Survey, second: _Survey) -> _Survey:
    return _Survey(*map(operator.add, first, second))


def _most_novel(place: Place, packed: Packed, plan: Plan, model: Arrays, count: int) -> Drawn:
    scores = inference.novelty(packed.patches, model)
    drawn = Drawn(*packed.patches, patch_numbers(plan, place, packed), -scores)
    return drawn.best(min(count, int((scores > _NOVEL).sum())))


def _keep_best(first: Drawn, second: Drawn, count: int) -> Drawn:
    return joined([first, second]).best(count)


def draw_sample(blocks: Blocks, plan: Plan, settings: Settings, progress: Progress) -> Sample:
    size = settings.sample_pixels or Settings.sample_pixels
    wanted = -(-size // plan.patch_size**2)

    def survey(blocks: Blocks, patches: float) -> tuple[_Survey, Drawn]:
        each = partial(
            _survey, plan=plan, seed=settings.seed, share=(_SPARE * wanted + 20) / patches
        )
        found = (
            blocks.map("survey", each).reduce(_merge, None, progress, "survey")
            if blocks.places
            else None
        )
        if found is None or not found.patches:
            raise InputError(NO_VALID_PIXELS)
        return found, joined(found.candidates)

    found, drawn = survey(
        blocks, plan.patches[0] * plan.patches[1] * len(blocks.places) / len(plan.places) or 1
    )
    blocks = blocks.only(found.places)
    if len(drawn.numbers) < min(2 * wanted, found.patches):  # it is mostly no-data
        found, drawn = survey(blocks, found.patches)
    order = np.argsort(drawn.ranks)[: 2 * wanted]
    drawn = drawn.take(order[: np.searchsorted(drawn.valid[order].sum(1).cumsum(), size) + 1])
    covers = len(drawn.numbers) == found.patches
    if not covers:
        count = max(1, int(_NOVEL_SHARE * wanted))
        each = partial(
            _most_novel, plan=plan, model=inference.novelty_model(drawn.patches), count=count
        )
        novel = blocks.map("novelty", each).reduce(
            partial(_keep_best, count=count), None, progress, "rare materials"
        )
        drawn = joined([drawn, novel])
    return Sample(drawn.take(np.unique(drawn.numbers, return_index=True)[1]), covers, found.places)
