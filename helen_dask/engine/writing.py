"""Workers write their own chunks. Each leaves a mark, so a resumed job writes only the rest."""

import operator
from functools import partial, reduce
from typing import Any

import numpy as np
import xarray as xr

from helen_dask.engine.blocks import Blocks
from helen_dask.engine.checkpoint import chunk_file, chunks_in, load_groups, save_groups
from helen_dask.engine.plan import Place, Plan
from helen_dask.engine.progress import Progress
from helen_dask.errors import NO_VALID_PIXELS, InputError
from helen_dask.inference.types import Arrays
from helen_dask.io.locations.paths import exists
from helen_dask.io.stores import overview
from helen_dask.io.stores.output import Output, write_whole
from helen_dask.io.stores.store import open_for_chunks, write_arrays, write_dataset
from helen_dask.io.stores.strict_zarr import EMPTY_CHUNKS
from helen_dask.schema import PATCH_VARIABLES


def _lattice(name: str, plan: Plan, place: Place) -> tuple[tuple[int, int], int]:
    in_patches = name == overview.VARIATION
    rows, columns = plan.window(place, in_patches)
    return (rows.start, columns.start), overview.stride(*(plan.patches if in_patches else plan[:2]))


def _write_chunk(
    place: Place,
    values: Arrays | None,
    *extra: Arrays,
    arrays: dict[str, Any],
    plan: Plan,
    marks: str,
    mean: np.ndarray | None,
) -> dict[Place, Arrays]:
    if values is None:
        return {}
    for name, block in reduce(operator.or_, extra, values).items():
        window = plan.window(place, in_patches=name in PATCH_VARIABLES)
        arrays[name][window if name == "reflectance" else (..., *window)] = block
    shown = {}
    if mean is not None:
        shown = {
            name: overview.thin(values[name], *_lattice(name, plan, place))
            for name in overview.pictured(values)
        }
        if "local_endmembers" in values:
            local = overview.thin(
                values["local_endmembers"], *_lattice(overview.VARIATION, plan, place)
            )
            shown[overview.VARIATION] = overview.variation(local, mean)
    save_groups(chunk_file(marks, place), {"shown": shown})
    return {place: shown}


def _as_source(block: np.ndarray) -> Arrays:
    return {"source": block}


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
    blocks: Blocks,
    plan: Plan,
    output: Output,
    progress: Progress,
) -> dict[str, Any]:
    """Returns the attribute that lists the chunks left out for having no data."""
    marks = f"{output.work}/written"
    if "source" in layout:
        layout, names = (
            layout.assign(source=layout["source"].chunk(y=plan.rows, x=plan.columns)),
            (*names, "source"),
        )
    if not exists(f"{marks}/laid-out"):
        write_dataset(layout, output.draft, kind, by_chunk=names)
        write_whole(f"{marks}/laid-out", b"")
    written = {
        place: load_groups(chunk_file(marks, place)).get("shown", {}) for place in chunks_in(marks)
    }
    mean = layout.endmembers.values if kind == "result" and overview.stride(*plan[:2]) > 1 else None
    if left := [place for place in blocks.places if place not in written]:
        extra = (
            [Blocks.build("source", dict.fromkeys(left, _as_source), [layout["source"].data])]
            if "source" in layout
            else []
        )
        each = partial(
            _write_chunk,
            arrays=open_for_chunks(output.draft, names),
            plan=plan,
            marks=marks,
            mean=mean,
        )
        written |= (
            blocks.only(left)
            .map("write", each, *extra)
            .reduce(operator.or_, None, progress, "writing")
        )
    if not written:
        raise InputError(NO_VALID_PIXELS)
    if mean is not None:
        write_arrays(output.draft, overview.GROUP, _overview(written, plan))
    return {EMPTY_CHUNKS: [place for place in plan.places if place not in written]}
