"""How often a run reads its input, and what it keeps so as not to read it again.

The route changes what a run costs, and never its result.
"""

import math
import shutil
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import dask
import numpy as np

from helen_dask.engine.blocks import Blocks
from helen_dask.engine.checkpoint import chunk_file, chunks_in, load_groups, save_groups
from helen_dask.engine.chunks import Origin, Packed, origin_of, stored_blocks
from helen_dask.engine.cluster import Resources
from helen_dask.engine.plan import Place, Plan, make_plan, rereading
from helen_dask.engine.progress import Progress
from helen_dask.engine.reading import Reader
from helen_dask.inference.types import Patches
from helen_dask.io.cubes.composing import MosaicValues, read_unit
from helen_dask.io.cubes.series import Series
from helen_dask.io.cubes.source import Source
from helen_dask.io.geometry.grid import Window
from helen_dask.io.locations.paths import is_remote
from helen_dask.settings import Settings

_LONE_PATCH = 6.0  # patches of a chunk that take as long to read as one patch by itself
_SMALL_BYTES = 512 << 20
_DISK_SHARE = 0.5  # of the free space, that a copy may take


class Route(NamedTuple):
    keeps: Literal["memory", "disk"] | None
    patch_cost: float  # of reading one patch by itself, in patches of a whole pass
    sample_share: float  # of a pass, that drawing the sample takes


def plan_for(series: Series, settings: Settings, resources: Resources) -> Plan:
    blocks = stored_blocks(origin_of(series.first))
    plan = make_plan(series.first.reflectance.shape, blocks, settings, resources, series.dates)
    return plan._replace(table=series.rows is not None, dates_together=series.together)


def is_small(series: Series) -> bool:
    """Whether one more pass costs less than starting twice. The shape alone decides."""
    return series.first.reflectance.nbytes * len(series.cubes) <= _SMALL_BYTES


def images_of(origin: Source) -> list[Source]:
    values = origin.values
    return [tile.source for tile in values.tiles] if isinstance(values, MosaicValues) else [origin]


def _patch_cost(origin: Origin, side: int) -> float:
    if not isinstance(origin, Source):
        return math.inf  # Dask computes whole chunks
    costs = []
    for image in images_of(origin):
        unit = read_unit(image) or (1, 1)
        spans = (
            min(side + size - 1, whole) for size, whole in zip(unit, image.grid[:2], strict=True)
        )
        costs.append(max(math.prod(spans) / side**2, _LONE_PATCH))
    return float(np.mean(costs))


def choose_route(reader: Reader, settings: Settings, folder: str | None) -> Route:
    """`folder` is where a copy of the cube could go."""
    plan, origin, chunks = reader.plan, reader.origins[0], max(len(reader.parts), 1)
    cost = _patch_cost(origin, plan.patch_size)
    pixels = plan.rows * plan.columns
    each = (settings.sample_pixels or Settings.sample_pixels) / (chunks * pixels)
    share = min(each * cost, -math.expm1(-each * pixels / plan.patch_size**2))
    if plan.in_memory:
        return Route("memory", cost, share)
    # What lies behind a Dask array is unknown, so it is copied only to save a third pass.
    costly = (
        any(is_remote(image.files[0]) for image in images_of(origin) if image.files)
        if isinstance(origin, Source)
        else share > 0.5
    )
    copies = costly and not plan.staged and _has_room(folder, chunks * plan.chunk_bytes)
    return Route("disk" if copies else None, cost, share)


def times_read(reader: Reader, route: Route, settings: Settings, small: bool) -> float | None:
    """How many times over a run reads its input. None if that depends on when it converges."""
    plan = reader.plan
    if plan.staged:
        return 1.0
    each = rereading((plan.rows, plan.columns), plan[:2], stored_blocks(reader.origins[0]))
    strips = [(strip.tile.number, *(s.start for s in strip.window)) for strip in reader.strips]
    if strips and route.keeps != "disk":
        each *= len(strips) / len(set(strips))  # some lie in two regions
    if route.keeps:
        return each
    if not settings.sample_pixels:
        return None
    return each * (route.sample_share + small + settings.full_iterations)


def stored_bytes(origin: Source) -> int:
    """Of the input, before any compression. Where images overlap, each of them counts."""
    windows: list[Window | None] = [origin.grid.whole]
    if isinstance(origin.values, MosaicValues):
        windows = [tile.reach(origin.grid) for tile in origin.values.tiles]
    pixels = sum((r.stop - r.start) * (c.stop - c.start) for r, c in filter(None, windows))
    corner = images_of(origin)[0].values.read(slice(0, 1), slice(0, 1), slice(0, 1))
    return int(corner.dtype.itemsize * origin.bands * pixels)


def _has_room(folder: str | None, size: int) -> bool:
    """A copy in a bucket would cost more to write and read than the input does to read twice."""
    if folder is None or is_remote(folder) or not dask.config.get("helen.local-copy", True):
        return False
    existing = next(path for path in (Path(folder), *Path(folder).parents) if path.exists())
    return size < _DISK_SHARE * shutil.disk_usage(existing).free


def _save(place: Place, packed: Packed, folder: str) -> int:
    arrays = {**packed.patches._asdict(), "positions": packed.positions}
    if packed.origins is not None:
        arrays["origins"] = packed.origins
    save_groups(chunk_file(folder, place), {"chunk": arrays})
    return 1


def _load(location: str) -> Packed:
    arrays = load_groups(location)["chunk"]
    patches = Patches(arrays["pixels"], arrays["valid"])
    return Packed(patches, arrays["positions"], arrays.get("origins"))


def copied(reader: Reader, blocks: Blocks, folder: str, progress: Progress) -> Blocks:
    """The same chunks from files in `folder`. Those that are not there yet are read now."""
    if reader.strips:
        reader = replace(reader, folder=folder)
        reader.save_strips(progress)
        return reader.packed().only(blocks.places)
    done = chunks_in(folder)
    left: Sequence[Place] = [place for place in blocks.places if place not in done]
    if left:
        saved = blocks.only(left).map("copy", partial(_save, folder=folder))
        saved.reduce(max, progress, "copying")
    return Blocks.build(
        "load", {place: partial(_load, chunk_file(folder, place)) for place in blocks.places}
    )
