"""One Python value for each chunk that has data, as the blocks of a one-dimensional Dask array.

Patches, their state and their sums are no rectangles, and empty chunks should cost no task. Laid
out so, they can still go through `map_blocks`.
"""

import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.sizeof import sizeof
from dask.task_spec import Alias, Task, TaskRef

from helen_dask.engine.cluster import active_client
from helen_dask.engine.plan import Place
from helen_dask.engine.progress import Progress

_FAN_IN = 8
_META = np.empty(0, object)


class Parcel:
    """Keeps Dask from looking inside a value for tasks, and tells it the value's size."""

    def __init__(self, place: Place, item: Any) -> None:
        self.place, self.item = place, item

    def __sizeof__(self) -> int:
        return int(sizeof(self.item))


def fresh(label: str) -> str:
    return f"{label}-{uuid.uuid4().hex}"


def _make(function: Callable[..., Any], place: Place, *inputs: Any) -> Parcel:
    return Parcel(place, function(*inputs))


def _apply(function: Callable[..., Any], *parcels: Parcel) -> Parcel:
    return Parcel(
        parcels[0].place, function(parcels[0].place, *(parcel.item for parcel in parcels))
    )


def _fold(combine: Callable[[Any, Any], Any], *parcels: Parcel) -> Parcel:
    return Parcel((0, 0), reduce(combine, (parcel.item for parcel in parcels)))


def _fused(array: da.Array) -> da.Array:
    """With each chain of tasks as one. A cluster's scheduler spends a millisecond on every task."""
    if active_client() is None:
        return array
    tasks = dict(da.optimize(array.dask, array.__dask_keys__()))
    # Dask leaves an alias under the last name of each chain, and that would be a task too.
    needs = Counter(key for task in tasks.values() for key in getattr(task, "dependencies", ()))
    for key, alias in list(tasks.items()):
        lone = isinstance(alias, Alias) and needs[alias.target] == 1
        if lone and isinstance(tasks.get(alias.target), Task):
            tasks[key] = tasks.pop(alias.target).substitute({}, key=key)
    graph = HighLevelGraph.from_collections(array.name, tasks, ())
    return da.Array(graph, array.name, array.chunks, meta=_META)


class Blocks(NamedTuple):
    array: da.Array
    places: list[Place]

    @classmethod
    def _of(
        cls, name: str, tasks: dict[Any, Any], places: list[Place], needs: Sequence[Any]
    ) -> "Blocks":
        graph = HighLevelGraph.from_collections(name, tasks, needs)
        return cls(da.Array(graph, name, ((1,) * len(places),), meta=_META), places)

    @classmethod
    def build(
        cls,
        label: str,
        makers: Mapping[Place, Callable[..., Any]],
        inputs: Mapping[Place, Sequence[Any]] | None = None,
        arrays: Sequence[da.Array] = (),
        helpers: Sequence[Task] = (),
    ) -> "Blocks":
        """Each maker is called with its place's `inputs`: keys of the arrays or of the helpers."""
        name, tasks = fresh(label), {task.key: task for task in helpers}
        for n, (place, maker) in enumerate(makers.items()):
            given = map(TaskRef, (inputs or {}).get(place, ()))
            tasks[name, n] = Task((name, n), partial(_make, maker, place), *given)
        return cls._of(name, tasks, list(makers), arrays)

    def only(self, places: Iterable[Place]) -> "Blocks":
        """In their present order, which is the one that reads best."""
        wanted = set(places)
        return self._arranged([place for place in self.places if place in wanted])

    def overlaid(self, other: "Blocks") -> "Blocks":
        """With the other's blocks in place of its own, wherever the other has one."""
        return self._arranged(self.places, other)

    def _arranged(self, places: list[Place], *others: "Blocks") -> "Blocks":
        if places == self.places and not others:
            return self
        name, sources = fresh("pick"), (self, *others)
        keys = {at: (one.array.name, n) for one in sources for n, at in enumerate(one.places)}
        tasks = {(name, n): Alias((name, n), keys[place]) for n, place in enumerate(places)}
        return self._of(name, tasks, places, [one.array for one in sources])

    def map(self, label: str, function: Callable[..., Any], *others: "Blocks") -> "Blocks":
        """function(place, item, *others' items) for each block."""
        arrays = [self.array, *(other._arranged(self.places).array for other in others)]
        mapped = da.map_blocks(partial(_apply, function), *arrays, name=fresh(label), meta=_META)
        return Blocks(mapped, self.places)

    def persist(self) -> "Blocks":
        return Blocks(_fused(self.array).persist(optimize_graph=False), self.places)

    def _combined(self, combine: Callable[[Any, Any], Any]) -> "Blocks":
        name, tasks, count = fresh("combine"), {}, len(self.places)
        for n, first in enumerate(range(0, count, _FAN_IN)):
            inputs = [
                TaskRef((self.array.name, i)) for i in range(first, min(first + _FAN_IN, count))
            ]
            tasks[name, n] = Task((name, n), partial(_fold, combine), *inputs)
        return self._of(name, tasks, self.places[::_FAN_IN], [self.array])

    def reduce(
        self,
        combine: Callable[[Any, Any], Any],
        progress: Progress | None = None,
        stage: str = "",
    ) -> Any:
        """Combine the items, as a tree of a fixed shape."""
        level = self._combined(combine)
        if progress and progress.shown and len(level.places) > 1 and active_client():
            level = level.persist()
            _watch(level, len(self.places), progress, stage)
        while len(level.places) > 1:
            level = level._combined(combine)
        root = Delayed((level.array.name, 0), _fused(level.array).dask, layer=level.array.name)
        return root.compute().item


def _watch(level: Blocks, chunks: int, progress: Progress, stage: str) -> None:
    from distributed import as_completed, futures_of

    progress.step(f"{stage}, chunk", 0, chunks)
    for done, future in enumerate(as_completed(futures_of(level.array)), 1):
        if future.status != "finished":
            future.result()  # raises now, not after every other chunk
        progress.step(f"{stage}, chunk", min(done * _FAN_IN, chunks), chunks)
