"""Where a cube's values come from: a source, of which any window can be read, or a Dask array."""

from dataclasses import replace
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from helen_dask.engine.plan import Plan
from helen_dask.io.cubes.lazy import are_origins_of, lazy_stored, source_of
from helen_dask.io.cubes.source import EVERY, ArrayValues, Source, Values
from helen_dask.io.cubes.zarr_values import ZarrValues
from helen_dask.io.geometry.grid import Grid, Window
from helen_dask.io.stores.quick_writes import CODECS
from helen_dask.io.stores.strict_zarr import StrictStore, plain_store

Origin: TypeAlias = Source | da.Array


def array_source(values: np.ndarray) -> Source:
    return Source("array", ArrayValues(values), Grid(*values.shape[:2]))


def origin_of(cube: xr.Dataset) -> Origin:
    """A source where there is one, since that reads any window without a rechunk."""
    values = cube.reflectance.data
    return (source_of(values) or values) if isinstance(values, da.Array) else array_source(values)


def reads_own_source_map(cube: xr.Dataset) -> bool:
    """Whether reading a mosaic's chunks gives its variable `source` too, which saves a pass."""
    return "source" in cube and are_origins_of(cube["source"].data, cube.reflectance.data)


def window_of(origin: Origin, window: Window) -> np.ndarray:
    return origin.scaled(*window) if isinstance(origin, Source) else np.asarray(origin[window])


def stored_blocks(origin: Origin) -> tuple[int, ...] | None:
    return origin.values.blocks if isinstance(origin, Source) else origin.chunksize


class _CopiedWindow(Values):
    """A copy of one window of some values, which is read by the original's rows and columns."""

    def __init__(self, copy: Values, original: Source) -> None:
        self.copy, self.corner = copy, original.origin
        self.location, self.shape, self.blocks = copy.location, original.values.shape, copy.blocks

    def read(self, rows: slice, columns: slice, bands: slice = EVERY) -> np.ndarray:
        top, left = self.corner
        rows, columns = (
            slice(rows.start - top, rows.stop - top),
            slice(columns.start - left, columns.stop - left),
        )
        return self.copy.read(rows, columns, bands)


def stage(origin: Origin, plan: Plan, location: str, is_written: bool = False) -> Source:
    """The same values from a store with the plan's chunks, in place of an all-to-all shuffle."""
    array = origin
    if isinstance(origin, Source):
        array = lazy_stored(origin.values)[origin.stored_window(*origin.grid.whole)]
    if not is_written:
        _write(array, plan, location)
    store = zarr.open_array(StrictStore(plain_store(location), location), mode="r")
    values = ZarrValues(location, store, (0, 1, 2))
    if isinstance(origin, Source):
        return replace(origin, values=_CopiedWindow(values, origin))
    return Source("array", values, Grid(*origin.shape[:2]))


def _write(array: da.Array, plan: Plan, location: str) -> None:
    rows, columns, bands = array.chunksize
    config: Any = {"write_empty_chunks": True}
    store = zarr.create_array(
        plain_store(location, False),
        shape=array.shape,
        chunks=(plan.rows, plan.columns, bands),
        dtype=array.dtype,
        compressors=CODECS,
        overwrite=True,
        config=config,
    )
    whole = -(-rows // plan.rows) * plan.rows, -(-columns // plan.columns) * plan.columns, bands
    da.store(array.rechunk(whole), store, lock=False)
