"""Workers write their own chunks. Each leaves a mark, so a resumed job writes only the rest."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from helen_dask.engine.blocks import Blocks
from helen_dask.engine.checkpoint import chunk_file, save_groups
from helen_dask.engine.passes import Tally, Visited, tally
from helen_dask.engine.plan import Place, Plan
from helen_dask.engine.progress import Progress
from helen_dask.engine.rare import Search
from helen_dask.inference.types import Arrays
from helen_dask.io.locations.paths import exists
from helen_dask.io.stores import overview
from helen_dask.io.stores.output import Output, write_whole
from helen_dask.io.stores.store import open_for_chunks, write_arrays, write_dataset
from helen_dask.io.stores.strict_zarr import EMPTY_CHUNKS
from helen_dask.schema import PATCH_VARIABLES

MARKS = "chunks-written"


def _lattice(name: str, plan: Plan, place: Place) -> tuple[tuple[int, int], int]:
    in_patches = name == overview.VARIATION
    rows, columns = plan.window(place, in_patches)
    return (rows.start, columns.start), overview.stride(*(plan.patches if in_patches else plan[:2]))


def _region(name: str, plan: Plan, place: Place) -> tuple[Any, ...]:
    window = plan.window(place, in_patches=name in PATCH_VARIABLES)
    if name == "reflectance":
        return window
    return (*[plan.date(place)] * bool(plan.dates), ..., *window[: 1 if plan.table else 2])


def _shown(maps: Arrays, plan: Plan, place: Place, mean: np.ndarray) -> Arrays:
    shown = {
        name: overview.thin(maps[name], *_lattice(name, plan, place))
        for name in overview.pictured(maps)
    }
    if "local_endmembers" in maps:
        local = overview.thin(maps["local_endmembers"], *_lattice(overview.VARIATION, plan, place))
        shown[overview.VARIATION] = overview.variation(local, mean)
    return shown


def _write_chunk(
    place: Place,
    visited: Visited,
    origins: np.ndarray | None = None,
    *,
    arrays: dict[str, Any],
    plan: Plan,
    marks: str,
    mean: np.ndarray | None,
) -> Visited:
    maps, found = visited
    if maps is not None:
        maps = maps if origins is None else maps | {"source": origins}
        for name, array in arrays.items():
            array[_region(name, plan, place)] = maps[name][..., 0] if plan.table else maps[name]
        found = found | {"written": {"whole": np.array(True)}}
        if mean is not None:
            found["shown"] = _shown(maps, plan, place, mean)
    save_groups(chunk_file(marks, place), found)
    return Visited(None, found)


def _write_blank(place: Place, arrays: dict[str, Any], plan: Plan) -> int:
    for name, array in arrays.items():
        array[_region(name, plan, place)] = array.fill_value
    return 0


def _overview(pieces: dict[Place, Arrays], plan: Plan) -> Arrays:
    whole: Arrays = {}
    for place, shown in pieces.items():
        for name, piece in shown.items():
            corner, step = _lattice(name, plan, place)
            if name not in whole:
                sizes = plan.patches if name == overview.VARIATION else plan[:2]
                whole[name] = np.full(
                    (*piece.shape[:-2], *(-(-size // step) for size in sizes)), np.nan, np.float32
                )
            top, left = (-(-start // step) for start in corner)
            whole[name][..., top : top + piece.shape[-2], left : left + piece.shape[-1]] = piece
    return whole


def write_by_chunk(
    layout: xr.Dataset,
    names: tuple[str, ...],
    kind: str,
    visited: Blocks,
    plan: Plan,
    output: Output,
    progress: Progress,
    composed: bool,
    stage: str = "writing",
    search: Search | None = None,
) -> Tally:
    """Make the store, with the variables in `names` filled in by the workers.

    `composed` says that the chunks bring a mosaic's `source` with them.
    """
    marks, extra = output.work + f"/{MARKS}", []
    if "source" in layout:
        origins = layout["source"].chunk(y=plan.rows, x=plan.columns)
        layout, names = layout.assign(source=origins), (*names, "source")
        if not composed:
            keys = {place: [(origins.data.name, *place)] for place in visited.places}
            makers = dict.fromkeys(keys, np.asarray)
            extra = [Blocks.build("source", makers, keys, [origins.data])]
    if not exists(marks + "/laid-out"):
        write_dataset(layout, output.draft, kind, by_chunk=names)
        write_whole(marks + "/laid-out", b"")
    pictured = kind == "result" and plan.is_image and overview.stride(*plan[:2]) > 1
    arrays = open_for_chunks(output.draft, names)
    mean = layout.endmembers.values if pictured else None
    each = partial(_write_chunk, arrays=arrays, plan=plan, marks=marks, mean=mean)
    found = tally(visited.map("write", each, *extra), progress, stage, search, marks, save=False)
    # The list of empty chunks names rows and columns, so it cannot speak for these layouts.
    if not plan.is_image and (empty := sorted({*plan.places} - {*found.shown})):
        blanks = {place: partial(_write_blank, place, arrays, plan) for place in empty}
        Blocks.build("blank", blanks).reduce(max)
    if pictured:
        write_arrays(output.draft, overview.GROUP, _overview(found.shown, plan))
    return found


def empty_chunks(found: Tally, plan: Plan) -> dict[str, Any]:
    """The attribute that lists the chunks which were left out for having no data."""
    places = plan.places if plan.is_image else []
    return {EMPTY_CHUNKS: [place for place in places if place not in found.shown]}
