"""The sink through which workers write their own chunks of a store."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from helen_dask.engine.chunk_array import ChunkArray
from helen_dask.engine.loop import PassSummary, Sink, Solved
from helen_dask.engine.overviews import Overviews
from helen_dask.engine.plan import ChunkIndex, Plan
from helen_dask.engine.solver import ChunkResult
from helen_dask.io.locations.paths import exists
from helen_dask.io.stores.output import Output, write_whole
from helen_dask.io.stores.quick_writes import write_block
from helen_dask.io.stores.store import open_for_chunks, write_dataset
from helen_dask.io.stores.strict_zarr import EMPTY_CHUNKS
from helen_dask.schema import COMPOSITE


@dataclass
class ChunkWriter:
    layout: xr.Dataset
    names: tuple[str, ...]  # of the variables that the workers fill in
    kind: str
    plan: Plan
    output: Output
    chunks_have_source: bool  # whether a mosaic's variable `source` is among their maps
    overviews: Overviews | None = None

    def __post_init__(self) -> None:
        if "source" in self.layout:
            source = self.layout["source"].chunk(y=self.plan.rows, x=self.plan.columns)
            self.layout, self.names = self.layout.assign(source=source), (*self.names, "source")

    def sink(self, name: str) -> Sink:
        """Lay the store out, unless a stopped job had done so for the pass of this name."""
        folder = self.output.work + f"/{name}"
        if not exists(folder + "/laid-out"):
            write_dataset(
                self.layout, self.output.draft, self.kind, unfilled=(*self.names, COMPOSITE)
            )
            write_whole(folder + "/laid-out", b"")
        return Sink(self._write, folder)

    def _write(self, solved: Solved) -> Solved:
        source = None
        if "source" in self.layout and not self.chunks_have_source:
            array = self.layout["source"].data
            keys = {index: [(array.name, *index)] for index in solved.indices}
            source = ChunkArray.build("source", dict.fromkeys(keys, np.asarray), keys, [array])
        arrays = open_for_chunks(self.output.draft, self.names)
        return solved.map("write", partial(_write_chunk, arrays, self.plan, self.overviews), source)

    def finish(self, summary: PassSummary) -> dict[str, Any]:
        """Write what is left. Returns the attribute that lists the chunks without data."""
        empty = sorted({*self.plan.indices} - {*summary.chunks_with_data})
        if self.overviews:
            self.overviews.write(self.output.draft, summary.overviews)
        if self.plan.is_image:
            return {EMPTY_CHUNKS: empty}
        if empty:  # that list names rows and columns, so it cannot speak for dates or a table
            arrays = open_for_chunks(self.output.draft, self.names)
            blanks = {index: partial(_write_blank, arrays, self.plan, index) for index in empty}
            ChunkArray.build("blank", blanks).reduce(max)
        return {EMPTY_CHUNKS: []}


def _block(name: str, dimensions: int, plan: Plan, index: ChunkIndex) -> tuple[int, ...]:
    """A chunk's place among the blocks of a stored variable."""
    if name == "reflectance":
        return (*index, 0)
    date, place = [plan.date(index)] * bool(plan.dates), [*plan.within_date(index)]
    place = place[:1] if plan.table else place
    return (*date, *[0] * (dimensions - len(date) - len(place)), *place)


def _write_chunk(
    arrays: dict[str, Any],
    plan: Plan,
    overviews: Overviews | None,
    index: ChunkIndex,
    result: ChunkResult,
    source: np.ndarray | None = None,
) -> ChunkResult:
    findings, _, maps = result
    if findings and maps:
        maps = maps if source is None else maps | {"source": source}
        for name, array in arrays.items():
            values = maps[name][..., 0] if plan.table else maps[name]
            write_block(array, _block(name, array.ndim, plan, index), values)
        findings = findings._replace(overview=overviews.of_chunk(index, maps) if overviews else {})
    return ChunkResult(findings)


def _write_blank(arrays: dict[str, Any], plan: Plan, index: ChunkIndex) -> int:
    for name, array in arrays.items():
        array.set_block_selection(_block(name, array.ndim, plan, index), array.fill_value)
    return 0
