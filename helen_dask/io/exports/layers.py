"""A result's maps as the named bands of one raster."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from helen_dask.errors import InputError
from helen_dask.io.geometry.grid import Grid, Window, counter_names, grid_of
from helen_dask.schema import PATCH, PIXEL

NODATA = -9999.0


class Layers(NamedTuple):
    values: da.Array  # (layer, y, x)
    names: list[str]
    grid: Grid

    def blocks(self) -> Iterator[tuple[Window, np.ndarray]]:
        """One chunk at a time, which bounds the memory."""
        values = self.values.rechunk({0: -1})
        for index in da.core.slices_from_chunks(values.chunks):
            yield index[1:], np.nan_to_num(values[index].compute(), nan=NODATA)


def layers_of(result: xr.Dataset, variables: Sequence[str]) -> Layers:
    maps = [
        str(name) for name, array in result.data_vars.items() if array.dims[-2:] in (PIXEL, PATCH)
    ]
    for name in variables:
        if name not in maps:
            raise InputError(f"The result has no map {name!r}. Choose from: {', '.join(maps)}.")
    grids = {result[name].dims[-2:] for name in variables}
    if len(grids) > 1:
        raise InputError(
            "Local endmembers have a grid of their own. Export them to a file by themselves."
        )
    dims = PATCH if PATCH in grids else PIXEL
    grid = grid_of(result, dims)
    has_positions = dims[0] in result.coords or counter_names(dims)[0] in result.coords
    if grid.crs and grid.transform is None and has_positions:
        raise InputError(
            "The result's rows or columns are unevenly spaced, which a raster cannot describe. "
            "Cut it with slices, or export it as .nc."
        )
    stacks, names = [], []
    for name in variables:
        array = result[name]
        labels = [name]
        if "endmember" in array.dims:
            own = variables == ["abundance"]
            labels = [
                str(material) if own else f"{name} {material}"
                for material in array.endmember.values
            ]
        if "band" in array.dims:
            bands = (
                [f"{nm:.2f} nm" for nm in array.wavelength.values]
                if "wavelength" in array.coords
                else [f"band {n + 1}" for n in range(array.sizes["band"])]
            )
            labels = [f"{label} {band}" for label in labels for band in bands]
        stacks.append(
            da.asarray(array.data).reshape(len(labels), *array.shape[-2:]).astype(np.float32)
        )
        names += labels
    return Layers(da.concatenate(stacks), names, grid)
