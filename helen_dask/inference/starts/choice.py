"""Which model suits a scene, from its geometry. The objective is no guide to that."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from helen_dask.inference.starts.faces import widened
from helen_dask.inference.starts.scene import Scene
from helen_dask.inference.starts.subspace import principal_axes, thinned
from helen_dask.inference.starts.vca import affine_coordinates

_CLUTTERED = 1.5  # times the noise
_FAINT = 1e-3  # of the level: clutter that is no danger to a simplex, however low the noise
_CLUMPED = 0.1
_EVENLY_LIT = 0.05  # from about here, a model without brightness does worse than one with it
# Smoothness is the variance over the scene, over that between neighbours.
_UNRELATED, _IN_FIELDS = 2.0, 22.0
_PIXELS_A_MATERIAL = 30


class Choice(NamedTuple):
    model: str
    reason: str
    initialiser: Any = None  # where it is not the model's own


def clumping(points: np.ndarray, count: int, rng: np.random.Generator) -> float:
    """How much nearer the pixels lie to each other than flat Dirichlet draws do, as a log."""

    def spacing(rows: np.ndarray) -> float:
        whitened = affine_coordinates(rows, count)[0]
        return float(
            np.log(scipy.spatial.KDTree(whitened).query(whitened, 6)[0][:, -1] + 1e-6).mean()
        )

    return spacing(rng.dirichlet(np.ones(count), len(points))) - spacing(points)


def shading(scene: Scene, count: int, overall: np.ndarray, between: np.ndarray) -> float:
    """The spread of brightness from pixel to pixel, from the scene's and the neighbours' moments.

    Mixtures lie in a plane, and brightness moves them off it. So does variability, but neighbours
    share a third or more of that.
    """
    mean, plane = scene.scores.mean(0), principal_axes(between)[1][: count - 1]
    across = mean - plane.T @ plane @ mean
    spread = across @ (between - 2 * (overall - between) - scene.noise) @ across
    return float(np.sqrt(max(spread, 0)) / max(across @ mean, 1e-30))


def _for_real_ground(smoothness: float) -> Choice:
    measure = f"smoothness {smoothness:.1f}, limit {_IN_FIELDS:g}"
    if smoothness < _IN_FIELDS:
        return Choice("bundles", f"the ground changes from pixel to pixel ({measure})")
    return Choice("field", f"the ground lies in fields of many pixels ({measure})")


def choose_model(scene: Scene, typical: np.ndarray, rng: np.random.Generator) -> Choice:
    """`typical` are the scores of the materials' typical pure pixels."""
    count = len(typical)
    if count < 2 or len(scene.scores) < _PIXELS_A_MATERIAL * count:
        return Choice("field", "there are too few pixels or materials to place a simplex around")
    weights, noise = np.ones(len(scene.scores)), np.sqrt(np.median(np.diag(scene.noise)))
    moments = scene.covariance(weights), scene.moments_between_neighbours(weights)
    overall, near = (np.sqrt(principal_axes(each)[0]) for each in moments)
    smoothness = (overall**2).sum() / max((near**2).sum(), 1e-30)
    # Variability that whole patches share adds up to three directions to the simplex's own. Real
    # ground adds dozens.
    beyond = min(count + 2, len(near) - 1)
    clean = near[beyond] <= max(_CLUTTERED * noise, _FAINT)
    if clean and smoothness < _UNRELATED and shading(scene, count, *moments) < _EVENLY_LIT:
        clumped = clumping(thinned(scene.scores[:, : count + 5], 3000), count, rng)
        if clumped <= _CLUMPED:
            measure = f"clumping {clumped:.2f}, limit {_CLUMPED}"
            return Choice("mixed", f"the pixels are mixed evenly, so few are pure ({measure})")
    if overall[beyond] > _CLUTTERED * noise:
        return _for_real_ground(smoothness)
    corners, share = widened(scene, typical)
    if share and (corners @ scene.to_bands).mean(1).min() > 0:
        reason = f"the purest pixels hold {share:.0%} of each other material, by their clumping"
        return Choice("field", reason, "widened")
    return Choice("field", "the pixels hold little but mixtures and noise, and show clumping")
