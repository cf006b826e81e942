"""A cube's chunks, read and packed into patches."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from helen_dask.engine.blocks import Blocks
from helen_dask.engine.plan import Plan
from helen_dask.inference.types import Patches
from helen_dask.io.cubes.lazy import lazy_stored, source_of
from helen_dask.io.cubes.source import ArrayValues, Source, without_nodata
from helen_dask.io.cubes.zarr_values import ZarrValues
from helen_dask.io.geometry.grid import Grid, Window
from helen_dask.io.stores.store import CODECS
from helen_dask.io.stores.strict_zarr import StrictStore, plain_store
from helen_dask.kernels.packing import pack_patches


class Packed(NamedTuple):
    patches: Patches
    positions: np.ndarray  # (patch, 2): row and column among the chunk's patches


def pack(image: np.ndarray, good: np.ndarray, side: int) -> Packed:
    image = np.ascontiguousarray(image, np.float32).view()
    image.flags.writeable = False
    most = -(-image.shape[0] // side) * -(-image.shape[1] // side)
    pixels = np.empty((most, side * side, good.sum()), np.float32)
    valid, positions = np.empty(pixels.shape[:2], bool), np.empty((most, 2), np.int64)
    runs = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2)
    count = pack_patches(image, runs, side, pixels, valid, positions)
    pixels = pixels[:count] if count > 0.8 * most else pixels[:count].copy()
    return Packed(Patches(pixels, valid[:count]), positions[:count])


def origin_of(cube: xr.Dataset) -> Source | da.Array:
    """A source where there is one, since that reads any window without a rechunk."""
    values = cube.reflectance.data
    if isinstance(values, da.Array):
        return source_of(values) or values
    return Source("array", ArrayValues(values), Grid(*values.shape[:2]))


def window_of(origin: Source | da.Array, window: Window) -> np.ndarray:
    return origin.scaled(*window) if isinstance(origin, Source) else np.asarray(origin[window])


def stored_blocks(origin: Source | da.Array) -> tuple[int, ...] | None:
    return origin.values.blocks if isinstance(origin, Source) else origin.chunksize


def _read(
    source: Source, window: Window, then: Callable[[np.ndarray], Any], good: np.ndarray | None
) -> Any:
    values = source.scaled(*window)
    return then(values if good is None else without_nodata(values, good))


def windows(
    label: str,
    origin: Source | da.Array,
    plan: Plan,
    then: Callable[[np.ndarray], Any],
    good: np.ndarray,
) -> Blocks:
    """`then` of each chunk's values, short of the chunks that are known to be empty."""
    if not isinstance(origin, Source):
        return Blocks.build(
            label, dict.fromkeys(plan.places, then), [origin.rechunk((plan.rows, plan.columns, -1))]
        )
    # Pixels that the file's own good bands rule out stay out, if the user has since flagged more.
    masking = (
        origin.good_bands
        if origin.format != "array" and (origin.good_bands & ~good).any()
        else None
    )
    makers: dict[Any, Callable[..., Any]] = {
        place: partial(_read, part, window, then, masking)
        for place in plan.places
        if (part := origin.narrowed(*(window := plan.window(place))))
    }
    return Blocks.build(label, makers)


def packed_blocks(origin: Source | da.Array, plan: Plan, good: np.ndarray) -> Blocks:
    return windows("read", origin, plan, partial(pack, good=good, side=plan.patch_size), good)


def staged(origin: Source | da.Array, plan: Plan, location: str, copy: bool) -> Source:
    """The same values from a store with the plan's chunks, in place of an all-to-all shuffle."""
    array = lazy_stored(origin.values) if isinstance(origin, Source) else origin
    rows, columns, bands = array.chunksize
    if copy:
        chunks = plan.rows, plan.columns, bands
        config: Any = {"write_empty_chunks": True}
        store = zarr.create_array(
            plain_store(location, False),
            shape=array.shape,
            chunks=chunks,
            dtype=array.dtype,
            compressors=CODECS,
            overwrite=True,
            config=config,
        )
        whole = -(-rows // plan.rows) * plan.rows, -(-columns // plan.columns) * plan.columns, bands
        da.store(array.rechunk(whole), store, lock=False)
    values = ZarrValues(
        location, zarr.open_array(StrictStore(plain_store(location), location), mode="r"), (0, 1, 2)
    )
    return (
        replace(origin, values=values)
        if isinstance(origin, Source)
        else Source("array", values, Grid(*array.shape[:2]))
    )
