"""Results in the formats that other programs read."""

import csv
from collections.abc import Sequence
from pathlib import Path

import dask
import numpy as np
import xarray as xr

from helen_dask.errors import InputError
from helen_dask.io.exports.authorship import refuse_others_files
from helen_dask.io.exports.envi import write_envi, write_library
from helen_dask.io.exports.files import drafted
from helen_dask.io.exports.geotiff import write_geotiff
from helen_dask.io.exports.layers import layers_of
from helen_dask.io.geometry.rotated import for_a_file
from helen_dask.io.locations.paths import PathLike, absolute, shown
from helen_dask.io.locations.text import inert
from helen_dask.io.stores.strict_zarr import as_result

_ENVI = (".img", ".bsq", ".dat", ".hdr")
_ENDINGS = (".tif", ".tiff", *_ENVI, ".nc", ".csv", ".sli")


def export(
    result: xr.Dataset | PathLike,
    output: PathLike,
    *,
    variables: str | Sequence[str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a result in the format that the output's ending names.

    Args:
        result: A result, or its store.
        output: `.tif` (cloud-optimised) or `.img` (ENVI) for maps, `.nc` for everything,
            `.csv` or `.sli` for spectra.
        variables: What to write. By default `abundance` for maps and `endmembers` for spectra.
        overwrite: Replace an earlier export.
    """
    location = absolute(output)
    ending = Path(location).suffix.lower()
    if ending not in _ENDINGS:
        raise InputError(
            f"Cannot tell a format from {shown(location)}. End it in one of {', '.join(_ENDINGS)}."
        )
    spectra = ending in (".csv", ".sli")
    result = as_result(result, "result", *["model"] * spectra)
    names = variables.split(",") if isinstance(variables, str) else list(variables or ())
    base, targets = location[: -len(ending)], [location]
    if ending in (*_ENVI, ".sli"):
        # A library's header keeps its ending, so that it does not collide with an image's.
        targets = [
            f"{base}.img" if ending == ".hdr" else location,
            f"{location if spectra else base}.hdr",
        ]
    if ending != ".csv":
        refuse_others_files(targets)
    with drafted(targets, result.encoding.get("files", ()), overwrite) as paths:
        if spectra:
            (_write_csv if ending == ".csv" else write_library)(_spectra(result, names), *paths)
        elif ending == ".nc":
            _write_netcdf(result, names, *paths)
        else:
            (write_envi if ending in _ENVI else write_geotiff)(
                layers_of(result, names or ["abundance"]), *paths
            )


def _spectra(result: xr.Dataset, names: list[str]) -> xr.DataArray:
    if names not in ([], ["endmembers"], ["endmembers_std"]):
        raise InputError(
            "A file of spectra holds either endmembers or endmembers_std. Export maps as .tif, "
            ".img or .nc."
        )
    return result[(names or ["endmembers"])[0]]


def _write_csv(spectra: xr.DataArray, path: Path) -> None:
    known = "wavelength" in spectra.coords
    axis = spectra.wavelength.values if known else 1 + np.arange(spectra.sizes["band"])
    # With a byte-order mark, without which spreadsheets garble names that are not ASCII.
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(
            [
                "wavelength (nm)" if known else "band",
                *(inert(str(name)) for name in spectra.endmember.values),
            ]
        )
        for row in np.column_stack([axis, spectra.transpose("band", "endmember").values]):
            writer.writerow(f"{value:.8g}" if np.isfinite(value) else "NaN" for value in row)


def _write_netcdf(result: xr.Dataset, names: list[str], path: Path) -> None:
    if unknown := set(names) - set(map(str, result.data_vars)):
        raise InputError(
            f"The result has no {unknown.pop()!r}. "
            f"Choose from: {', '.join(map(str, result.data_vars))}."
        )
    data = for_a_file(result[names] if names else result).copy()
    data.attrs = {
        key: int(value) if isinstance(value, bool) else value for key, value in data.attrs.items()
    }
    for variable in data.variables.values():
        variable.attrs |= {
            key: value for key, value in variable.encoding.items() if key == "grid_mapping"
        }
        variable.encoding = (
            {"zlib": True, "complevel": 1, "chunksizes": variable.data.chunksize}
            if variable.chunks and variable.ndim > 1
            else {}
        )
    with dask.config.set(scheduler="synchronous"):  # the file is on this machine only
        data.to_netcdf(path, engine="h5netcdf")
