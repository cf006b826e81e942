"""Which model suits a scene, from its geometry. The objective is no guide to that."""

import numpy as np
from scipy.spatial import KDTree

from helen_dask.inference.starts.count import directions
from helen_dask.inference.starts.scene import Scene
from helen_dask.inference.starts.sisal import sisal
from helen_dask.inference.starts.subspace import second_moments, thinned
from helen_dask.inference.starts.vca import affine_coordinates

_CLUMPED = 0.1
_UNEVEN, _UNEVEN_IF_THIN = 0.045, 0.1
_THIN, _THICK = 0.002, 0.016  # of the level
_NEGATIVE = 0.01  # share of a spectrum's energy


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


def choose_model(scene: Scene, count: int, rng: np.random.Generator) -> tuple[str, str]:
    if count < 2 or len(scene.scores) < 30 * count:
        return "field", "there are too few pixels or materials to place a simplex around"
    points = thinned(scene.scores[:, : count + 5], 3000)
    clumped = clumping(points, count, rng)
    measure = f"clumping {clumped:.2f}, limit {_CLUMPED}"
    if clumped > _CLUMPED:
        return "field", f"the pixels gather in clumps, as pure ones do ({measure})"
    spread, _, chance = directions(scene)
    thickness = np.sqrt(np.maximum(spread[count - 1 : count + 5] ** 2 - chance**2, 0).sum())
    if thickness > _THICK:
        return "field", (
            "neighbouring pixels differ in ways that no simplex holds, as shade and clutter make "
            f"them ({thickness:.1%} of the level, limit {_THICK:.1%})"
        )
    vertices = sisal(points, count, rng)
    uneven, most = unevenness(points, vertices), _UNEVEN_IF_THIN if thickness < _THIN else _UNEVEN
    if uneven > most:
        return "field", f"the pixels fill their simplex unevenly ({uneven:.3f}, limit {most})"
    spectra = vertices @ scene.to_bands[: points.shape[1]]
    if ((np.minimum(spectra, 0) ** 2).sum(1) > _NEGATIVE * (spectra**2).sum(1)).any():
        return "field", "a simplex around the pixels would need spectra with negative values"
    return "mixed", f"the pixels fill their simplex evenly, so few are pure ({measure})"
