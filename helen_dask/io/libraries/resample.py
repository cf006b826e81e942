"""A library on another sensor's bands."""

import numpy as np
import xarray as xr

from helen_dask.errors import InputError

_REACH = 25.0  # nm: a band this near a sample, or within two of the library's steps, is covered
_MOST_FILLED = 0.1  # share of the good bands that may lie in a spectrum's gaps


def _span(wavelength: np.ndarray) -> str:
    return f"{np.nanmin(wavelength):.0f} to {np.nanmax(wavelength):.0f} nm"


def _by_position(library: xr.DataArray, good: np.ndarray) -> np.ndarray:
    out = np.full((len(library), len(good)), np.nan)
    if library.sizes["band"] not in (len(good), good.sum()):
        raise InputError(
            f"The library has {library.sizes['band']} bands and the cube {len(good)} ({good.sum()} "
            "good), and one of them has no wavelengths. Give both wavelengths, or the same bands."
        )
    out[:, slice(None) if library.sizes["band"] == len(good) else good] = library.values
    return out


def _resampled(
    known: np.ndarray, values: np.ndarray, centres: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Through Gaussian responses where the library is much finer than a band; else linearly."""
    if len(known) < 2:
        return np.full_like(centres, np.nan)
    step = float(np.median(np.diff(known)))
    out = np.interp(centres, known, values)
    fine = widths > 3 * step
    if fine.any():
        weights = np.exp2(
            -np.minimum((2 * (known - centres[fine, None]) / widths[fine, None]) ** 2, 60)
        )
        out[fine] = np.where(weights.max(1) > 0.1, weights @ values / weights.sum(1), out[fine])
    after = np.searchsorted(known, centres).clip(1, len(known) - 1)
    gap = np.minimum(np.abs(known[after] - centres), np.abs(known[after - 1] - centres))
    return np.where(gap <= max(_REACH, 2 * step), out, np.nan)


def on_bands(
    library: xr.DataArray, bands: xr.Dataset | xr.DataArray, good: np.ndarray
) -> np.ndarray:
    """(spectrum, band), NaN wherever a spectrum has no sample near a band."""
    if "wavelength" not in library.coords or "wavelength" not in bands.coords:
        return _by_position(library, good)
    known, centres = library.wavelength.values, bands.wavelength.values
    if known.shape == centres.shape and np.allclose(known, centres, 0, 0.1, equal_nan=True):
        return library.values.copy()
    spacing = np.nanmedian(np.abs(np.diff(centres))) if len(centres) > 1 else 0
    widths = bands.fwhm.values if "fwhm" in bands.coords else np.full_like(centres, spacing)
    order = np.argsort(known)
    rows = []
    for spectrum in library.values[:, order]:
        there = np.isfinite(spectrum + known[order])
        rows.append(_resampled(known[order][there], spectrum[there], centres, widths))
    return np.array(rows)


def covering_spectra(library: xr.DataArray, cube: xr.Dataset) -> np.ndarray:
    """(spectrum, good band), with small gaps bridged. A library that falls short is refused."""
    good = cube.good_band.values
    spectra = on_bands(library, cube, good)[:, good]
    place = np.arange(good.sum(), dtype=float)
    if "wavelength" in library.coords and "wavelength" in cube.coords:
        place, known = cube.wavelength.values[good], library.wavelength.values
        known = known[np.isfinite(library.values).any(0)] if np.isfinite(spectra).any() else known
        if place.min() < np.nanmin(known) - _REACH or place.max() > np.nanmax(known) + _REACH:
            raise InputError(
                f"The library covers {_span(known)}, but the cube's good bands span "
                f"{_span(place)}. "
                "Use another library, or leave the other bands out with drop_wavelengths."
            )
    order = np.argsort(place)
    for name, spectrum in zip(library["name"].values, spectra, strict=True):
        there = order[np.isfinite(spectrum[order])]
        if len(there) < (1 - _MOST_FILLED) * len(place):
            raise InputError(
                f"The spectrum {name!r} has no values at {len(place) - len(there)} of the cube's "
                f"{len(place)} good bands. Remove it, "
                "or leave those bands out with drop_wavelengths."
            )
        missing = np.isnan(spectrum)
        spectrum[missing] = np.interp(place[missing], place[there], spectrum[there])
    return spectra
