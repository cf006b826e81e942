"""Abundances for fixed endmembers. Pixels are (pixel, band); endmembers are (endmember, band)."""

import numpy as np

from helen_dask.kernels.non_negative import non_negative_columns


def _solve(gram: np.ndarray, pulls: np.ndarray, size: float) -> np.ndarray:
    out = np.empty(pulls.shape)
    non_negative_columns(gram / size, 1e-9, np.ascontiguousarray(pulls / size), out)
    return out.T


def _products(pixels: np.ndarray, endmembers: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    endmembers = endmembers.astype(float)
    gram = endmembers @ endmembers.T
    return gram, endmembers @ pixels.T, float(np.diag(gram).max()) or 1.0


def nnls(pixels: np.ndarray, endmembers: np.ndarray) -> np.ndarray:
    """Non-negative least squares, which leaves each pixel's brightness free."""
    return _solve(*_products(pixels, endmembers))


def fcls(pixels: np.ndarray, endmembers: np.ndarray) -> np.ndarray:
    """Fully constrained least squares: non-negative, and summing to one."""
    gram, pulls, size = _products(pixels, endmembers)
    amounts = _solve(gram + 1e5 * size, pulls + 1e5 * size, size)
    sums = amounts.sum(1, keepdims=True)
    return np.divide(amounts, sums, out=np.full_like(amounts, 1 / len(gram)), where=sums > 0)
