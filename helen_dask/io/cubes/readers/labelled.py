"""Finding the cube, its axes and its band information in an xarray Dataset."""

import re
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from helen_dask.errors import InputError
from helen_dask.io.cubes.readers.choice import choose_variable
from helen_dask.io.cubes.swath import lookup_of
from helen_dask.io.geometry.grid import Grid, grid_of
from helen_dask.io.geometry.wavelengths import from_band_names, in_nanometres, not_band_numbers
from helen_dask.io.locations.text import number

_NAMES = (
    ("y", "row", "rows", "line", "lines", "lat", "latitude", "northing", "downtrack"),
    (
        "x",
        "col",
        "cols",
        "column",
        "columns",
        "sample",
        "samples",
        "lon",
        "longitude",
        "easting",
        "crosstrack",
    ),
    ("band", "bands", "wavelength", "wavelengths", "wl", "channel", "channels", "spectral"),
)
_UNNAMED = re.compile(r"(phony_)?dim_\d+")


class Labels(NamedTuple):
    name: str
    axes: tuple[int, ...]  # the places of row, column and band among the variable's dimensions
    facts: dict[str, Any]  # fields of a Source


def _axes(dims: list[str], location: str) -> tuple[int, ...]:
    places = [
        next((i for i, dim in enumerate(dims) if dim.lower() in names), None) for names in _NAMES
    ]
    left = [i for i in range(3) if i not in places]
    if len(left) > 1 and places[2] is None and not all(_UNNAMED.fullmatch(dims[i]) for i in left):
        raise InputError(
            f"In {location}, the dimensions {dims} do not tell which holds the bands. "
            "Rename them to 'y', 'x' and 'band'."
        )
    return tuple(left.pop(0) if place is None else place for place in places)


def _along(data: xr.Dataset, array: xr.DataArray, band: str, *names: str) -> xr.Variable | None:
    for name in names:
        if (
            name in data.variables
            and data[name].dims == (band,)
            and data[name].dtype.kind in "fiub"
        ):
            return data[name].variable.compute()
        stated = np.asarray((data.attrs | array.attrs).get(name, ""))
        if stated.dtype.kind == "U" and not stated.ndim:  # an ENVI list, as GDAL passes it on
            stated = np.array([number(cell) for cell in re.findall(r"[^{},\s]+", str(stated))])
        if stated.dtype.kind in "fiub" and stated.shape == (data.sizes[band],):
            return xr.Variable(band, stated)
    return None


def _factor(array: xr.DataArray, band: str, by_band: str, overall: str, default: float) -> Any:
    """rioxarray states one value for each band where they differ."""
    if by_band not in array.attrs:
        return float(np.ravel(array.attrs.get(overall, default))[0])
    if np.shape(array.attrs[by_band]) != (array.sizes[band],):
        raise InputError(
            f"The attribute {by_band!r} does not have one value for each band. Open the file "
            "with open_cube, or with mask_and_scale=True."
        )
    return np.array(array.attrs[by_band], float)


def label(data: xr.Dataset, variable: str | None, location: str) -> Labels:
    cubes = [
        str(name)
        for name, array in data.data_vars.items()
        if array.ndim == 3 and array.dtype.kind in "fiu"
    ]
    name = choose_variable(cubes, variable, location)
    array = data[name]
    axes = _axes([str(dim) for dim in array.dims], location)
    y, x, band = (str(array.dims[place]) for place in axes)
    centres = _along(data, array, band, "wavelength", "wavelengths", "wl")
    if centres is None and band in data.coords and (band != "band" or not_band_numbers(data[band])):
        centres = _along(data, array, band, band)
    widths, flags = (
        _along(data, array, band, "fwhm"),
        _along(data, array, band, "good_band", "good_wavelengths", "bbl"),
    )
    wavelength = fwhm = None
    if centres is not None:
        unit = str(centres.attrs.get("units", ""))
        wavelength, fwhm = in_nanometres(
            centres.values, None if widths is None else widths.values, unit
        )
    elif (
        isinstance(names := array.attrs.get("long_name"), tuple) and len(names) == data.sizes[band]
    ):
        wavelength = from_band_names(names)
    fills = [
        array.attrs[key] for key in ("_FillValue", "missing_value", "nodata") if key in array.attrs
    ]
    others = [
        str(other) for other, values in data.data_vars.items() if other != name and values.ndim
    ]
    grid: Grid = grid_of(data.drop_vars(others), (y, x))
    facts = {
        "grid": grid,
        "gain": _factor(array, band, "scales", "scale_factor", 1),
        "offset": _factor(array, band, "offsets", "add_offset", 0),
        "nodata": tuple(
            float(fill)
            for value in fills
            for fill in np.ravel(value)
            if fill is not None and fill == fill
        ),
        "wavelength": wavelength,
        "fwhm": fwhm,
        "good": None if flags is None else flags.values != 0,
        "lookup": lookup_of(data),
    }
    return Labels(name, axes, facts)
