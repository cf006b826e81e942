"""Zarr: our own cubes, any group with a 3-D variable, or a bare (row, column, band) array."""

from typing import Any

import numpy as np
import xarray as xr
import zarr

from helen_dask.errors import InputError
from helen_dask.io.cubes.readers.labelled import label
from helen_dask.io.cubes.source import AxesValues, Source
from helen_dask.io.geometry.grid import Grid
from helen_dask.io.locations.paths import exists, shown
from helen_dask.io.stores.strict_zarr import KIND, attributes, plain_store, strict_store


class ZarrValues(AxesValues):
    def __init__(
        self,
        location: str,
        array: Any,
        axes: tuple[int, ...],
        empty: frozenset[tuple[int, ...]] = frozenset(),
    ) -> None:
        super().__init__(location, array.shape, axes, array.chunks)
        self.array, self.empty = array, empty

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        with zarr.config.set({"async.concurrency": 4}):  # each chunk in flight is held twice
            return self.array[index]

    def narrowed(self, rows: slice, columns: slice) -> "ZarrValues | None":
        down, across = (
            range(part.start // size, (part.stop - 1) // size + 1)
            for part, size in zip((rows, columns), self.blocks or (), strict=False)
        )
        return (
            None if all((row, column) in self.empty for row in down for column in across) else self
        )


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
    described = [f"{location}/{name}/{file}" for file in ("zarr.json", ".zarray")]
    files = (location, *(file for file in described if exists(file)))
    return Source("Zarr", ZarrValues(location, array, axes, strict.empty), files=files, **facts)
