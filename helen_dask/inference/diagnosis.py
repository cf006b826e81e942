"""The ways a fit goes wrong, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from helen_dask.inference.starts.subspace import angles, square_norms
from helen_dask.inference.summary import describe
from helen_dask.inference.types import Arrays
from helen_dask.settings import Settings

_SAME_ANGLE, _SAME_LEVEL = 2.0, 1.25
# An absent material still soaks up noise, but thinly, where a rare one fills some pixels.
_SCARCE = 0.25  # mean abundance, over an even share
_FILLED = 2e-4  # share of pixels that it fills by half; a tenth of the rarest that should be found
_RUN_OFF = 0.2  # spread of a spectrum over the scene's level
_NOISY = 8.0  # times the median band's noise


def diagnose(
    parameters: Arrays,
    sums: Arrays,
    settings: Settings,
    names: Sequence[str],
    band_labels: Sequence[str],
) -> list[str]:
    found = describe(parameters, settings)
    return [
        *_twins(found["endmembers"], names, settings.brightness_std > 0),
        *_unused(sums, parameters["order"], names),
        *_run_off(found, names, settings),
        *_outliers(float(parameters["outlier_rate"])),
        *_noisy_bands(parameters["start_noise"], float(parameters["level"]), band_labels),
    ]


def _twins(spectra: np.ndarray, names: Sequence[str], any_brightness: bool) -> Iterator[str]:
    apart, lengths = angles(spectra, spectra), np.sqrt(square_norms(spectra))
    for i, j in np.argwhere(np.triu(apart < _SAME_ANGLE, 1)):
        if any_brightness or max(lengths[[i, j]]) < _SAME_LEVEL * min(lengths[[i, j]]):
            yield (
                f"Endmembers {names[i]!r} and {names[j]!r} are nearly the same ({apart[i, j]:.1f}° "
                "apart), so their abundances cannot be told apart. Ask for fewer endmembers."
            )


def _unused(sums: Arrays, order: np.ndarray, names: Sequence[str]) -> Iterator[str]:
    shares = sums["amounts"][order] / max(float(sums["amounts"].sum()), 1e-30)
    thin = sums["filled"][order] < _FILLED * sums["pixels"]
    for n in np.flatnonzero(thin & (shares < _SCARCE / len(names))).tolist():
        yield (
            f"Endmember {names[n]!r} is unused: its mean abundance is {shares[n]:.2%}, and it "
            "hardly ever fills a pixel. Leave it out, or ask for fewer endmembers."
        )


def _run_off(found: Arrays, names: Sequence[str], settings: Settings) -> Iterator[str]:
    if settings.hold_start and settings.prior != "uniform":
        return
    spreads = np.sqrt(
        square_norms(found["endmembers_std"]) / (square_norms(found["endmembers"]) + 1e-300)
    )
    far = [f"{names[n]!r} by {spreads[n]:.0%}" for n in np.flatnonzero(spreads > _RUN_OFF).tolist()]
    if far:
        yield (
            f"Local endmembers have run far from their mean ({', '.join(far)}), which is fitting "
            "residuals more than materials. On real scenes use model 'field' with its own prior."
        )


def _outliers(rate: float) -> Iterator[str]:
    if rate > 0.5:
        yield (
            f"Most pixels ({rate:.0%}) are outliers. Ask for more endmembers, check that given "
            "spectra and the cube are of one kind, or mask clouds."
        )


def _noisy_bands(noise: np.ndarray, level: float, labels: Sequence[str]) -> Iterator[str]:
    noisy = (noise > _NOISY * np.median(noise)) & (noise > 0.1 * level)
    if noisy.any() and (noise[noisy] ** 2).sum() > (noise**2).sum() / 2:
        edges = np.flatnonzero(np.diff(noisy, prepend=False, append=False)).reshape(-1, 2)
        runs = [labels[a] if b == a + 1 else f"{labels[a]} to {labels[b - 1]}" for a, b in edges]
        yield (
            f"A few very noisy bands hold most of the noise ({', '.join(runs)}); water vapour "
            "does this. Leave them out with drop_wavelengths (--drop-wavelengths)."
        )
