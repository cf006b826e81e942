"""The smallest simplex that holds nearly all pixels: SISAL's criterion (Bioucas-Dias, 2009).

Its hinge is rounded, so that a quasi-Newton solver can stand in for the augmented Lagrangian.
"""

import numpy as np
import scipy

from helen_dask.inference.starts.subspace import thinned
from helen_dask.inference.starts.vca import affine_coordinates, vertex_indices

_OUTSIDE = 0.05  # about the share of pixels left outside each face; sets the hinge's weight
_ROUNDING = 0.01  # of the hinge, in abundance
_MOST_PIXELS = 10_000
_STRETCH = 100  # so that the solver's first step, of length 1, does not turn the simplex over


def sisal(pixels: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    points, back = affine_coordinates(thinned(pixels, _MOST_PIXELS), count)
    vertices = points[vertex_indices(points, rng)]
    if count == 1 or abs(np.linalg.det(vertices)) < 1e-6:
        return vertices @ back
    weight = (count - 1) / (_OUTSIDE * len(points))
    columns, total = np.ascontiguousarray(points.T), np.eye(count)[-1]

    def unmixing(free: np.ndarray) -> np.ndarray:
        """Rows that give abundances; they sum to the row that picks the appended 1."""
        rows = free.reshape(count, count)
        return rows + (total - rows.sum(0)) / count

    def cost(free: np.ndarray) -> tuple[float, np.ndarray]:
        rows = unmixing(free)
        depth = _ROUNDING / 2 - rows @ columns
        slope = np.clip(depth / _ROUNDING, 0, 1)
        hinge = np.vdot(slope, depth) - _ROUNDING / 2 * np.vdot(slope, slope)
        gradient = -np.linalg.pinv(rows).T - weight * (slope @ points)
        return weight * hinge - np.linalg.slogdet(rows)[1], (gradient - gradient.mean(0)).ravel()

    def scaled_cost(free: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = cost(free / _STRETCH)
        return value, gradient / _STRETCH

    first = _STRETCH * np.linalg.inv(vertices).T.ravel()
    options = {"maxiter": 500, "ftol": 1e-14, "gtol": 1e-9, "maxcor": 30}
    best = scipy.optimize.minimize(
        scaled_cost, first, jac=True, method="L-BFGS-B", options=options
    ).x
    return np.linalg.inv(unmixing(best / _STRETCH)).T @ back
