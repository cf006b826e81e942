"""One Python value for each chunk, as the blocks of a one-dimensional Dask array.

Patches, their state and their statistics are no rectangles, and empty chunks should cost no task.
Laid out so, they can still go through `map_blocks`.
"""

import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Generic, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.sizeof import sizeof
from dask.task_spec import Alias, Task, TaskRef

from helen_dask.engine.cluster import active_client
from helen_dask.engine.plan import ChunkIndex
from helen_dask.engine.progress import Progress

Item = TypeVar("Item", covariant=True)
Other = TypeVar("Other")
_FAN_IN = 8
_META = np.empty(0, object)


class Block:
    """Keeps Dask from looking inside a value for tasks, and tells it the value's size."""

    def __init__(self, index: ChunkIndex, item: Any) -> None:
        self.index, self.item = index, item

    def __sizeof__(self) -> int:
        return int(sizeof(self.item))


def unique_name(label: str) -> str:
    return f"{label}-{uuid.uuid4().hex}"


@dataclass(frozen=True)
class ChunkArray(Generic[Item]):
    array: da.Array
    indices: list[ChunkIndex]  # of the chunk behind each block

    @staticmethod
    def build(
        label: str,
        makers: Mapping[ChunkIndex, Callable[..., Other]],
        inputs: Mapping[ChunkIndex, Sequence[Any]] | None = None,
        arrays: Sequence[da.Array] = (),
        tasks: Sequence[Task] = (),
    ) -> "ChunkArray[Other]":
        """Call each maker with its chunk's `inputs`, which are keys of `arrays` or of `tasks`."""
        name, graph = unique_name(label), {task.key: task for task in tasks}
        for n, (index, maker) in enumerate(makers.items()):
            given = map(TaskRef, (inputs or {}).get(index, ()))
            graph[name, n] = Task((name, n), partial(_make, maker, index), *given)
        return _from_tasks(name, graph, list(makers), arrays)

    def select(self, indices: Iterable[ChunkIndex]) -> "ChunkArray[Item]":
        """Those chunks alone, in their present order, which is the one that reads best."""
        wanted = set(indices)
        return self._arranged([index for index in self.indices if index in wanted])

    def overlay(self, other: "ChunkArray[Any]") -> "ChunkArray[Item]":
        """With the other's blocks in place of its own, wherever the other has one."""
        return self._arranged(self.indices, other)

    def _arranged(
        self, indices: list[ChunkIndex], *others: "ChunkArray[Any]"
    ) -> "ChunkArray[Item]":
        if indices == self.indices and not others:
            return self
        name, sources = unique_name("select"), (self, *others)
        keys = {at: (one.array.name, n) for one in sources for n, at in enumerate(one.indices)}
        graph = {(name, n): Alias((name, n), keys[index]) for n, index in enumerate(indices)}
        return _from_tasks(name, graph, indices, [one.array for one in sources])

    def map(
        self, label: str, function: Callable[..., Other], *others: "ChunkArray[Any] | None"
    ) -> "ChunkArray[Other]":
        """`function(index, item, *the others' items)` for each chunk. None is left out."""
        arrays = [one._arranged(self.indices).array for one in (self, *others) if one]
        name = unique_name(label)
        mapped = da.map_blocks(partial(_apply, function), *arrays, name=name, meta=_META)
        return ChunkArray(mapped, self.indices)

    def map_each(
        self, label: str, functions: Mapping[ChunkIndex, Callable[..., Other]]
    ) -> "ChunkArray[Other]":
        """Call `functions[index](index, item)` for each chunk that has one, and drop the others."""
        name, graph, some = unique_name(label), {}, self.select(functions)
        for n, index in enumerate(some.indices):
            block = TaskRef((some.array.name, n))
            graph[name, n] = Task((name, n), partial(_apply, functions[index]), block)
        return _from_tasks(name, graph, some.indices, [some.array])

    def persist(self) -> "ChunkArray[Item]":
        return ChunkArray(_fused(self.array).persist(optimize_graph=False), self.indices)

    def items(self) -> list[Item]:
        """Compute the items and return them in order. None passes from worker to worker."""
        blocks = _fused(self.array).to_delayed(optimize_graph=False)
        return [block.item for block in dask.compute(*blocks, optimize_graph=False)]

    def reduce(
        self, combine: Callable[[Any, Any], Any], progress: Progress | None = None, label: str = ""
    ) -> Item:
        """Combine the items as a tree, whose shape depends only on their number."""
        level = self._combined(combine)
        if progress and progress.shown and len(level.indices) > 1 and active_client():
            level = level.persist()
            _show_progress(level.array, len(self.indices), progress, label)
        while len(level.indices) > 1:
            level = level._combined(combine)
        (root,) = _fused(level.array).to_delayed(optimize_graph=False)
        return root.compute(optimize_graph=False).item

    def _combined(self, combine: Callable[[Any, Any], Any]) -> "ChunkArray[Item]":
        name, graph, count = unique_name("combine"), {}, len(self.indices)
        for n, first in enumerate(range(0, count, _FAN_IN)):
            some = range(first, min(first + _FAN_IN, count))
            inputs = (TaskRef((self.array.name, block)) for block in some)
            graph[name, n] = Task((name, n), partial(_fold, combine), *inputs)
        return _from_tasks(name, graph, self.indices[::_FAN_IN], [self.array])


def _from_tasks(
    name: str, tasks: dict[Any, Any], indices: list[ChunkIndex], needs: Sequence[da.Array]
) -> ChunkArray[Any]:
    graph = HighLevelGraph.from_collections(name, tasks, needs)
    return ChunkArray(da.Array(graph, name, ((1,) * len(indices),), meta=_META), indices)


def _make(maker: Callable[..., Any], index: ChunkIndex, *inputs: Any) -> Block:
    return Block(index, maker(*inputs))


def _apply(function: Callable[..., Any], *blocks: Block) -> Block:
    return Block(blocks[0].index, function(blocks[0].index, *(block.item for block in blocks)))


def _fold(combine: Callable[[Any, Any], Any], *blocks: Block) -> Block:
    return Block(blocks[0].index, reduce(combine, (block.item for block in blocks)))


def _fused(array: da.Array) -> da.Array:
    """With each chain of tasks as one. A cluster's scheduler spends a millisecond on every task."""
    if active_client() is None:
        return array
    tasks = dict(array.__dask_optimize__(array.dask, array.__dask_keys__()))
    # Dask leaves an alias under the last name of each chain, and that would be a task too.
    needs = Counter(key for task in tasks.values() for key in getattr(task, "dependencies", ()))
    for key, alias in list(tasks.items()):
        lone = isinstance(alias, Alias) and needs[alias.target] == 1
        if lone and isinstance(tasks.get(alias.target), Task):
            tasks[key] = tasks.pop(alias.target).substitute({}, key=key)
    graph = HighLevelGraph.from_collections(array.name, tasks, ())
    return da.Array(graph, array.name, array.chunks, meta=_META)


def _show_progress(level: da.Array, chunks: int, progress: Progress, label: str) -> None:
    from distributed import as_completed, futures_of

    progress.step(f"{label}, chunk", 0, chunks)
    for done, future in enumerate(as_completed(futures_of(level)), 1):
        if future.status != "finished":
            future.result()  # raises now, not after every other chunk
        progress.step(f"{label}, chunk", min(done * _FAN_IN, chunks), chunks)
