"""The checks of a job's cube, library and settings that need no pass over the cube."""

from dataclasses import replace
from typing import Any

import numpy as np

from helen_dask.buffers import release_idle
from helen_dask.errors import InputError
from helen_dask.inference.limits import checked_count
from helen_dask.inference.types import KnownSpectra
from helen_dask.io.cubes.series import Series, as_series
from helen_dask.io.libraries import Library, open_library
from helen_dask.io.libraries.resample import covered_bands, covering_spectra
from helen_dask.settings import Settings


def prepare_job(
    data: Any, endmembers: Library | None, options: dict[str, Any]
) -> tuple[Series, Settings, KnownSpectra | None]:
    """Check a job without a pass over the cube.

    Returns the cube's dates, on the bands that the library covers; the settings; and the library
    on those bands.
    """
    settings = Settings.from_options(options)
    series = as_series(data, probe=True)
    release_idle()  # of the blocks that were looked at; the workers read the rest
    if series.rows is not None:
        if options.get("patch_size") not in (None, 1):
            raise InputError(
                "The rows of a table are no neighbours, so they form no patches. "
                "Leave patch_size out."
            )
        settings = replace(settings, patch_size=1)
    if endmembers is not None:
        endmembers = open_library(endmembers, cube=series)
        if not np.array_equal(covered := covered_bands(endmembers, series.first), series.good):
            series = series.with_good_bands(covered)
    return series, settings, known_spectra(series, endmembers, settings)


def known_spectra(
    series: Series, endmembers: Library | None, settings: Settings
) -> KnownSpectra | None:
    """The library on the cube's good bands, once the number of materials has been checked."""
    cube, bands = series.first, int(series.good.sum())
    pixels = cube.sizes["y"] * cube.sizes["x"] * len(series.cubes)
    if endmembers is None:
        checked_count(settings, (), bands, pixels)
        return None
    library = open_library(endmembers, cube=series)
    names = tuple(library.material.values)
    checked_count(settings, names, bands, pixels)
    return KnownSpectra(covering_spectra(library, cube), names)
