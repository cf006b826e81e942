"""Whatever xarray object a user holds, as a cube."""

import os
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from helen_dask.errors import InputError
from helen_dask.io.cubes.lazy import bands_with_data, source_of
from helen_dask.io.cubes.opening import describe_cube, open_cube
from helen_dask.io.cubes.readers.labelled import label
from helen_dask.io.cubes.source import ArrayValues, Source
from helen_dask.io.locations.paths import absolute


def _decoded(block: np.ndarray, like: Source) -> np.ndarray:
    return replace(like, values=ArrayValues(block)).scaled(
        slice(0, block.shape[0]), slice(0, block.shape[1])
    )


def as_cube(data: Any, *, probe: bool) -> xr.Dataset:
    """Dask input stays lazy. `probe` allows computing a few windows of it, to find empty bands."""
    if isinstance(data, str | os.PathLike | list | tuple):
        return open_cube(data)
    if isinstance(data, np.ndarray | da.Array) and data.ndim == 3:
        data = xr.DataArray(data, dims=("y", "x", "band"))
    if isinstance(data, xr.DataArray):
        if data.ndim != 3 or data.dtype.kind not in "fiu":
            raise InputError(
                f"The array holds {data.dtype} along {data.dims}. Give real numbers along 'y', "
                "'x' and 'band'."
            )
        data = data.to_dataset(name="reflectance")
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"Cannot unmix a {type(data).__name__}. Give an xarray object with dimensions 'y', "
            "'x' and 'band'."
        )
    name, axes, facts = label(data, None, "the data")
    variable = data.variables[name]
    if not variable.size:
        raise InputError(
            f"The cube has shape {variable.shape}, so no valid pixels. Check how it was cut."
        )
    values = (variable if variable._in_memory or variable.chunks else variable.chunk("auto")).data
    values = values if axes == (0, 1, 2) else values.transpose(axes)
    like = Source("array", ArrayValues(np.empty((0, 0, values.shape[2]))), **facts)
    if values.dtype != np.float32 or like.nodata or not like.unscaled:
        if isinstance(values, da.Array):
            values = values.map_blocks(
                _decoded, like=replace(like, lookup=None), meta=np.empty((0, 0, 0), np.float32)
            )
        else:
            values = _decoded(values, like)
    if (probe or not isinstance(values, da.Array)) and source_of(values) is None:
        good = bands_with_data(
            lambda *window: np.asarray(values[window]), values.shape, like.good_bands
        )
        like = replace(like, good=good)

    cube = describe_cube(values, like)
    renamed = {
        variable.dims[place]: dim for place, dim in zip(axes, ("y", "x", "band"), strict=True)
    }
    for old, new in renamed.items():
        if old in data.coords and (new != "band" or old == "band"):
            attrs = (cube[new].attrs if new in cube.coords else {}) | data[old].attrs
            cube = cube.assign_coords({new: (new, data[old].values, attrs)})
    if "source" in data.data_vars and set(data["source"].dims) == {"y", "x"}:
        source = data["source"].transpose("y", "x")
        cube["source"] = xr.Variable(
            source.dims, source.data, source.attrs, dict(cube.reflectance.encoding)
        )
    origin = variable.encoding.get("source") or data.encoding.get("source")
    cube.encoding = {
        "files": data.encoding.get("files", (absolute(origin),) if isinstance(origin, str) else ())
    }
    return cube
