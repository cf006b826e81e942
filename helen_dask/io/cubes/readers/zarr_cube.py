"""Zarr: our own cubes, any group with a 3-D variable, or a bare (row, column, band) array."""

from typing import Any

import xarray as xr
import zarr

from helen_dask.errors import InputError
from helen_dask.io.cubes.readers.labelled import label
from helen_dask.io.cubes.source import Source
from helen_dask.io.cubes.zarr_values import ZarrValues
from helen_dask.io.geometry.grid import Grid
from helen_dask.io.locations.paths import exists, shown
from helen_dask.io.stores.strict_zarr import KIND, attributes, plain_store, strict_store


def read_zarr(location: str, variable: str | None, nodata: float | None) -> Source:
    attrs = attributes(location)
    strict = strict_store(location, attrs)
    if attrs.get(KIND, "cube") != "cube":
        raise InputError(
            f"{shown(location)} is a {attrs[KIND]}, not a cube. Give the image to unmix."
        )
    node = zarr.open(plain_store(location), mode="r")
    facts: dict[str, Any]
    if isinstance(node, zarr.Array):
        if node.ndim != 3:
            raise InputError(
                f"{shown(location)} has shape {node.shape}. Give a (row, column, band) array."
            )
        name, axes, facts = (
            "",
            (0, 1, 2),
            {"grid": Grid(node.shape[0], node.shape[1]), "nodata": ()},
        )
    else:
        data = xr.open_zarr(plain_store(location), decode_cf=False, consolidated=False, chunks=None)
        name, axes, facts = label(data, variable, shown(location))  # type: ignore[assignment]
    array: Any = zarr.open_array(plain_store(location), path=name, mode="r")
    # Other writers leave out chunks of pure fill. That is safe only where the fill means no-data.
    fill = array.fill_value
    if KIND in attrs or not (
        fill is not None and (fill != fill or fill in (*facts["nodata"], nodata))
    ):
        array = zarr.open_array(strict, path=name, mode="r")
    described = [location + f"/{name}/{file}" for file in ("zarr.json", ".zarray")]
    files = (location, *(file for file in described if exists(file)))
    return Source("Zarr", ZarrValues(location, array, axes, strict.empty), files=files, **facts)
