"""The tasks that read a cube, a chunk at a time."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from helen_dask.engine.blocks import Blocks, Parcel, fresh
from helen_dask.engine.chunks import Origin, Packed, pack
from helen_dask.engine.gathering import can_gather, gathered
from helen_dask.engine.plan import Place, Plan
from helen_dask.io.cubes.composing import Cut, Dealt, MosaicValues, Tile, read_unit
from helen_dask.io.cubes.source import ArrayValues, Source, without_nodata
from helen_dask.io.geometry.grid import Grid, Window

_VALUE_BYTES = 4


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


def _deal(tile: Tile, strip: Window, targets: dict[Place, Grid]) -> Parcel:
    return Parcel((0, 0), dict(zip(targets, tile.deal(strip, list(targets.values())), strict=True)))


def _piece(number: int, place: Place, dealt: Parcel) -> Parcel:
    return Parcel(place, (number, dealt.item[place]))


@dataclass
class Reader:
    origins: Sequence[Origin]  # one for each date
    plan: Plan
    good: np.ndarray

    @cached_property
    def parts(self) -> dict[Place, Origin]:
        """What is needed to read each chunk, short of those that are known to be empty."""
        plan, found = self.plan, dict[Place, Origin]()
        origins = [
            one if isinstance(one, Source) else one.rechunk((plan.rows, plan.columns, -1))
            for one in self.origins
        ]
        for place in plan.places:
            origin = origins[plan.date(place)]
            part = origin.narrowed(*plan.window(place)) if isinstance(origin, Source) else origin
            if part is not None:
                found[place] = part
        return found

    def chunks(self, read: Callable[..., Any], take: Callable[[np.ndarray], Any]) -> Blocks:
        """`read(source, window, dealt)` of each chunk, or `take(values)` of a Dask array's."""
        makers: dict[Place, Callable[..., Any]] = {}
        inputs, helpers = self._strips()
        arrays = {}
        for place, part in self.parts.items():
            if isinstance(part, Source):
                makers[place] = partial(_read, read, part, self.plan.window(place))
            else:
                makers[place], arrays[part.name] = take, part
                inputs[place] = [(part.name, *self.plan.within_date(place), 0)]
        return Blocks.build("read", makers, inputs, list(arrays.values()), helpers)

    def packed(self) -> Blocks:
        how: dict[str, Any] = {"good": self.good, "side": self.plan.patch_size}
        return self.chunks(partial(pack_window, **how), partial(pack, **how))

    def _strips(self) -> tuple[dict[Place, list[Any]], list[Task]]:
        """Chunks cut across a mosaic's images, so those that are costly to read are dealt out.

        Returns the keys of each chunk's pieces, and the tasks that make them.
        """
        tiles: dict[tuple[Any, ...], tuple[Tile, Window]] = {}
        targets: dict[tuple[Any, ...], dict[Place, Grid]] = defaultdict(dict)
        for place, part in self.parts.items():
            if not (isinstance(part, Source) and isinstance(part.values, MosaicValues)):
                continue
            target = part.values.grid.cropped(*part.stored_window(*self.plan.window(place)))
            for tile in part.values.tiles:
                if read_unit(tile.source) and (reach := tile.reach(target)):
                    for strip in tile.strips(reach, self.plan.chunk_bytes // _VALUE_BYTES):
                        at = self.plan.date(place), tile.number, strip[0].start, strip[1].start
                        tiles[at], targets[at][place] = (tile, strip), target
        strips, pieces = fresh("strip"), fresh("piece")
        inputs: dict[Place, list[Any]] = defaultdict(list)
        tasks = []
        for at, (tile, strip) in tiles.items():
            tasks.append(Task((strips, *at), partial(_deal, tile, strip, targets[at])))
            for crossed in targets[at]:
                key = (pieces, *at, *crossed)
                tasks.append(
                    Task(key, partial(_piece, tile.number, crossed), TaskRef((strips, *at)))
                )
                inputs[crossed].append(key)
        return inputs, tasks
