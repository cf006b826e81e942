"""Small clusters unlike the rest: rare materials if there is room, else outliers."""

import numpy as np

from helen_dask.inference.starts.clusters import Clusters
from helen_dask.inference.starts.least_squares import fcls
from helen_dask.inference.starts.subspace import square_norms

_DISTINCT = 0.1  # misfit from which a spectrum is no variant of the others
# To take a spare place; and, since else every roof would, to raise an estimated count.
_SPARE_PIXELS, _COUNTED_PIXELS = 8, 50
_SCARCE = 0.1  # of an even share: the pixels in which a corner is the main material
_TIMES_USUAL = 15.0  # the misfit that it then takes


def _misfit(points: np.ndarray, endmembers: np.ndarray) -> np.ndarray:
    """Between an angle and a distance: neither dark, noisy pixels nor bright ones are favoured."""
    residual = points - points @ np.linalg.pinv(endmembers, rcond=1e-6) @ endmembers
    return np.sqrt(square_norms(residual) / np.sqrt(square_norms(points) + 1e-12))


def unexplained(points: np.ndarray, endmembers: np.ndarray) -> np.ndarray:
    return _misfit(points, endmembers) > _DISTINCT


def of_scarce_corners(clusters: Clusters, corners: np.ndarray) -> np.ndarray:
    """The clusters of corners that cover hardly any ground.

    A small bright cloud lies so far out that it would take the place of a common material.
    """
    main = fcls(clusters.centres, corners).argmax(1)
    pixels = np.bincount(main, clusters.sizes, len(corners))
    scarce = pixels < _SCARCE * pixels.mean()
    return scarce[main] & unexplained(clusters.centres, corners[~scarce])


def rare_materials(clusters: Clusters, common: np.ndarray, most: int, spare: bool) -> np.ndarray:
    """Centres of clusters, each of which explains some pixels that `common` cannot.

    The one that explains most comes first. Of those that explain as many, the farthest is purest.
    """
    centres, found, least, distinct = clusters.centres, common, _SPARE_PIXELS, _DISTINCT
    if not spare:
        usual = np.median(_misfit(centres, common)[clusters.label])
        least, distinct = _COUNTED_PIXELS, max(_DISTINCT, _TIMES_USUAL * float(usual))
    while len(found) - len(common) < most:
        before = _misfit(centres, found)
        left = np.flatnonzero(before > distinct)
        mended = [~unexplained(centres[left], np.vstack([found, centres[n]])) for n in left]
        gains = [clusters.sizes[left] @ each for each in mended]
        if max(gains, default=0) < least:
            break
        found = np.vstack([found, centres[left[np.lexsort((before[left], gains))[-1]]]])
    return found[len(common) :]
