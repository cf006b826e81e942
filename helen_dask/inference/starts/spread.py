"""First guesses at how each spectrum varies, and at the noise."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from helen_dask.inference.starts.least_squares import nnls
from helen_dask.inference.starts.pure import pure_weights
from helen_dask.inference.starts.scene import Scene
from helen_dask.inference.starts.subspace import principal_axes

_LEAST = 0.003  # share of the level: a direction of length zero could never be learned
_GUESSED = 0.05


def _smooth_directions(mean: np.ndarray, rank: int) -> np.ndarray:
    """The spectrum itself, then the spectrum times ever faster waves."""
    return mean * np.cos(np.pi * np.outer(np.arange(rank), np.linspace(0, 1, len(mean))))


def _leading(deviations: np.ndarray, number: int, filler: np.ndarray) -> np.ndarray:
    """Principal directions of rows already weighted, one standard deviation long."""
    rows = np.vstack([deviations, _LEAST * filler])
    if len(rows) < rows.shape[1]:  # the smaller of the two products is decomposed
        found = principal_axes(rows @ rows.T)[1][:number] @ rows
    else:
        variances, axes = principal_axes(rows.T @ rows)
        found = (np.sqrt(variances)[:, None] * axes)[:number]
    out = _LEAST * filler
    out[: len(found)] = found
    return out * np.where(out @ np.cos(np.arange(out.shape[1]) ** 2) < 0, -1, 1)[:, None]


def guessed_spread(mean: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Variance (band,) and directions (rank, band) where nothing is known. The level is about 1."""
    return np.full_like(mean, (2 * _GUESSED) ** 2), _GUESSED * _smooth_directions(mean, rank)


def library_spread(spectra: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    mean = spectra.mean(0)
    deviations = (spectra - mean) / np.sqrt(len(spectra) - 1)
    variance = (deviations**2).sum(0) + _LEAST**2 * (mean**2).mean()
    return variance, _leading(deviations, rank, _smooth_directions(mean, rank))


def measured_spreads(
    scene: Scene, means: np.ndarray, rank: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """From how the mean of each material's pure pixels differs between patches.

    The first direction is the spectrum's own scale. The others leave out whatever a mixture of
    the materials could mimic, since that part may be impurity and not variability.
    """
    weights = pure_weights(scene.scores, means @ scene.to_scores)
    mimicked = np.linalg.pinv(means @ scene.to_scores, rcond=1e-6)
    patches = csr_array((np.ones(len(weights)), (scene.patch, np.arange(len(weights)))))
    spreads = []
    for mean, weight in zip(means, weights.T, strict=True):
        totals = patches @ weight
        found = totals > 0.1
        local = (patches @ (scene.scores * weight[:, None]))[found] / totals[found, None]
        trust = totals[found]
        own = mean @ scene.to_scores
        deviations = (local - own) * np.sqrt(trust / trust.sum())[:, None]
        scale = max(float(np.linalg.norm(deviations @ own) / (own @ own + 1e-12)), _LEAST)
        shapes = deviations @ scene.to_bands
        variance = (shapes**2).sum(0) + _LEAST**2 * (mean**2).mean()
        shapes -= deviations @ mimicked @ means
        others: Any = (
            _leading(shapes, rank - 1, _smooth_directions(mean, rank)[1:]) if rank > 1 else []
        )
        spreads.append((variance, np.vstack([scale * mean, *others])[:rank]))
    return spreads


def static_misfit(
    scene: Scene, means: np.ndarray, residuals: np.ndarray
) -> tuple[np.ndarray, float]:
    """The mean squared residual in each band, and one figure for a noise floor.

    The figure ignores the worst bands. It is raised towards that of the worst-fitted material,
    or a scene that is mostly dark water would make outliers of all its land.
    """
    squares = residuals**2
    by_band = squares.mean(0)
    by_pixel = squares @ np.minimum(1, 4 * np.median(by_band) / (by_band + 1e-30)) / len(by_band)
    main = nnls(scene.scores, means @ scene.to_scores).argmax(1)
    counts = np.bincount(main)
    by_material = np.bincount(main, by_pixel)[counts >= 20] / counts[counts >= 20]
    return by_band, float(max(by_pixel.mean(), by_material.max(initial=0) / 2))
