"""From the chunks' maps to a result: lazily, or written by the workers."""

import operator
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from helen_dask.engine.blocks import Blocks, Parcel
from helen_dask.engine.chunks import is_composed
from helen_dask.engine.fitted import Fitted
from helen_dask.engine.passes import Tally, tally
from helen_dask.engine.plan import Plan
from helen_dask.engine.progress import Progress
from helen_dask.engine.rare import Search
from helen_dask.engine.writing import MARKS, empty_chunks, write_by_chunk
from helen_dask.io.cubes.series import Series
from helen_dask.io.cubes.swath import lookup_of, to_map
from helen_dask.io.geometry.grid import grid_of, with_grid
from helen_dask.io.stores.output import Output, remove
from helen_dask.io.stores.store import rewrite_array, write_dataset
from helen_dask.schema import PATCH, PATCH_VARIABLES, PIXEL, VARIABLES


def _dims(name: str, plan: Plan) -> tuple[str, ...]:
    return ("time",) * bool(plan.dates) + (PIXEL if name == "source" else VARIABLES[name].dims)


def _chunks(name: str, plan: Plan, fitted: Fitted) -> tuple[tuple[int, ...], ...]:
    patches = name in PATCH_VARIABLES
    spans = (
        [plan.window((n, 0), patches)[0] for n in range(plan.counts[0])],
        [plan.window((0, n), patches)[1] for n in range(plan.counts[1])],
    )
    leading = (
        (1,) * plan.dates if dim == "time" else (fitted.sizes[dim],)
        for dim in _dims(name, plan)[:-2]
    )
    return (*leading, *(tuple(span.stop - span.start for span in axis) for axis in spans))


def _take(name: str, shape: tuple[int, ...], parcel: Parcel | None = None) -> np.ndarray:
    if parcel is not None and parcel.item.maps is not None:
        return parcel.item.maps[name].reshape(shape)
    return np.full(shape, np.int32(-1) if name == "source" else np.float32("nan"))


def _lazy_map(name: str, maps: Blocks, plan: Plan, fitted: Fitted) -> da.Array:
    chunks, token = _chunks(name, plan, fitted), f"{name}-{uuid.uuid4().hex}"
    numbers, tasks = {place: n for n, place in enumerate(maps.places)}, {}
    for place in plan.places:
        date = [plan.date(place)] * bool(plan.dates)
        index = (*date, *[0] * (len(chunks) - 2 - len(date)), *plan.within_date(place))
        key, shape = (token, *index), tuple(map(operator.getitem, chunks, index))
        chunk = [TaskRef((maps.array.name, numbers[place]))] if place in numbers else []
        tasks[key] = Task(key, partial(_take, name, shape), *chunk)
    graph = HighLevelGraph.from_collections(token, tasks, [maps.array])
    return da.Array(graph, token, chunks, meta=_take(name, (0,) * len(chunks)))


def _stand_in(name: str, plan: Plan, fitted: Fitted) -> da.Array:
    """It has the map's shape and chunks, and no tasks."""
    chunks = _chunks(name, plan, fitted)
    meta = _take(name, (0,) * len(chunks))
    return da.Array({}, f"stand-in-{uuid.uuid4().hex}", chunks, meta=meta)


def _assemble(
    series: Series, plan: Plan, fitted: Fitted, array_for: Callable[..., da.Array]
) -> xr.Dataset:
    maps = {
        name: xr.Variable(
            _dims(name, plan),
            array_for(name, plan=plan, fitted=fitted),
            {"long_name": VARIABLES[name].long_name},
        )
        for name in fitted.map_names
    }
    cube, result = series.first, fitted.dataset().assign(maps)
    if "source" in cube:
        origins = array_for("source", plan=plan, fitted=fitted) if is_composed(cube) else None
        result["source"] = cube.variables["source"].copy(deep=False, data=origins)
    result = with_grid(result, grid := grid_of(cube))
    result = result.assign_coords(
        {dim: cube.variables[dim].copy() for dim in PIXEL if dim in cube.coords}
    )
    if fitted.settings.local_endmembers:
        result = with_grid(result, grid.coarsened(fitted.settings.patch_size), PATCH)
    return result


def lazy_result(series: Series, maps: Blocks, plan: Plan, fitted: Fitted) -> xr.Dataset:
    result = _assemble(series, plan, fitted, partial(_lazy_map, maps=maps))
    lookup = lookup_of(series.first)
    return series.labelled(to_map(result, lookup) if lookup else result)


@dataclass
class ResultWriter:
    series: Series
    output: Output
    progress: Progress
    _written: Tally | None = None
    _held: Blocks | None = None

    def write_maps(
        self,
        fitted: Fitted,
        maps: Blocks,
        plan: Plan,
        stage: str = "writing",
        search: Search | None = None,
    ) -> Tally:
        """A pass that writes each chunk as it is made. `elbo` and the warnings may yet change."""
        if lookup_of(self.series.first):  # a swath is small, and is placed on its map as a whole
            self._held = maps.persist()
            return tally(self._held, self.progress, stage, search)
        layout = self.series.labelled(_assemble(self.series, plan, fitted, _stand_in), stored=True)
        self._written = write_by_chunk(
            layout,
            fitted.map_names,
            "result",
            maps,
            plan,
            self.output,
            self.progress,
            is_composed(self.series.first),
            stage,
            search,
        )
        return self._written

    def forget(self) -> None:
        self._written = self._held = None
        remove(self.output.work + f"/{MARKS}")

    def publish(self, fitted: Fitted, maps: Blocks, plan: Plan, **attrs: Any) -> None:
        """The maps are written now, unless they have been."""
        draft = self.output.draft
        if lookup_of(self.series.first):
            write_dataset(
                lazy_result(self.series, self._held or maps, plan, fitted), draft, "result"
            )
        else:
            written = self._written or self.write_maps(fitted, maps, plan)
            attrs |= empty_chunks(written, plan) | fitted.attrs
            if "elbo" in fitted.history:
                rewrite_array(draft, "elbo", fitted.history["elbo"])
        fitted.write_parameters(draft)
        self.output.publish(**attrs)
