"""The contents of our Zarr stores."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from helen_dask import __version__
from helen_dask.io.geometry.rotated import for_a_file
from helen_dask.io.locations.paths import PathLike
from helen_dask.io.stores.output import claimed
from helen_dask.io.stores.quick_writes import CODECS, small_store
from helen_dask.io.stores.strict_zarr import COMPLETE, KIND, plain_store
from helen_dask.schema import FORMAT_VERSION

_EVERY_CHUNK: Any = {"write_empty_chunks": True}


def stamped(data: xr.Dataset) -> xr.Dataset:
    return data.assign_attrs(helen_format=FORMAT_VERSION, helen_version=__version__)


def _regular(variable: xr.Variable) -> tuple[int, ...]:
    return tuple(
        max(1, size) for size in (variable.data.chunksize if variable.chunks else variable.shape)
    )


def write_dataset(
    data: xr.Dataset, location: str, kind: str, *, unfilled: tuple[str, ...] = ()
) -> None:
    """Write a store, as yet unfinished. Variables in `unfilled` are only laid out."""
    data = stamped(for_a_file(data)).assign_attrs({KIND: kind, COMPLETE: False})
    # Zarr has no settled form for text of a fixed width.
    texts = [name for name, coord in data.coords.items() if coord.dtype.kind == "U" and coord.ndim]
    data = data.assign_coords({name: data[name].variable.astype(object) for name in texts})
    for name, variable in data.variables.items():
        # As an attribute, not an encoding: only then does a plain `open_zarr` find the CRS.
        if "grid_mapping" in variable.encoding:
            variable.attrs = variable.attrs | {"grid_mapping": variable.encoding["grid_mapping"]}
        variable.encoding = {"chunks": _regular(variable), "compressors": CODECS}
        if variable.dtype.kind == "f":
            variable.encoding |= {"fill_value": np.nan, "_FillValue": np.nan}
        elif variable.dtype.kind == "i" and variable.ndim == 2:
            variable.encoding["fill_value"] = -1
        if name in unfilled:  # a stand-in of one chunk, so that no large graph is built
            variable.data = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
        elif variable.chunks and unfilled:
            variable.load()
        elif variable.chunks:
            variable.data = variable.data.rechunk(_regular(variable))
    options: dict[str, Any] = {
        "zarr_format": 3,
        "consolidated": False,
        "safe_chunks": False,
        "write_empty_chunks": True,
        "compute": not unfilled,
    }
    with small_store(location) if unfilled else nullcontext(plain_store(location, False)) as store:
        data.to_zarr(store, mode="w", **options)


def open_for_chunks(location: str, names: tuple[str, ...]) -> dict[str, Any]:
    """Handles that workers can be sent, so that they need not read any metadata."""
    store = plain_store(location, False)
    return {
        name: zarr.open_array(store, path=name, mode="r+").with_config(_EVERY_CHUNK)
        for name in names
    }


def write_arrays(location: str, group: str, arrays: Mapping[str, np.ndarray]) -> None:
    with small_store(location + f"/{group}") as store:
        parent = zarr.create_group(store, overwrite=True)
        for name, values in arrays.items():
            chunks = tuple(max(1, size) for size in np.shape(values))
            options = {"chunks": chunks, "compressors": CODECS, "config": _EVERY_CHUNK}
            parent.create_array(name, data=np.asarray(values), **options)


def rewrite_array(location: str, name: str, values: np.ndarray) -> None:
    open_for_chunks(location, (name,))[name][...] = values


def read_arrays(store: Any, group: str) -> dict[str, np.ndarray]:
    parent = zarr.open_group(store, path=group, mode="r", use_consolidated=False)
    return {name: np.asarray(array[...]) for name, array in parent.arrays()}


def axis_length(location: str, name: str) -> int:
    """The length of a dimension, read from its coordinate without opening the whole store."""
    return zarr.open_array(plain_store(location), path=name, mode="r", zarr_format=3).shape[0]


def save_dataset(data: xr.Dataset, output: PathLike, kind: str, *, overwrite: bool = False) -> None:
    with claimed(output, kind, data.encoding.get("files", ()), overwrite=overwrite) as claim:
        write_dataset(data, claim.draft, kind)
        claim.publish()
