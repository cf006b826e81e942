"""One pass over the chunks: what is done with each, and how their findings are added up."""

from functools import partial
from typing import NamedTuple

import numpy as np

from helen_dask import inference
from helen_dask.engine.blocks import Blocks
from helen_dask.engine.checkpoint import Groups, chunk_file, chunks_in, load_groups, save_groups
from helen_dask.engine.chunks import Packed
from helen_dask.engine.fitted import on_all_bands
from helen_dask.engine.plan import Place, Plan
from helen_dask.engine.progress import Progress
from helen_dask.engine.rare import Search
from helen_dask.engine.sample import Drawn
from helen_dask.errors import NO_VALID_PIXELS, InputError
from helen_dask.inference.types import Arrays
from helen_dask.schema import PATCH_VARIABLES
from helen_dask.settings import Settings

_TALLIED = ("sums", "novel", "shown", "written")


class Visited(NamedTuple):
    """What came of a chunk. One without data has no maps, and nothing was found in it."""

    maps: Arrays | None
    found: Groups


class Visit(NamedTuple):
    """The work on each chunk, under fixed global parameters."""

    plan: Plan
    parameters: Arrays
    settings: Settings
    good: np.ndarray
    last: bool = True  # else its sums only lead to the next pass

    def settle(
        self, place: Place, packed: Packed, *, with_maps: bool, search: Search | None = None
    ) -> Visited:
        """From scratch, so that no state has to be carried from one pass to the next."""
        if not len(packed.positions):
            return Visited(None, {})
        patches, maps = packed.patches, None
        if with_maps:
            sums, by_patch = inference.settle_and_summarise(patches, self.parameters, self.settings)
            maps = self._as_images(place, packed, by_patch)
        elif self.last:
            sums = inference.settle(patches, self.parameters, self.settings)
        else:
            size = self.plan.height * self.plan.width
            sums = inference.learn(patches, self.parameters, self.settings, size)
        found = {"sums": sums}
        if search and len((novel := search.within(place, packed, self.plan)).numbers):
            found["novel"] = novel._asdict()
        return Visited(maps, found)

    def maps(self, place: Place, packed: Packed, state: Arrays) -> Arrays:
        found = inference.summarise(packed.patches, state, self.parameters, self.settings)
        return self._as_images(place, packed, found)

    def _as_images(self, place: Place, packed: Packed, found: Arrays) -> Arrays:
        """The chunk's part of each map, with rows and columns last."""
        down, across = (span.stop - span.start for span in self.plan.window(place, in_patches=True))
        height, width = (span.stop - span.start for span in self.plan.window(place))
        side, maps = self.plan.patch_size, {}
        for name, values in found.items():
            values = on_all_bands(values, self.good) if name in PATCH_VARIABLES else values
            if len(values) < down * across:
                values, some = (
                    np.full((down * across, *values.shape[1:]), np.nan, np.float32),
                    values,
                )
                values[packed.positions @ (across, 1)] = some
            if name in PATCH_VARIABLES:
                grid = values.reshape(down, across, *values.shape[1:])
                maps[name] = np.ascontiguousarray(np.moveaxis(grid, (0, 1), (-2, -1)))
            else:
                depth = values[0, 0].size
                image = values.reshape(down, across, side, side, depth).transpose(4, 0, 2, 1, 3)
                image = image.reshape(depth, down * side, across * side)[:, :height, :width]
                maps[name] = image if values.ndim == 3 else image[0]
        return maps if packed.origins is None else maps | {"source": packed.origins}


class Tally(NamedTuple):
    """The findings of some chunks."""

    sums: Arrays
    novel: Drawn | None
    shown: dict[Place, Arrays]  # has each chunk with data, and its part of the overview if any

    @property
    def places(self) -> list[Place]:
        return sorted(self.shown)


def _as_tally(place: Place, visited: Visited, save_to: str | None) -> Tally:
    found = visited.found
    if save_to:
        save_groups(chunk_file(save_to, place), found)
    novel = Drawn(**found["novel"]) if "novel" in found else None
    return Tally(found.get("sums", {}), novel, {place: found.get("shown", {})} if found else {})


def _saved(folder: str, place: Place) -> Tally:
    return _as_tally(place, Visited(None, load_groups(chunk_file(folder, place), _TALLIED)), None)


def _add(first: Tally, second: Tally, search: Search | None) -> Tally:
    sums = first.sums | second.sums
    sums |= {name: first.sums[name] + second.sums[name] for name in first.sums.keys() & second.sums}
    novel = first.novel or second.novel
    if search and first.novel and second.novel:
        novel = search.keep_best(first.novel, second.novel)
    return Tally(sums, novel, first.shown | second.shown)


def tally(
    visited: Blocks,
    progress: Progress,
    stage: str,
    search: Search | None = None,
    folder: str | None = None,
    save: bool = True,
) -> Tally:
    """Run a pass. Chunks whose findings an interrupted run left in `folder` are not visited again.

    With `save`, the findings of the others go there too.
    """
    if not visited.places:
        raise InputError(NO_VALID_PIXELS)
    each = visited.map("tally", partial(_as_tally, save_to=folder if save else None))
    if folder and (done := chunks_in(folder)):
        # In their own places, so that the sums are rounded as if nothing had happened.
        each = each.overlaid(
            Blocks.build("saved", {at: partial(_saved, folder, at) for at in done})
        )
    whole: Tally = each.reduce(partial(_add, search=search), progress, stage)
    if not whole.shown:
        raise InputError(NO_VALID_PIXELS)
    return whole
