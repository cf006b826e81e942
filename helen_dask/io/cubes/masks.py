"""Pixels to leave out: where a raster is not zero, or where an EMIT mask flags cloud."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle

import numpy as np
from rasterio.windows import Window

from helen_dask.errors import InputError
from helen_dask.io.cubes.readers import HDF5_MARK
from helen_dask.io.cubes.readers.emit import MASK_NAMES
from helen_dask.io.cubes.readers.geotiff import open_raster, raster_grid
from helen_dask.io.cubes.readers.hdf5 import open_hdf5, text
from helen_dask.io.cubes.source import Source
from helen_dask.io.geometry.grid import Grid, covering
from helen_dask.io.locations.paths import read_bytes, shown, unreadable

# Not the aggregate flag, which would also remove water as a material.
_CLOUDS = ("cloud", "cirrus")


def masked(sources: list[Source], masks: list[str], bands: Sequence[str] | None) -> list[Source]:
    """With one mask each, or one for all, which need not reach every image."""
    if not masks:
        return sources
    found, used = [], set()
    for source, location in zip(sources, cycle(masks)):
        if (mask := _open_mask(location, source.grid, bands)) is not None:
            used.add(location)
            source = replace(source, masks=(*source.masks, mask), files=(*source.files, location))
        found.append(source)
    if unused := [location for location in masks if location not in used]:
        raise InputError(
            f"The mask {shown(unused[0])} does not overlap the cube. Check its georeferencing."
        )
    return found


def _open_mask(
    location: str, grid: Grid, bands: Sequence[str] | None
) -> Callable[[slice, slice], np.ndarray] | None:
    try:
        if read_bytes(location, 8) == HDF5_MARK:
            return _emit_mask(location, grid, bands or _CLOUDS)
        with open_raster(location) as raster:
            own = raster_grid(raster)
    except (OSError, KeyError) as error:
        raise unreadable(location, error) from None
    if own.transform is None or grid.transform is None:
        _check_shape(location, own[:2], grid)
        own = grid
    elif own.window_over(*grid.outline(own.crs)) is None:
        return None
    return partial(_read_raster, location, own, grid)


def _check_shape(location: str, shape: Sequence[int], grid: Grid) -> None:
    if tuple(shape) != grid[:2]:
        raise InputError(
            f"The mask {shown(location)} has {shape[0]} by {shape[1]} pixels, and the cube "
            f"{grid.height} by {grid.width}. Give the cube's own mask, or georeference both."
        )


def _read_raster(location: str, own: Grid, grid: Grid, rows: slice, columns: slice) -> np.ndarray:
    if own == grid:
        down, across = np.mgrid[rows, columns]
    else:
        down, across = grid.cropped(rows, columns).nearest_in(own)
    inside, flagged = down >= 0, np.zeros(down.shape, bool)
    if inside.any():
        window = covering(down[inside], across[inside])
        with open_raster(location) as raster:
            # Rasterised polygons often have no-data as their background.
            values = raster.read(1, window=Window.from_slices(*window), masked=True).filled(0)
        picked = values[down[inside] - window[0].start, across[inside] - window[1].start]
        flagged[inside] = np.nan_to_num(picked) != 0
    return flagged


def _plain(name: str) -> str:
    return name.lower().strip().removesuffix("flag").strip()


def _emit_mask(
    location: str, grid: Grid, wanted: Sequence[str]
) -> Callable[[slice, slice], np.ndarray]:
    with open_hdf5(location) as file:
        names = [text(name) for name in file[MASK_NAMES][()]]
        _check_shape(location, file["mask"].shape[:2], grid)
    flags = {
        _plain(name): place for place, name in enumerate(names) if name.lower().endswith("flag")
    }
    for name in wanted:
        if _plain(name) not in flags:
            raise InputError(
                f"{shown(location)} has no flag {name!r}. "
                f"Set mask_bands to some of: {', '.join(flags)}."
            )
    return partial(_read_emit, location, [flags[_plain(name)] for name in wanted])


def _read_emit(location: str, places: list[int], rows: slice, columns: slice) -> np.ndarray:
    with open_hdf5(location) as file:
        return (file["mask"][rows, columns][..., places] > 0).any(-1)
