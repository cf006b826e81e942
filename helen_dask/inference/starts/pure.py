"""Which pixels are nearly pure, and their means."""

import numpy as np

from helen_dask.inference.starts.least_squares import fcls, nnls
from helen_dask.inference.starts.subspace import square_norms

# Weights rise from 0 to 1 over this range of purity, relative to the material's purest pixels.
_PURE = (0.8, 0.9)


def _shares(amounts: np.ndarray) -> np.ndarray:
    return amounts / (amounts.sum(1, keepdims=True) + 1e-12)


def _ramp(purity: np.ndarray) -> np.ndarray:
    top = np.empty(purity.shape[1])
    for n, column in enumerate(purity.T):
        # The 99.5th percentile, but nearer the top for a material too rare to reach down to it.
        rank = min(len(column) // 200, int((column > 0.5).sum()) // 8)
        top[n] = np.partition(column, -1 - rank)[-1 - rank]
    return np.interp(purity / np.maximum(top, 0.5), _PURE, (0, 1))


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
    return _ramp(by_shape) * _ramp(by_area)


def typical_pure(points: np.ndarray, endmembers: np.ndarray) -> np.ndarray:
    """Each endmember moved to the mean of its pure pixels.

    One step only. Repeated, it lets a material with few pure pixels creep into the mixtures.
    """
    return weighted_means(points, pure_weights(points, endmembers), endmembers)
