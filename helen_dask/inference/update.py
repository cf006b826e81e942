"""The global half of an iteration: prior, noise and outlier rate, from sums over all patches."""

import numpy as np

from helen_dask.errors import InputError
from helen_dask.inference.anomalies import Anomalies
from helen_dask.inference.priors import PRIORS
from helen_dask.inference.types import Arrays, Step
from helen_dask.settings import Settings

# A rate of 0 or 1 could never be left again.
_LEAST_RATE, _MOST_RATE = 1e-6, 0.99
_LEAST_BRIGHTNESS_STD = 0.03
LEAST_NOISE = 1e-6  # a variance, 60 dB below the peak: single-precision products resolve no less
_ROUNDING = LEAST_NOISE / 5  # by which those products make a band's misfit flicker


def update(parameters: Arrays, sums: Arrays, settings: Settings) -> Step:
    """The objective is that of the sweep which gave `sums`, before this update."""
    kind = PRIORS[settings.prior]
    prior = kind(parameters)
    explained = prior.explained(sums)
    objective = sums["objective"] + prior.fit(explained) - prior.divergence(sums)

    refitted = prior.refit(sums)
    new = parameters | refitted
    rate = 1 - sums["inliers"] / sums["pixels"]
    new["outlier_rate"] = np.asarray(np.clip(rate, _LEAST_RATE, _MOST_RATE))
    if sums["inliers"] >= 1:
        new["misfit"] = np.maximum(_misfit(sums, explained, settings), LEAST_NOISE)
        new["noise_variance"] = np.maximum(new["misfit"], parameters["least_noise"])
        new["brightness_variance"] = _brightness_variance(sums, settings)
    if "misfit_scatter" in sums:
        new |= Anomalies(parameters).refit(sums)

    if not np.isfinite(objective) or not all(np.isfinite(new[name]).all() for name in refitted):
        raise InputError(
            "The fit broke down: its parameters are no longer finite. Ask for fewer endmembers, "
            "or use model 'field'."
        )
    before, after = prior.spectra()[0], kind(new).spectra()[0]
    new["order"] = result_order(after, int(parameters["known_count"]))
    change = _relative_change(before, after)
    if parameters["held_mean"].all():  # then these show whether the patches have settled
        was, step = parameters["misfit"], new["misfit"] - parameters["misfit"]
        misfits = np.sqrt(was), np.sqrt(was + np.where(np.abs(step) > _ROUNDING, step, 0))
        brightness = np.sqrt(new["brightness_variance"]) - np.sqrt(
            parameters["brightness_variance"]
        )
        change = max(_relative_change(*misfits), abs(float(brightness)))
    return Step(new, float(objective / sums["pixels"]), change)


def _relative_change(before: np.ndarray, after: np.ndarray) -> float:
    return float(np.linalg.norm(after - before) / np.linalg.norm(before))


def _misfit(sums: Arrays, explained: np.ndarray, settings: Settings) -> np.ndarray:
    """The expected squared residual of an inlier in each band."""
    if settings.noise != "shared":
        return (sums["energy"] - explained) / sums["inliers"]
    return np.full_like(
        explained, (sums["energy"] - explained.sum()) / sums["inliers"] / len(explained)
    )


def _brightness_variance(sums: Arrays, settings: Settings) -> np.ndarray:
    about_one = (sums["brightness_square"] - 2 * sums["amounts"].sum()) / sums["inliers"] + 1
    return np.asarray(min(max(about_one, _LEAST_BRIGHTNESS_STD**2), settings.brightness_std**2))


def result_order(spectra: np.ndarray, known: int) -> np.ndarray:
    """Known materials as they were given, then the others from brightest to darkest."""
    found = np.argsort(-spectra[known:].mean(1), kind="stable")
    return np.concatenate([np.arange(known), known + found])
