"""Where a cube's values come from, and a chunk of them packed into patches."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from helen_dask.engine.plan import Place, Plan
from helen_dask.inference.types import Patches
from helen_dask.io.cubes.lazy import are_origins_of, lazy_stored, source_of
from helen_dask.io.cubes.source import ArrayValues, Source
from helen_dask.io.cubes.zarr_values import ZarrValues
from helen_dask.io.geometry.grid import Grid, Window
from helen_dask.io.stores.store import CODECS
from helen_dask.io.stores.strict_zarr import StrictStore, plain_store
from helen_dask.kernels.packing import pack_patches

Origin: TypeAlias = Source | da.Array


class Packed(NamedTuple):
    patches: Patches
    positions: np.ndarray  # (patch, 2): row and column among the chunk's patches
    origins: np.ndarray | None = None  # (row, column) of a mosaic's chunk: the image of each pixel


def pack(
    image: np.ndarray, good: np.ndarray, side: int, origins: np.ndarray | None = None
) -> Packed:
    image = np.ascontiguousarray(image, np.float32).view()
    image.flags.writeable = False
    most = -(-image.shape[0] // side) * -(-image.shape[1] // side)
    pixels = np.empty((most, side * side, good.sum()), np.float32)
    valid, positions = np.empty(pixels.shape[:2], bool), np.empty((most, 2), np.int64)
    runs = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2)
    count = pack_patches(image, runs, side, pixels, valid, positions)
    pixels = pixels[:count] if count > 0.8 * most else pixels[:count].copy()
    return Packed(Patches(pixels, valid[:count]), positions[:count], origins)


def patch_numbers(plan: Plan, place: Place, positions: np.ndarray) -> np.ndarray:
    """In raster order over the whole cube, date after date."""
    rows, columns = plan.window(place, in_patches=True)
    top = plan.date(place) * plan.patches[0] + rows.start
    return (positions[:, 0] + top) * plan.patches[1] + positions[:, 1] + columns.start


def origin_of(cube: xr.Dataset) -> Origin:
    """A source where there is one, since that reads any window without a rechunk."""
    values = cube.reflectance.data
    if isinstance(values, da.Array):
        return source_of(values) or values
    return Source("array", ArrayValues(values), Grid(*values.shape[:2]))


def is_composed(cube: xr.Dataset) -> bool:
    """Whether reading the cube's chunks gives its `source` too, which saves a pass for that."""
    return "source" in cube and are_origins_of(cube["source"].data, cube.reflectance.data)


def window_of(origin: Origin, window: Window) -> np.ndarray:
    return origin.scaled(*window) if isinstance(origin, Source) else np.asarray(origin[window])


def stored_blocks(origin: Origin) -> tuple[int, ...] | None:
    return origin.values.blocks if isinstance(origin, Source) else origin.chunksize


def staged(origin: Origin, plan: Plan, location: str, copy: bool) -> Source:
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
