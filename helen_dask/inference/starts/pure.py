"""Endmembers as the means of typical pure pixels."""

import numpy as np

from helen_dask.inference.starts.least_squares import fcls, nnls
from helen_dask.inference.starts.subspace import square_norms
from helen_dask.inference.starts.vca import vca

# Weights rise from 0 to 1 over these ranges of purity, relative to the material's purest pixels.
_ANCHOR, _BY_SHAPE, _BY_AREA = (0.9, 1.0), (0.78, 0.88), (0.81, 0.91)
_SPARE_AXES = 5


def _shares(amounts: np.ndarray) -> np.ndarray:
    return amounts / (amounts.sum(1, keepdims=True) + 1e-12)


def _ramp(purity: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    top = np.empty(purity.shape[1])
    for n, column in enumerate(purity.T):
        # The 99.5th percentile, but nearer the top for a material too rare to reach down to it.
        rank = min(len(column) // 200, int((column > 0.5).sum()) // 8)
        top[n] = np.partition(column, -1 - rank)[-1 - rank]
    return np.interp(purity / np.maximum(top, 0.5), limits, (0, 1))


def weighted_means(points: np.ndarray, weights: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    totals = weights.sum(0)[:, None]
    return np.where(totals > 0.1, weights.T @ points / np.maximum(totals, 0.1), otherwise)


def pure_weights(points: np.ndarray, endmembers: np.ndarray) -> np.ndarray:
    """How far each pixel counts as pure, for each endmember.

    Purity by shape is blind to shade, but also to a dark material mixed in. So a pixel must be
    pure by area too, unless only its brightness and not its shape says otherwise.
    """
    amounts = nnls(points, endmembers)
    by_shape = _shares(amounts * np.sqrt(square_norms(endmembers)))
    by_area = np.maximum(_shares(amounts), fcls(points, endmembers))
    return _ramp(by_shape, _BY_SHAPE) * _ramp(by_area, _BY_AREA)


def anchored(points: np.ndarray, endmembers: np.ndarray) -> np.ndarray:
    """Move each endmember to the mean of its very purest pixels."""
    for _ in range(8):
        by_shape = _shares(nnls(points, endmembers) * np.sqrt(square_norms(endmembers)))
        endmembers = weighted_means(points, _ramp(by_shape, _ANCHOR), endmembers)
    return endmembers


def typical_pure(points: np.ndarray, endmembers: np.ndarray) -> np.ndarray:
    """From anchors, which are extreme, to the middle of the pure pixels.

    Two steps only. Repeated, a loose threshold lets a material with few pure pixels creep into
    the mixtures; a tight one, repeated or not, selects on noise.
    """
    endmembers = anchored(points, endmembers)
    for _ in range(2):
        endmembers = weighted_means(points, pure_weights(points, endmembers), endmembers)
    return endmembers


def pure(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`points` are scores on principal axes, the strongest first."""
    leading = points[:, : count + _SPARE_AXES]
    vertices = np.zeros((count, points.shape[1]))
    vertices[:, : leading.shape[1]] = vca(leading, count, rng)
    return typical_pure(points, vertices)
