"""Gross outliers are set aside before a start is sought, since one would become a vertex."""

import numpy as np

from helen_dask.inference.starts.subspace import (
    principal_axes,
    second_moments,
    square_norms,
    thinned,
)

_AXES = 20
_FAR = 5.0  # times the ninth decile


def typical(pixels: np.ndarray) -> np.ndarray:
    """False for pixels far brighter than the rest, or unlike any others."""
    norms = np.sqrt(np.einsum("ij,ij->i", pixels, pixels, dtype=float))
    keep = norms <= _FAR * _FAR * np.quantile(norms, 0.99, method="lower")
    keep &= norms <= 1e3 * np.quantile(norms, 0.75) if np.quantile(norms, 0.75) > 0 else True
    axes = min(_AXES, pixels.shape[1] // 2, int(keep.sum()) // 8)
    if axes < 2:
        return keep
    # Each half is judged by the other's axes, so that no pixel can explain itself.
    index = np.flatnonzero(keep)
    level = norms[index].mean() or 1.0
    misfit = np.zeros(len(pixels))
    for judged, judges in ((index[::2], index[1::2]), (index[1::2], index[::2])):
        moments = second_moments(pixels[thinned(judges, 4000)].astype(float) / level)
        scores = pixels[judged] @ principal_axes(moments)[1][:axes].T.astype(pixels.dtype)
        explained = square_norms(scores.astype(float))
        misfit[judged] = np.sqrt(np.maximum(norms[judged] ** 2 - explained, 0))
    usual = max(float(np.quantile(misfit[index], 0.9)), 2e-3 * level)
    return keep & (misfit <= _FAR * usual)
