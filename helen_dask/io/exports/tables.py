"""CSV: spectra in columns, or what was found for each row of a table of spectra."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from helen_dask.errors import InputError
from helen_dask.io.exports.names import dates_of, stacked
from helen_dask.io.locations.text import inert
from helen_dask.schema import SPECTRA


def rows_of(array: xr.DataArray) -> str | None:
    """The dimension, such as `sample`, that a variable has in place of a map."""
    dims = [str(dim) for dim in array.dims if dim not in (*SPECTRA, "pair")]
    return dims[0] if len(dims) == 1 else None


def _write(path: Path, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    # With a byte-order mark, without which spreadsheets garble names that are not ASCII.
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(map(inert, headings))
        writer.writerows(rows)


def _numbers(values: np.ndarray) -> list[str]:
    return [f"{value:.8g}" if np.isfinite(value) else "NaN" for value in values]


def write_spectra(spectra: xr.DataArray, path: Path) -> None:
    known = "wavelength" in spectra.coords
    axis = spectra.wavelength.values if known else 1 + np.arange(spectra.sizes["band"])
    table = np.column_stack([axis, spectra.transpose("band", "endmember").values])
    headings = ["wavelength (nm)" if known else "band", *map(str, spectra.endmember.values)]
    _write(path, headings, map(_numbers, table))


def labels_along(data: xr.Dataset, rows: str) -> dict[str, list[str]]:
    """The coordinates of the rows as text, or else their numbers."""
    levels = getattr(data.indexes.get(rows), "nlevels", 1)
    names = [str(name) for name, coord in data.coords.items() if coord.dims == (rows,)]
    names = sorted(set(names) - ({rows} if levels > 1 else set()), key=lambda n: (n != rows, n))
    labels = {}
    for name in names or [rows]:
        values = data[name].values
        if values.dtype.kind == "M":
            labels[name] = dates_of(xr.Dataset(coords={"time": values}))
        else:
            labels[name] = [str(value) for value in values]
    return labels


def write_rows(data: xr.Dataset, variables: Sequence[str], rows: str, path: Path) -> None:
    for name in variables:
        if rows_of(data[name]) != rows:
            raise InputError(
                f"{name!r} does not have a value for each {rows}. Export it to a file by itself."
            )
    values, names = stacked(data, variables, [rows])
    labels = labels_along(data, rows)
    columns = [
        cells if data[name].dtype.kind in "fiu" else list(map(inert, cells))
        for name, cells in labels.items()
    ]
    lines = zip(*columns, values.compute().T, strict=True)
    _write(path, [*labels, *names], ([*own, *_numbers(numbers)] for *own, numbers in lines))
