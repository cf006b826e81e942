"""From patches and their state to the maps of a result: lazily, or written by the workers."""

import math
import operator
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from helen_dask import inference
from helen_dask.engine.blocks import Blocks, Parcel
from helen_dask.engine.chunks import Packed
from helen_dask.engine.fitted import Fitted, on_all_bands, variable
from helen_dask.engine.plan import Place, Plan
from helen_dask.engine.progress import Progress
from helen_dask.engine.writing import write_by_chunk
from helen_dask.inference.types import Arrays
from helen_dask.io.cubes.swath import lookup_of, to_map
from helen_dask.io.geometry.grid import grid_of, with_grid
from helen_dask.io.stores.output import Output
from helen_dask.io.stores.store import write_dataset
from helen_dask.schema import PATCH, PATCH_VARIABLES, VARIABLES
from helen_dask.settings import Settings


def chunk_maps(
    place: Place,
    packed: Packed,
    state: Arrays,
    plan: Plan,
    parameters: Arrays,
    settings: Settings,
    good: np.ndarray,
) -> Arrays:
    """The chunk's part of each map, with the axes of the result."""
    found = inference.summarise(packed.patches, state, parameters, settings)
    down, across = (span.stop - span.start for span in plan.window(place, in_patches=True))
    height, width = (span.stop - span.start for span in plan.window(place))
    side, maps = plan.patch_size, {}
    for name, values in found.items():
        values = on_all_bands(values, good) if name in PATCH_VARIABLES else values
        if len(values) < down * across:
            values, some = np.full((down * across, *values.shape[1:]), np.nan, np.float32), values
            values[packed.positions @ (across, 1)] = some
        if name in PATCH_VARIABLES:
            maps[name] = np.ascontiguousarray(np.moveaxis(values, 0, -1)).reshape(
                *values.shape[1:], down, across
            )
        else:
            depth = math.prod(values.shape[2:])
            image = values.reshape(down, across, side, side, depth).transpose(4, 0, 2, 1, 3)
            image = image.reshape(depth, down * side, across * side)[:, :height, :width]
            maps[name] = image if values.ndim == 3 else image[0]
    return maps


def _chunks(name: str, plan: Plan, fitted: Fitted) -> tuple[tuple[int, ...], ...]:
    patches = name in PATCH_VARIABLES
    spans = (
        [plan.window((n, 0), patches)[0] for n in range(plan.counts[0])],
        [plan.window((0, n), patches)[1] for n in range(plan.counts[1])],
    )
    whole = ((fitted.sizes[dim],) for dim in VARIABLES[name].dims[:-2])
    return (*whole, *(tuple(span.stop - span.start for span in axis) for axis in spans))


def _blank(shape: tuple[int, ...]) -> np.ndarray:
    return np.full(shape, np.nan, np.float32)


def _take(name: str, shape: tuple[int, ...], parcel: Parcel) -> np.ndarray:
    return _blank(shape) if parcel.item is None else parcel.item[name]


def _lazy_map(name: str, maps: Blocks, plan: Plan, fitted: Fitted) -> da.Array:
    chunks, token = _chunks(name, plan, fitted), f"{name}-{uuid.uuid4().hex}"
    numbers, tasks = {place: n for n, place in enumerate(maps.places)}, {}
    for place in plan.places:
        index = (*[0] * (len(chunks) - 2), *place)
        key, shape = (token, *index), tuple(map(operator.getitem, chunks, index))
        if place in numbers:
            tasks[key] = Task(
                key, partial(_take, name, shape), TaskRef((maps.array.name, numbers[place]))
            )
        else:
            tasks[key] = Task(key, partial(_blank, shape))
    graph = HighLevelGraph.from_collections(token, tasks, [maps.array])
    return da.Array(graph, token, chunks, meta=np.empty((0,) * len(chunks), np.float32))


def _assemble(cube: xr.Dataset, fitted: Fitted, array_for: Callable[[str], da.Array]) -> xr.Dataset:
    maps = {name: variable(name, array_for(name)) for name in fitted.map_names}
    result, grid = fitted.dataset().assign(maps), grid_of(cube)
    if "source" in cube:
        result["source"] = cube.variables["source"].copy(deep=False)
    result = with_grid(result, grid)
    result = result.assign_coords(
        {dim: cube.variables[dim].copy() for dim in ("y", "x") if dim in cube.coords}
    )
    if fitted.settings.local_endmembers:
        result = with_grid(result, grid.coarsened(fitted.settings.patch_size), PATCH)
    return result


def lazy_result(cube: xr.Dataset, maps: Blocks, plan: Plan, fitted: Fitted) -> xr.Dataset:
    result = _assemble(cube, fitted, partial(_lazy_map, maps=maps, plan=plan, fitted=fitted))
    return to_map(result, lookup) if (lookup := lookup_of(cube)) else result


def write_result(
    cube: xr.Dataset,
    maps: Blocks,
    plan: Plan,
    fitted: Fitted,
    output: Output,
    progress: Progress,
    **attrs: Any,
) -> None:
    def stand_in(name: str) -> da.Array:
        chunks = _chunks(name, plan, fitted)
        return da.empty(tuple(map(sum, chunks)), dtype=np.float32, chunks=chunks)

    if lookup_of(cube):
        write_dataset(lazy_result(cube, maps, plan, fitted), output.draft, "result")
    else:
        layout = _assemble(cube, fitted, stand_in)
        attrs |= write_by_chunk(layout, fitted.map_names, "result", maps, plan, output, progress)
    fitted.write_parameters(output.draft)
    output.publish(**attrs)
