"""Clumps that are not pure, and the wider simplex that the mixed pixels point to.

A pixel of two materials lies on the faces where the others are absent. If the clumps hold some of
every material, such pixels lie outside the clumps' simplex, and by about that much.
"""

import numpy as np
from scipy.special import ndtri

from helen_dask.inference.starts.least_squares import fcls
from helen_dask.inference.starts.pure import PURE, weighted_means
from helen_dask.inference.starts.scene import Scene

_MIXED = 0.25  # least abundance of a pixel's second material
_LEAST_MIXED = 200
_ON_FACE = 0.1  # the quantile of mixed pixels that marks a face
_CLEAR, _CLEAR_IN_ANY_LIGHT = 0.04, 0.01


def _clumps(points: np.ndarray, endmembers: np.ndarray) -> np.ndarray:
    """By area alone, so that a dark material's clump is as impure as the others'."""
    for _ in range(2):
        weights = np.interp(fcls(points, endmembers), PURE, (0, 1))
        endmembers = weighted_means(points, weights, endmembers)
    return endmembers


def _overshoot(scene: Scene, abundance: np.ndarray, unmixing: np.ndarray) -> np.ndarray:
    """How far pixels lie outside each face, beyond noise, the least first."""
    noise = np.linalg.norm(scene.to_scores @ unmixing * scene.band_noise[:, None], axis=0)
    return np.sort(ndtri(_ON_FACE) * noise - np.quantile(abundance, _ON_FACE, axis=0))


def _impurity(scene: Scene, clumps: np.ndarray) -> float:
    """The abundance of each other material in a clump; 0 where there is no clear sign of any."""
    count = len(clumps)
    mixed = scene.scores[np.sort(fcls(scene.scores, clumps), 1)[:, -2] > _MIXED]
    if len(mixed) < _LEAST_MIXED:
        return 0.0
    centre = clumps.mean(0)
    affine, linear = (np.linalg.pinv(rows, rcond=1e-9) for rows in (clumps - centre, clumps))
    outside = _overshoot(scene, (mixed - centre) @ affine + 1 / count, affine)
    # Spectra that vary in brightness leave the simplex too, but not the cone through it.
    outside_cone = _overshoot(scene, mixed @ linear, linear)
    if outside[1] < _CLEAR or outside_cone[1] < _CLEAR_IN_ANY_LIGHT:  # one face may have no pixels
        return 0.0
    usual = float(np.median([outside, outside_cone], axis=1).mean())
    return usual / (1 + count * usual)


def widened(scene: Scene, endmembers: np.ndarray) -> tuple[np.ndarray, float]:
    """Typical pure pixels, as scores, with the impurity taken out; and that impurity."""
    if len(endmembers) < 3:
        return endmembers, 0.0
    clumps = _clumps(scene.scores, endmembers)
    if not (share := _impurity(scene, clumps)):
        return endmembers, 0.0
    return (clumps - share * clumps.sum(0)) / (1 - share * len(clumps)), share
