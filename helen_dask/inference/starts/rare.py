"""Small groups of pixels unlike the rest: rare materials if there is room, else outliers."""

import numpy as np

from helen_dask.inference.starts.clusters import Clusters
from helen_dask.inference.starts.least_squares import nnls
from helen_dask.inference.starts.subspace import (
    principal_axes,
    second_moments,
    square_norms,
    thinned,
)

_AXES = 12
_LEAST_SPREAD = 0.015  # of the scene's level: nothing nearer than ten times this is a stray
_FAR = 10.0  # standard deviations
_TRIMMED = 0.07  # the largest share of the sample that can be told from the rest
_DISTINCT = 0.1  # misfit from which a spectrum is no variant of the others
_SPARE_PIXELS, _COUNTED_PIXELS = 8, 50
_TIMES_USUAL = 15.0


def _distances(scores: np.ndarray, core: np.ndarray) -> np.ndarray:
    mean = core.mean(0)
    variances, axes = principal_axes(second_moments(core - mean))
    return np.sqrt(square_norms((scores - mean) @ (axes.T / np.sqrt(variances + _LEAST_SPREAD**2))))


def stray_pixels(scores: np.ndarray) -> np.ndarray:
    """A mask of the pixels far from a Gaussian that was fitted without its own farthest."""
    scores = scores[:, :_AXES]
    if len(scores) < 20 * _AXES:
        return np.zeros(len(scores), bool)
    core = some = thinned(scores, 8000)
    for _ in range(4):
        distances = _distances(some, core)
        core = some[distances <= np.quantile(distances, 1 - _TRIMMED)]
    return _distances(scores, core) > _FAR


def _misfit(points: np.ndarray, endmembers: np.ndarray) -> np.ndarray:
    """Between an angle and a distance: neither dark, noisy pixels nor bright ones are favoured."""
    residual = points - nnls(points, endmembers) @ endmembers
    return np.sqrt(square_norms(residual) / np.sqrt(square_norms(points) + 1e-12))


def unexplained(points: np.ndarray, endmembers: np.ndarray) -> np.ndarray:
    return _misfit(points, endmembers) > _DISTINCT


def rare_materials(
    clusters: Clusters, stray: np.ndarray, common: np.ndarray, most: int, spare: bool
) -> np.ndarray:
    """Clusters of strays, each of which explains some pixels that `common` cannot.

    To raise an estimated count takes more than to fill a `spare` place, or every roof would.
    The one that explains most comes first. Of those that explain as many, the farthest is purest.
    """
    centres, found = clusters.centres, common
    strays = np.bincount(clusters.label, stray)
    least, distinct = _SPARE_PIXELS, _DISTINCT
    if not spare:
        usual = np.average(_misfit(centres, common), weights=clusters.sizes - strays)
        least, distinct = _COUNTED_PIXELS, max(_DISTINCT, _TIMES_USUAL * float(usual))
    while len(found) - len(common) < most:
        before = _misfit(centres, found)
        left = np.flatnonzero((before > distinct) & (strays > clusters.sizes / 2))
        mended = [~unexplained(centres[left], np.vstack([found, centres[n]])) for n in left]
        gains = [strays[left] @ each for each in mended]
        if max(gains, default=0) < least:
            break
        found = np.vstack([found, centres[left[np.lexsort((before[left], gains))[-1]]]])
    return found[len(common) :]
