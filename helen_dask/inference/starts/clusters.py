"""The sample as a few dozen typical spectra, and the few of those that mix best into the rest.

The most extreme pixels are freaks of noise and variability. The middle of a cluster is not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from helen_dask.inference.starts.least_squares import distance_to_mixtures
from helen_dask.inference.starts.subspace import square_norms, thinned

_MOST_PIXELS, _JUDGES = 10_000, 4000
_ROUNDS = 8
_FAVOUR_FOR_LARGE = (0, 0.25, 0.5)  # powers of a cluster's size
_CANDIDATES = 20  # for a corner: the clusters that the other corners explain worst


class Clusters(NamedTuple):
    centres: np.ndarray  # (cluster, axis)
    sizes: np.ndarray  # (cluster,): pixels
    label: np.ndarray  # (pixel,): each one's cluster


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return (square_norms(centres) / 2 - points @ centres.T).argmin(1)


def k_means(points: np.ndarray, count: int, rng: np.random.Generator) -> Clusters:
    """At most `count` clusters, seeded as in k-means++, which gives distinct pixels their own."""
    some = thinned(points, _MOST_PIXELS)
    norms, apart, seeds = square_norms(some), np.full(len(some), np.inf), [rng.integers(len(some))]
    for _ in range(count - 1):
        latest = norms + norms[seeds[-1]] - 2 * some @ some[seeds[-1]]
        apart = np.minimum(apart, np.maximum(latest, 0))
        if not apart.sum() > 0:
            break
        seeds.append(rng.choice(len(some), p=apart / apart.sum()))
    centres = some[seeds]
    for rows in (*[some] * _ROUNDS, points):
        _, label, sizes = np.unique(
            _nearest(rows, centres), return_inverse=True, return_counts=True
        )
        centres = csr_array((1 / sizes[label], (label, np.arange(len(rows))))) @ rows
    return Clusters(centres, sizes, label)


def best_corners(
    scores: np.ndarray, clusters: Clusters, count: int, taken: np.ndarray
) -> np.ndarray:
    """The `count` centres whose mixtures, with those `taken`, leave the least misfit in the pixels.

    The misfit is not squared, so that a few odd pixels do not outweigh a common material. The
    search runs on the centres, from a few starts, and the pixels themselves judge its outcomes.
    """
    centres, sizes, _ = clusters

    def misfits(chosen: Sequence[int], points: np.ndarray = centres) -> np.ndarray:
        corners = np.vstack([taken, centres[list(chosen)]])
        if not len(corners):
            return np.sqrt(square_norms(points - sizes @ centres / sizes.sum()))
        return distance_to_mixtures(points, corners)

    outcomes = set()
    for favour in _FAVOUR_FOR_LARGE:
        chosen: list[int] = []
        for _ in range(count):
            chosen.append(int((misfits(chosen) * sizes**favour).argmax()))
        outcomes.add(tuple(sorted(chosen)))
        for _ in range(2 * count):
            oldest, others = chosen[0], chosen[1:]
            tried = np.argsort(-misfits(others))[:_CANDIDATES].tolist()
            options = ([*others, n] for n in (oldest, *tried))
            chosen = min(options, key=lambda option: sizes @ misfits(option))
            outcomes.add(tuple(sorted(chosen)))
    some = thinned(scores, _JUDGES)
    return centres[list(min(sorted(outcomes), key=lambda outcome: misfits(outcome, some).sum()))]
