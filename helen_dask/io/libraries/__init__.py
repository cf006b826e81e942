"""Spectral libraries, from files or from arrays."""

import os

import numpy as np
import xarray as xr

from helen_dask.errors import InputError
from helen_dask.io.cubes.readers.envi_header import Header, data_beside, header_beside
from helen_dask.io.geometry.wavelengths import in_nanometres, not_band_numbers
from helen_dask.io.libraries.binary import read_envi_library, read_matlab_library
from helen_dask.io.libraries.spectra import Spectra, numbered
from helen_dask.io.libraries.table import read_table
from helen_dask.io.locations.paths import PathLike, absolute, read_bytes, shown
from helen_dask.io.locations.text import read_text
from helen_dask.io.stores.strict_zarr import is_zarr, open_ours

MOST_TEXT_BYTES = 256 << 20


def open_library(
    source: PathLike | xr.DataArray, *, class_column: str | None = None
) -> xr.DataArray:
    """Read spectra from CSV, an ENVI .sli or ASCII plot file, MATLAB, a result or an array.

    Args:
        source: A path or URL, or a DataArray with a `band` or `wavelength` dimension.
        class_column: The column that says which spectra are one material. By default one headed
            class, material, category or level_1; `"name"` takes the spectra's own names.

    Returns:
        Values (spectrum, band), NaN where missing, with `name` and `material` along `spectrum`,
        and `wavelength` in nm where it is known.
    """
    if not isinstance(source, str | os.PathLike | xr.DataArray):
        raise InputError(
            "Give spectra as a file, or as a DataArray with dimensions ('endmember', 'band')."
        )
    found = (
        _from_array(source) if isinstance(source, xr.DataArray) else _from_file(absolute(source))
    )
    values = np.array(found.values, float)
    if not values.size:
        raise InputError("The library holds no spectra. Check the file.")
    if (
        found.wavelength is not None
        and (np.isnan(found.wavelength) & np.isfinite(values).all(0)).any()
        and not isinstance(source, xr.DataArray)
    ):
        raise InputError("The library has values at a band with no wavelength. Fill it in.")
    values[~(np.abs(values) < 1e30) | (values == -9999)] = np.nan
    if len(values) > 1 and not isinstance(source, xr.DataArray):
        values[:, (values == 0).all(0)] = np.nan  # how some libraries blank out bands
    coords = {
        "name": ("spectrum", np.array(found.names, object)),
        "material": ("spectrum", np.array(found.materials(class_column), object)),
    }
    library = xr.DataArray(values, coords, ("spectrum", "band"))
    if found.wavelength is None:
        return library
    return library.assign_coords(wavelength=("band", found.wavelength, {"units": "nm"}))


def _from_file(location: str) -> Spectra:
    if is_zarr(location):
        return _from_array(open_ours(location, "result", "model").endmembers)
    if location.lower().endswith(".hdr"):
        return read_envi_library(data_beside(location), Header.read(location))
    if read_bytes(location, 10) == b"MATLAB 5.0":
        return read_matlab_library(location)
    if not location.lower().endswith((".csv", ".txt", ".tsv")) and (
        header := header_beside(location)
    ):
        return read_envi_library(location, Header.read(header))
    return read_table(read_text(location, MOST_TEXT_BYTES), shown(location))


def _from_array(array: xr.DataArray) -> Spectra:
    band = next((dim for dim in ("band", "wavelength", "bands") if dim in array.dims), None)
    if band is None or array.ndim > 2:
        raise InputError(
            f"The spectra have dimensions {array.dims}. Give ('endmember', 'band'), "
            "in either order."
        )
    rows = np.atleast_2d(array.transpose(..., band).values)
    along = [str(dim) for dim in array.dims if dim != band]
    labels = {
        str(key): [str(item) for item in np.atleast_1d(coord.values)]
        for key, coord in array.coords.items()
        if list(coord.dims) == along and (along or coord.dtype.kind in "OU")
    }
    keys = [key for key in ("name", *along, "endmember") if key in labels]
    unnamed = [str(array.name)] if array.name and not along else numbered(len(rows))
    centres = array.coords.get("wavelength")
    if centres is None and band in array.coords and not_band_numbers(array[band]):
        centres = array[band]
    wavelength = (
        None
        if centres is None
        else in_nanometres(centres.values, None, centres.attrs.get("units", ""))[0]
    )
    return Spectra(rows, labels[keys[0]] if keys else unnamed, wavelength, labels)
