"""Small groups of pixels unlike the rest: rare materials if there is room, else outliers."""

from typing import NamedTuple

import numpy as np

from helen_dask.inference.starts.subspace import (
    principal_axes,
    second_moments,
    square_norms,
    thinned,
)

_AXES = 12
_LEAST_SPREAD = 0.015  # of the scene's level: nothing nearer than ten times this is called distinct
_FAR = 10.0  # standard deviations
_TRIMMED = 0.07  # the largest share of the sample that can be told from the rest
_ALIKE = np.cos(np.radians(8))
_LEAST_PIXELS = 8


class Group(NamedTuple):
    spectrum: np.ndarray  # as scores
    members: np.ndarray  # indices of pixels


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


def groups(scores: np.ndarray, stray: np.ndarray) -> list[Group]:
    """The stray pixels that are alike in shape, largest group first."""
    left, found = np.flatnonzero(stray), list[Group]()
    shapes = scores / (np.sqrt(square_norms(scores))[:, None] + 1e-12)
    centre = scores[~stray].mean(0)
    while len(left) >= _LEAST_PIXELS and len(found) < _AXES:
        alike = shapes[thinned(left, 300)] @ shapes[left].T > _ALIKE
        joined = alike[alike.sum(1).argmax()]
        members, left = left[joined], left[~joined]
        if len(members) < _LEAST_PIXELS:
            break
        # The far half, since the near half holds the mixtures at its edge.
        distance = square_norms(scores[members] - centre)
        found.append(Group(scores[members[distance >= np.median(distance)]].mean(0), members))
    return found
