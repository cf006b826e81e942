"""One set of corners from several clusterings, which on real ground find different ones.

Their corners are about equally good, so choosing among them would leave the maps to chance. Their
mean map is steady, and each corner is taken from the pixels that are highest in that map.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from helen_dask.inference.starts.least_squares import mixture_abundances
from helen_dask.inference.starts.pure import least_of_highest
from helen_dask.inference.starts.subspace import square_norms, thinned

_FEW_RUNS, _MANY_RUNS = 4, 16
_SCATTER = (0.05, 0.15)  # of a corner over the runs, against the corners' own: agreed, and open
_PIXELS = 6000


class Consensus(NamedTuple):
    corners: np.ndarray  # (material, axis)
    errors: np.ndarray  # (material,) * 3: where each one is, the moments of the runs' differences


def consensus(
    scores: np.ndarray, first: np.ndarray, more: Callable[[int], list[np.ndarray]]
) -> Consensus:
    """`first` are corners (material, axis), whose order is kept. `more(n)` gives n other sets."""
    points, runs = thinned(scores, _PIXELS), [first]
    for wanted in (_FEW_RUNS, _MANY_RUNS):
        runs += more(wanted - len(runs))
        corners, maps = _aligned(np.array(runs), points)
        mean = corners.mean(0)
        apart = square_norms(mean - mean.mean(0)).mean() + 1e-30
        doubt = np.interp(np.sqrt(square_norms(corners - mean).mean(0) / apart), _SCATTER, (0, 1))
        if doubt.max() < 0.5:
            break
    mean_map = maps.mean(0)
    weights = np.maximum(mean_map - least_of_highest(mean_map), 0) + 1e-12
    highest = weights.T @ points / weights.sum(0)[:, None]
    differences = (maps - mean_map).transpose(1, 0, 2)
    shares = mean_map / (mean_map.sum(0) + 1e-12)
    errors = np.tensordot(shares.T, differences.mT @ differences, 1) / len(runs)
    # A corner that the runs agree on stays, since the highest pixels lie further in.
    return Consensus(mean + doubt[:, None] * (highest - mean), errors)


def _aligned(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The runs' corners and maps, each in the order in which its maps are most like the others'."""
    maps = np.array([mixture_abundances(points, run) for run in corners])
    target = maps[0]
    for _ in range(3):
        for run, own in enumerate(maps):
            lengths = np.sqrt(np.outer(square_norms(target.T), square_norms(own.T))) + 1e-12
            order = scipy.optimize.linear_sum_assignment(target.T @ own / lengths, maximize=True)[1]
            corners[run], maps[run] = corners[run][order], own[:, order]
        target = maps.mean(0)
    return corners, maps
