"""`open_cube`: files as one lazy Dataset."""

import glob
import math
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from helen_dask.errors import HelenWarning, InputError
from helen_dask.io.cubes.lazy import bands_with_data, lazy_origins, lazy_spectra
from helen_dask.io.cubes.masks import masked
from helen_dask.io.cubes.mosaic import mosaic
from helen_dask.io.cubes.readers import read_source
from helen_dask.io.cubes.source import Lookup, Source
from helen_dask.io.cubes.swath import LOOKUP_DIMS
from helen_dask.io.geometry.grid import covering, with_grid
from helen_dask.io.geometry.wavelengths import WATER_VAPOUR, parse_ranges, within
from helen_dask.io.locations.access import StorageOptions, uses_storage_options
from helen_dask.io.locations.fingerprint import fingerprint
from helen_dask.io.locations.paths import (
    PathLike,
    absolute,
    exists,
    is_remote,
    matches,
    shown,
    stamp,
)
from helen_dask.io.stores.strict_zarr import KIND, attributes, open_ours

MOST_BANDS = 4096
_SIDECARS = (".aux.xml", ".ovr", ".sta", ".enp")


@uses_storage_options
def open_cube(
    source: PathLike | Iterable[PathLike],
    *,
    variable: str | None = None,
    scale: float | None = None,
    nodata: float | None = None,
    drop_wavelengths: str | Sequence[Any] | None = None,
    mask: PathLike | Sequence[PathLike] | None = None,
    mask_bands: str | Sequence[str] | None = None,
    bbox: Sequence[float] | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Open an image, or a list or glob of them as a mosaic. Only a few small windows are read.

    Args:
        source: Paths or fsspec URLs. The format is told from the content.
        variable: The cube to take from a file that holds several.
        scale: Multiplies the stored values, in place of the file's own scale and offset.
        nodata: A stored value that means no data, besides any that the file declares.
        drop_wavelengths: Ranges in nm to flag as bad: `"1340-1445,1790-1955"`, or pairs.
        mask: A raster, or an EMIT mask file; pixels where it is not zero are left out.
            Give one for all the images, or one for each.
        mask_bands: The flags of an EMIT mask to use. Cloud and cirrus by default.
        bbox: (west, south, east, north) in the cube's CRS; in pixels if it has no grid.

    Returns:
        `reflectance` (y, x, band) as float32 with no-data as NaN, and `good_band` along `band`.
    """
    locations = expand(source)
    masks = [] if mask is None else expand(mask)
    if len(masks) not in (0, 1, len(locations)):
        raise InputError(
            f"There are {len(masks)} masks for {len(locations)} images. Give one, or one for each."
        )
    for name, value in (("scale", scale), ("nodata", nodata)):
        if isinstance(value, bool) or not isinstance(value, int | float | np.number | None):
            raise InputError(f"{name} is {value!r}; give a number.")
    if scale is not None and not 0 < scale < math.inf:
        raise InputError(f"scale is {scale}; give a positive number that multiplies the values.")
    flags = mask_bands.split(",") if isinstance(mask_bands, str) else mask_bands
    sources = [_with_options(read_source(at, variable, nodata), scale, nodata) for at in locations]
    sources = [_with_band_flags(one, drop_wavelengths) for one in masked(sources, masks, flags)]
    whole = mosaic(sources) if len(sources) > 1 else sources[0]
    _warn_of_water_vapour(whole)
    if bbox is not None:
        whole = _cropped(whole, bbox)
    options = variable, scale, nodata, drop_wavelengths, flags, bbox
    return _dataset(whole, fingerprint([stamp(file) for file in whole.files], options), locations)


def _matches(pattern: str) -> Iterable[str]:
    if is_remote(pattern):
        return matches(pattern)
    # A folder that exists is no part of the pattern, whatever brackets its name has.
    folder = next(parent for parent in Path(pattern).parents if parent.is_dir())
    found = folder.glob(str(Path(pattern).relative_to(folder)))
    return (str(path) for path in found if not path.name.startswith("."))


def expand(source: PathLike | Iterable[PathLike]) -> list[str]:
    """Lists keep their order, and globs are sorted."""
    found: list[str] = []
    for item in [source] if isinstance(source, str | os.PathLike) else source:
        if not isinstance(item, str | os.PathLike):
            raise InputError(
                f"Expected a path or URL, not {type(item).__name__}. Pass arrays straight to unmix."
            )
        location = absolute(item)
        if glob.has_magic(shown(location)) and not exists(location):
            matches = sorted(path for path in _matches(location) if not path.endswith(_SIDECARS))
            if not matches:
                raise InputError(f"Nothing matches {shown(location)}. Check the pattern.")
            found += matches
        else:
            found.append(location)
    if not found:
        raise InputError("The list of files is empty. Give at least one.")
    # A pattern often matches an image and its header, which are one input.
    described = {
        name.lower()
        for f in found
        if not f.lower().endswith(".hdr")
        for name in (f"{f}.hdr", f"{f.rsplit('.', 1)[0]}.hdr")
    }
    return [location for location in dict.fromkeys(found) if location.lower() not in described]


def _with_options(source: Source, scale: float | None, nodata: float | None) -> Source:
    if source.bands > MOST_BANDS or 0 in source.values.shape:
        raise InputError(
            f"{shown(source.files[0])} reads as (rows, columns, bands) = {source.values.shape}; "
            f"a cube has 1 to {MOST_BANDS} bands and some pixels. Check the order of its axes."
        )
    if scale is not None:
        source = replace(source, gain=scale, offset=0.0)
    return source if nodata is None else replace(source, nodata=(*source.nodata, float(nodata)))


def _with_band_flags(source: Source, dropped: str | Sequence[Any] | None) -> Source:
    good = bands_with_data(source.scaled, source.grid[:2], source.good_bands)
    if dropped is not None:
        if source.wavelength is None:
            raise InputError(
                f"{shown(source.files[0])} has no wavelengths, so none can be dropped. "
                "Leave drop_wavelengths out."
            )
        good = good & ~within(source.wavelength, parse_ranges(dropped))
    return (
        source
        if source.good is None and dropped is None and good.all()
        else replace(source, good=good)
    )


def _warn_of_water_vapour(source: Source) -> None:
    cores = [(low + 25, high - 35) for low, high in WATER_VAPOUR]
    if source.wavelength is None or not (wet := within(source.wavelength, cores)).any():
        return
    if source.good is None or (source.format == "PRISMA" and source.good[wet].all()):
        ranges = ",".join(f"{low:.0f}-{high:.0f}" for low, high in WATER_VAPOUR)
        warnings.warn(
            f"{shown(source.files[0])} has bands in the water-vapour windows, and flags none of "
            "them. Unless it was measured in a laboratory, set drop_wavelengths "
            f"(--drop-wavelengths {ranges}).",
            HelenWarning,
            stacklevel=3,
        )


def _cropped(source: Source, bbox: Sequence[float]) -> Source:
    try:
        west, south, east, north = (float(edge) for edge in bbox)
    except (TypeError, ValueError):
        west = south = east = north = 0.0
    if not (west < east and south < north and math.isfinite(west + south + east + north)):
        raise InputError(f"bbox is {bbox!r}; give west, south, east and north, in that order.")
    grid = source.lookup.grid if source.lookup else source.grid
    window = grid.window_over(np.array([west, west, east, east]), np.array([south, north] * 2))
    if window is None or (source.lookup and (source.lookup.rows[window] < 0).all()):
        x, y = grid.outline(None)
        raise InputError(
            f"bbox {tuple(bbox)} misses the cube, which spans ({x.min():.8g}, {y.min():.8g}, "
            f"{x.max():.8g}, {y.max():.8g}). Give it in the cube's own CRS."
        )
    if source.lookup is None:
        return source.cropped(*window)
    rows, columns = source.lookup.rows[window], source.lookup.columns[window]
    part = covering(rows[rows >= 0], columns[rows >= 0])
    moved = (
        np.where(rows >= 0, table - span.start, -1)
        for table, span in zip((rows, columns), part, strict=True)
    )
    return replace(source.cropped(*part), lookup=Lookup(grid.cropped(*window), *moved))


def describe_cube(values: Any, facts: Source | Any) -> xr.Dataset:
    """The Dataset round values of (y, x, band), from a source's grid and band information."""
    good = np.ones(values.shape[2], bool) if facts.good is None else facts.good
    coords: dict[str, Any] = {"good_band": ("band", good)}
    for name in ("wavelength", "fwhm"):
        if getattr(facts, name) is not None:
            coords[name] = ("band", getattr(facts, name), {"units": "nm"})
    cube = with_grid(xr.Dataset({"reflectance": (("y", "x", "band"), values)}, coords), facts.grid)
    if facts.lookup:
        cube["swath_row"], cube["swath_column"] = (
            (LOOKUP_DIMS, table) for table in facts.lookup[1:]
        )
        cube = with_grid(cube, facts.lookup.grid, LOOKUP_DIMS)
    return cube


def _dataset(source: Source, token: str, locations: list[str]) -> xr.Dataset:
    cube = describe_cube(lazy_spectra(source, token), source)
    origins = None
    if source.format == "mosaic":
        attrs = {
            "long_name": "place of the pixel's image in `files`, or -1",
            "files": [shown(f) for f in locations],
        }
        origins = xr.Variable(("y", "x"), lazy_origins(source, token), attrs)
    elif (
        source.format == "Zarr"
        and KIND in attributes(locations[0])
        and "source" in (stored := open_ours(locations[0], "cube"))
    ):
        origins = stored.variables["source"][source.stored_window(*source.grid.whole)]
    if origins is not None:
        cube["source"] = xr.Variable(
            origins.dims, origins.data, origins.attrs, dict(cube.reflectance.encoding)
        )
    cube.encoding = {"files": source.files, "format": source.format}
    return cube
