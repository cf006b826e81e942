"""Which model suits a scene, from its geometry. The objective is no guide to that."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from helen_dask.inference.starts.count import SMOOTH, Directions, directions
from helen_dask.inference.starts.faces import widened
from helen_dask.inference.starts.pure import pure
from helen_dask.inference.starts.scene import Scene
from helen_dask.inference.starts.sisal import sisal
from helen_dask.inference.starts.subspace import second_moments, thinned
from helen_dask.inference.starts.vca import affine_coordinates

_CLUMPED = 0.1
_UNEVEN, _UNEVEN_IF_THIN = 0.045, 0.1
_THIN, _FAIRLY_THIN, _THICK_IF_SMOOTH, _THICK = 0.002, 0.004, 0.01, 0.016  # of the level
_NEGATIVE = 0.01  # share of a spectrum's energy


class Choice(NamedTuple):
    model: str
    reason: str
    initialiser: Any = None  # where it is not the model's own


def clumping(points: np.ndarray, count: int, rng: np.random.Generator) -> float:
    """How much nearer the pixels lie to each other than flat Dirichlet draws do, as a log."""

    def spacing(rows: np.ndarray) -> float:
        whitened = affine_coordinates(rows, count)[0]
        return float(np.log(KDTree(whitened).query(whitened, 6)[0][:, -1] + 1e-6).mean())

    return spacing(rng.dirichlet(np.ones(count), len(points))) - spacing(points)


def unevenness(points: np.ndarray, vertices: np.ndarray) -> float:
    """How far the pixels are from filling a simplex evenly, by their mean and covariance.

    The divergence between Gaussians with their moments and the flat Dirichlet's, per dimension.
    """
    count = len(vertices)
    offsets = (points - vertices.mean(0)) @ np.linalg.pinv(vertices - vertices.mean(0), rcond=1e-9)
    moments = second_moments(offsets) * count * (count + 1)
    centred = second_moments(offsets - offsets.mean(0)) * count * (count + 1)
    variances = np.maximum(np.linalg.eigvalsh(centred)[1:], 1e-9)
    return float((np.trace(moments) - np.log(variances).sum()) / (count - 1) - 1) / 2


def _negative(scene: Scene, vertices: np.ndarray) -> bool:
    spectra = vertices @ scene.to_bands[: vertices.shape[1]]
    return bool(((np.minimum(spectra, 0) ** 2).sum(1) > _NEGATIVE * (spectra**2).sum(1)).any())


def _thickness(found: Directions, count: int) -> float:
    """How much neighbours differ outside the simplex's span, beyond noise."""
    spread, _, chance = found
    return float(np.sqrt(np.maximum(spread[count - 1 : count + 5] ** 2 - chance**2, 0).sum()))


def _impurity(scene: Scene, count: int) -> float:
    # A generator of its own, so that the start does not depend on whether this was asked.
    typical = pure(scene.scores, count, np.random.default_rng(0))
    vertices, share = widened(scene, typical)
    return 0.0 if _negative(scene, vertices) else share


def choose_model(scene: Scene, count: int, rng: np.random.Generator) -> Choice:
    if count < 2 or len(scene.scores) < 30 * count:
        return Choice("field", "there are too few pixels or materials to place a simplex around")
    points = thinned(scene.scores[:, : count + 5], 3000)
    found = directions(scene)
    clumped, thickness = clumping(points, count, rng), _thickness(found, count)
    measure = f"clumping {clumped:.2f}, limit {_CLUMPED}"
    if clumped > _CLUMPED:
        # In a thick scene, variability alone puts pixels outside the faces.
        if thickness < _FAIRLY_THIN and (share := _impurity(scene, count)):
            reason = f"the pixels gather in clumps that hold {share:.0%} of each other material"
            return Choice("field", f"{reason} ({measure})", "widened")
        return Choice("field", f"the pixels gather in clumps, as pure ones do ({measure})")
    # Where the ground changes slowly, neighbours show less of what no simplex holds.
    thickest = _THICK_IF_SMOOTH if found.smoothness[0] > SMOOTH else _THICK
    if thickness > thickest:
        return Choice(
            "field",
            "neighbouring pixels differ in ways that no simplex holds, as shade and clutter make "
            f"them ({thickness:.1%} of the level, limit {thickest:.1%})",
        )
    vertices = sisal(points, count, rng)
    uneven = unevenness(points, vertices)
    most = np.interp(thickness, (_THIN, _FAIRLY_THIN), (_UNEVEN_IF_THIN, _UNEVEN))
    if uneven > most:
        reason = f"the pixels fill their simplex unevenly ({uneven:.3f}, limit {most:.3f})"
        return Choice("field", reason)
    if thickness >= _THIN and _negative(scene, vertices):  # else noise alone put them there
        return Choice("field", "a simplex around the pixels would need negative spectra")
    return Choice("mixed", f"the pixels fill their simplex evenly, so few are pure ({measure})")
