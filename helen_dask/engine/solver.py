"""The work of one task: the local update of a chunk, and its maps."""

import math
from typing import NamedTuple

import numpy as np

from helen_dask.engine.chunks import Chunk, PackedChunk
from helen_dask.engine.model import on_all_bands
from helen_dask.engine.plan import ChunkIndex, Plan
from helen_dask.engine.rare import RareSearch
from helen_dask.engine.sample import Sample
from helen_dask.inference.additions.momentum import extrapolate_state
from helen_dask.inference.method import LocalState, MakeMaps
from helen_dask.inference.methods import method_for
from helen_dask.inference.parameters import Parameters
from helen_dask.inference.records import concatenate
from helen_dask.inference.statistics import Statistics, add_statistics
from helen_dask.inference.types import Arrays
from helen_dask.schema import COMPOSITE, MAPS_BY_BAND, PATCH_VARIABLES
from helen_dask.settings import Settings


class Findings(NamedTuple):
    """What a chunk with data adds to its pass."""

    has_data: bool = True  # so that a file of its arrays is never empty
    statistics: Statistics | None = None
    novel: Sample | None = None  # patches that may hold a rare material
    overview: Arrays = {}  # its part of each small picture  # noqa: RUF012


class ChunkResult(NamedTuple):
    """All three are None for a chunk with no valid pixel."""

    findings: Findings | None = None
    state: LocalState | None = None
    maps: Arrays | None = None  # with rows and columns last


class MapRequest(NamedTuple):
    """Which maps to make, and where a chunk lies in them."""

    make_maps: MakeMaps
    plan: Plan
    good: np.ndarray
    colours: np.ndarray | None = None  # the composite's three, among the good bands


class ChunkSolver(NamedTuple):
    parameters: Parameters
    settings: Settings
    sweeps: int  # 0 makes maps of the state as it is
    keeps_state: bool = False
    momentum: float | None = None  # the weight of the state's last step, if it is remembered
    anomaly_step: int = 1
    mapping: MapRequest | None = None
    search: RareSearch | None = None

    def solve(
        self, index: ChunkIndex, chunk: Chunk, earlier: ChunkResult | None = None
    ) -> ChunkResult:
        method, state = method_for(self.parameters, self.settings), earlier and earlier.state
        if state and self.momentum is not None:
            state = extrapolate_state(method, state, self.momentum)
        make_maps, sweeps = self.mapping and self.mapping.make_maps, self.sweeps
        sweeps = sweeps if state or sweeps else self.parameters.final_sweeps
        statistics, novel, states, maps = None, None, [], Arrays()
        for part in (chunk.packed() if state else chunk).parts():
            if self.search:
                novel = self.search.keep_best(novel, self.search.in_part(index, part))
            found = method.local_update(
                part.patches, state, sweeps, make_maps=make_maps, anomaly_step=self.anomaly_step
            )
            statistics = add_statistics(statistics, found.statistics)
            states.append(found.state if self.keeps_state else None)
            if self.mapping:
                _fill_in(maps, found.maps, part, index, self.mapping)
        if not states:
            return ChunkResult()
        state = concatenate(states) if len(states) > 1 else states[0]
        images = self.mapping and _trimmed(maps, self.mapping.plan.shape(index))
        return ChunkResult(Findings(statistics=statistics, novel=novel), state, images)


def _fill_in(
    maps: Arrays, by_patch: Arrays, part: PackedChunk, index: ChunkIndex, mapping: MapRequest
) -> None:
    """Put some patches' values into the chunk's maps, which are padded to whole patches."""
    (down, across), side = mapping.plan.shape(index, in_patches=True), mapping.plan.patch_size
    if mapping.colours is not None:
        colours = part.patches.pixels[..., mapping.colours]
        by_patch = by_patch | {COMPOSITE: np.where(part.patches.valid[..., None], colours, np.nan)}
    first, last = part.positions[[0, -1], 0]
    for name, values in by_patch.items():
        values = on_all_bands(values, mapping.good) if name in MAPS_BY_BAND else values
        cell = 1 if name in PATCH_VARIABLES else side
        layers = values.shape[1:] if name in PATCH_VARIABLES else values.shape[2:]
        if name not in maps:
            maps[name] = np.full((*layers, down * cell, across * cell), np.nan, np.float32)
        depth = math.prod(layers)
        cells = maps[name].reshape(depth, down, cell, across, cell).transpose(1, 3, 2, 4, 0)
        if len(values) == (last - first + 1) * across:  # whole rows, and a slice is quicker
            cells[first : last + 1] = values.reshape(last - first + 1, across, cell, cell, depth)
        else:
            cells[*part.positions.T] = values.reshape(len(values), cell, cell, depth)
    if part.images is not None:
        maps["source"] = part.images


def _trimmed(maps: Arrays, shape: tuple[int, int]) -> Arrays:
    return {name: values[..., : shape[0], : shape[1]] for name, values in maps.items()}
