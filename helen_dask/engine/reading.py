"""The tasks that read a cube, a chunk at a time."""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef

from helen_dask.engine.blocks import Blocks, Parcel, fresh
from helen_dask.engine.checkpoint import chunk_file, chunks_in, load_groups, save_groups
from helen_dask.engine.chunks import Origin, Packed, pack
from helen_dask.engine.cluster import Resources
from helen_dask.engine.gathering import can_gather, gathered
from helen_dask.engine.plan import Place, Plan, free_memory
from helen_dask.engine.progress import Progress
from helen_dask.io.cubes.composing import Cut, Dealt, MosaicValues, Tile, read_unit
from helen_dask.io.cubes.source import ArrayValues, Source, without_nodata
from helen_dask.io.geometry.grid import Grid, Window

_VALUE_BYTES = 4
_REGION = 1.5  # times the free memory; up to a quarter of a region was seen to wait at once


def read_window(
    source: Source, window: Window, dealt: Dealt | None, good: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values and, of a mosaic, the image that each pixel came from."""
    origins, own = None, source.good_bands
    if isinstance(source.values, MosaicValues):
        rows, columns = source.stored_window(*window)
        composed, origins = source.values.compose(rows, columns, dealt)
        source = replace(source, values=ArrayValues(composed, (rows.start, columns.start)))
    values = source.scaled(*window)
    # Pixels that the file's own good bands rule out stay out, if the user has since flagged more.
    if source.format != "array" and (own & ~good).any():
        values = without_nodata(values, own)
    return values, origins


def pack_window(
    source: Source, window: Window, dealt: Dealt | None, good: np.ndarray, side: int
) -> Packed:
    if can_gather(source, good):
        return gathered(source, window, good, side, dealt)
    values, origins = read_window(source, window, dealt, good)
    return pack(values, good, side, origins)


def _read(read: Callable[..., Any], source: Source, window: Window, *parcels: Parcel) -> Any:
    dealt: dict[int, list[Cut]] = defaultdict(list)
    for number, cut in (parcel.item for parcel in parcels):
        dealt[number] += [cut] if cut else []
    return read(source, window, dealt)


def _read_saved(
    read: Callable[..., Any], source: Source, window: Window, place: Place, *files: tuple[int, str]
) -> Any:
    dealt: dict[int, list[Cut]] = defaultdict(list)
    for number, file in files:
        dealt[number] += [Cut(**cut) for cut in load_groups(file, f"{place}.").values()]
    return read(source, window, dealt)


class Strip(NamedTuple):
    tile: Tile
    window: Window  # of its image
    targets: dict[Place, Grid]  # the chunks that it may cross


def _deal(strip: Strip) -> Parcel:
    cuts = strip.tile.deal(strip.window, list(strip.targets.values()))
    return Parcel((0, 0), dict(zip(strip.targets, cuts, strict=True)))


def _save(strip: Strip, file: str) -> int:
    cuts = _deal(strip).item
    save_groups(file, {str(place): cut._asdict() for place, cut in cuts.items() if cut})
    return 0


def _piece(number: int, place: Place, dealt: Parcel) -> Parcel:
    return Parcel(place, (number, dealt.item[place]))


@dataclass
class Reader:
    origins: Sequence[Origin]  # one for each date
    plan: Plan
    good: np.ndarray
    resources: Resources
    folder: str | None = None  # where `save_strips` puts the strips, for chunks to be read from

    @cached_property
    def _region_chunks(self) -> tuple[int, int]:
        """Dealt pixels wait until their chunk is whole. Regions bound how many can be waiting."""
        if self.folder:
            return self.plan.counts
        room = _REGION * self.resources.workers * free_memory(self.resources)
        pixels = self.plan.rows * self.plan.columns
        side = math.sqrt(pixels * room / self.plan.chunk_bytes)
        down, across = (
            math.ceil(count / math.ceil(size / side))
            for count, size in zip(self.plan.counts, self.plan[:2], strict=True)
        )
        return down, across

    def _region(self, place: Place) -> tuple[int, ...]:
        at = map(operator.floordiv, self.plan.within_date(place), self._region_chunks)
        return self.plan.date(place), *at

    def _turn(self, place: Place) -> tuple[int, ...]:
        """Chunks that need the same reads come together, so that those are soon let go."""
        date, *region = self._region(place)
        return date // self.plan.dates_together, *region, *self.plan.within_date(place), date

    @cached_property
    def parts(self) -> dict[Place, Origin]:
        """What is needed to read each chunk, short of those that are known to be empty."""
        plan, found = self.plan, dict[Place, Origin]()
        origins = [
            one if isinstance(one, Source) else one.rechunk((plan.rows, plan.columns, -1))
            for one in self.origins
        ]
        for place in sorted(plan.places, key=self._turn):
            origin = origins[plan.date(place)]
            part = origin.narrowed(*plan.window(place)) if isinstance(origin, Source) else origin
            if part is not None:
                found[place] = part
        return found

    def chunks(self, read: Callable[..., Any], take: Callable[[np.ndarray], Any]) -> Blocks:
        """`read(source, window, dealt)` of each chunk, or `take(values)` of a Dask array's."""
        makers: dict[Place, Callable[..., Any]] = {}
        inputs, helpers = ({}, []) if self.folder else self._dealing()
        files = defaultdict(list)
        for n, strip in enumerate(self.strips if self.folder else ()):
            for place in strip.targets:
                files[place].append((strip.tile.number, self._file(n)))
        arrays = {}
        for place, part in self.parts.items():
            window = self.plan.window(place)
            if isinstance(part, Source) and place in files:
                makers[place] = partial(_read_saved, read, part, window, place, *files[place])
            elif isinstance(part, Source):
                makers[place] = partial(_read, read, part, window)
            else:
                makers[place], arrays[part.name] = take, part
                inputs[place] = [(part.name, *self.plan.within_date(place), 0)]
        return Blocks.build("read", makers, inputs, list(arrays.values()), helpers)

    def packed(self) -> Blocks:
        how: dict[str, Any] = {"good": self.good, "side": self.plan.patch_size}
        return self.chunks(partial(pack_window, **how), partial(pack, **how))

    @cached_property
    def strips(self) -> list[Strip]:
        """Chunks cut across a mosaic's images, so those that are costly to read are dealt out."""
        found: dict[tuple[int, ...], Strip] = {}
        for place, part in self.parts.items():
            if not (isinstance(part, Source) and isinstance(part.values, MosaicValues)):
                continue
            target = part.values.grid.cropped(*part.stored_window(*self.plan.window(place)))
            for tile in part.values.tiles:
                if read_unit(tile.source) and (reach := tile.reach(target)):
                    for window in tile.strips(reach, self.plan.chunk_bytes // _VALUE_BYTES):
                        at = *self._region(place), tile.number, window[0].start, window[1].start
                        found.setdefault(at, Strip(tile, window, {})).targets[place] = target
        return list(found.values())

    def _file(self, strip: int) -> str:
        return chunk_file(self.folder or "", (strip, 0))

    def save_strips(self, progress: Progress) -> None:
        """Those that an interrupted run has not saved already."""
        done = chunks_in(self.folder or "")
        makers = {
            (n, 0): partial(_save, strip, self._file(n))
            for n, strip in enumerate(self.strips)
            if (n, 0) not in done
        }
        if makers:
            Blocks.build("copy", makers).reduce(max, progress, "copying")

    def _dealing(self) -> tuple[dict[Place, list[Any]], list[Task]]:
        """The keys of each chunk's pieces, and the tasks that make them."""
        strips, pieces = fresh("strip"), fresh("piece")
        inputs: dict[Place, list[Any]] = defaultdict(list)
        tasks = []
        for n, strip in enumerate(self.strips):
            tasks.append(Task((strips, n), partial(_deal, strip)))
            for place in strip.targets:
                take = partial(_piece, strip.tile.number, place)
                tasks.append(Task((pieces, n, *place), take, TaskRef((strips, n))))
                inputs[place].append(tasks[-1].key)
        return inputs, tasks
