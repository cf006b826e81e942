"""The global half of an iteration: prior, noise and outlier rate, from sums over all patches."""

import numpy as np

from helen_dask.inference.priors import PRIORS
from helen_dask.inference.types import Arrays, Step
from helen_dask.settings import Settings

# A rate of 0 or 1 could never be left again.
_LEAST_RATE, _MOST_RATE = 1e-6, 0.99


def update(parameters: Arrays, sums: Arrays, settings: Settings) -> Step:
    """The objective is that of the sweep which gave `sums`, before this update."""
    kind = PRIORS[settings.prior]
    prior = kind(parameters)
    explained = prior.explained(sums)
    objective = sums["objective"] + explained @ prior.noise_precision / 2 - prior.divergence(sums)

    new = parameters | prior.refit(sums)
    rate = 1 - sums["inliers"] / sums["pixels"]
    new["outlier_rate"] = np.asarray(np.clip(rate, _LEAST_RATE, _MOST_RATE))
    if sums["inliers"] >= 1:
        if settings.noise == "band":
            residual = sums["energy"] - explained
        else:
            residual = (sums["energy"] - explained.sum()) / len(explained)
        new["noise_variance"] = np.maximum(residual / sums["inliers"], parameters["least_noise"])
        new["brightness_variance"] = _brightness_variance(parameters, sums)

    before, after = prior.spectra()[0], kind(new).spectra()[0]
    new["order"] = result_order(after, int(parameters["known_count"]))
    change = np.linalg.norm(after - before) / np.linalg.norm(before)
    return Step(new, float(objective / sums["pixels"]), float(change))


def _brightness_variance(parameters: Arrays, sums: Arrays) -> np.ndarray:
    return parameters["brightness_variance"]


def result_order(spectra: np.ndarray, known: int) -> np.ndarray:
    """Known materials as they were given, then the others from brightest to darkest."""
    found = np.argsort(-spectra[known:].mean(1), kind="stable")
    return np.concatenate([np.arange(known), known + found])
