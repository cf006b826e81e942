"""One Python value for each chunk that has data, as the blocks of a one-dimensional Dask array.

Patches, their state and their sums are no rectangles, and empty chunks should cost no task. Laid
out so, they can still go through `map_blocks`.
"""

import uuid
from collections.abc import Callable, Mapping, Sequence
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


def _fold(
    pick: Callable[[Any], Any] | None, combine: Callable[[Any, Any], Any], *parcels: Parcel
) -> Parcel:
    items = (parcel.item if pick is None else pick(parcel.item) for parcel in parcels)
    return Parcel((0, 0), reduce(combine, items))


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

    def only(self, places: Sequence[Place]) -> "Blocks":
        if list(places) == self.places:
            return self
        name, numbers = fresh("only"), {place: n for n, place in enumerate(self.places)}
        tasks = {
            (name, n): Alias((name, n), (self.array.name, numbers[p])) for n, p in enumerate(places)
        }
        return self._of(name, tasks, list(places), [self.array])

    def map(self, label: str, function: Callable[..., Any], *others: "Blocks") -> "Blocks":
        """function(place, item, *others' items) for each block."""
        arrays = [self.array, *(other.array for other in others)]
        mapped = da.map_blocks(partial(_apply, function), *arrays, name=fresh(label), meta=_META)
        return Blocks(mapped, self.places)

    def persist(self) -> "Blocks":
        return Blocks(self.array.persist(optimize_graph=active_client() is not None), self.places)

    def _combined(
        self, pick: Callable[[Any], Any] | None, combine: Callable[[Any, Any], Any]
    ) -> "Blocks":
        name, tasks, count = fresh("combine"), {}, len(self.places)
        for n, first in enumerate(range(0, count, _FAN_IN)):
            inputs = [
                TaskRef((self.array.name, i)) for i in range(first, min(first + _FAN_IN, count))
            ]
            tasks[name, n] = Task((name, n), partial(_fold, pick, combine), *inputs)
        return self._of(name, tasks, self.places[::_FAN_IN], [self.array])

    def reduce(
        self,
        combine: Callable[[Any, Any], Any],
        pick: Callable[[Any], Any] | None = None,
        progress: Progress | None = None,
        stage: str = "",
    ) -> Any:
        """Combine what `pick` takes from each item, as a tree of a fixed shape."""
        level = self._combined(pick, combine)
        if progress and progress.shown and len(level.places) > 1 and active_client():
            level = level.persist()
            _watch(level, len(self.places), progress, stage)
        while len(level.places) > 1:
            level = level._combined(None, combine)
        root = Delayed((level.array.name, 0), level.array.dask, layer=level.array.name)
        if active_client():
            root = Delayed(root.key, da.optimize(root.dask, [root.key]))
        return root.compute().item


def _watch(level: Blocks, chunks: int, progress: Progress, stage: str) -> None:
    from distributed import as_completed, futures_of

    progress.step(f"{stage}, chunk", 0, chunks)
    for done, future in enumerate(as_completed(futures_of(level.array)), 1):
        if future.status != "finished":
            future.result()  # raises now, not after every other chunk
        progress.step(f"{stage}, chunk", min(done * _FAN_IN, chunks), chunks)
