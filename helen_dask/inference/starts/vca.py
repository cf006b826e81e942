"""Vertex component analysis (Nascimento and Bioucas-Dias, 2005)."""

import numpy as np

from helen_dask.inference.starts.subspace import principal_axes, second_moments

_RUNS = 20


def affine_coordinates(pixels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Pixels as whitened coordinates in their best affine span, with a 1 appended.

    Also the matrix that takes such coordinates back to spectra.
    """
    mean = pixels.mean(0, float)
    centred = pixels - mean
    variances, axes = principal_axes(second_moments(centred))
    spread = np.sqrt(variances[: count - 1] + 1e-12 * (variances[0] + mean @ mean))
    scores = centred @ axes[: count - 1].T / spread
    back = np.vstack([axes[: count - 1] * spread[:, None], mean])
    return np.column_stack([scores, np.ones(len(pixels))]), back


def vertex_indices(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The largest simplex of several runs. Each vertex is the extreme along a new direction."""
    count = points.shape[1]
    runs = []
    for _ in range(_RUNS):
        chosen: list[int] = []
        for _ in range(count):
            direction = rng.standard_normal((count,))
            found = points[chosen] if chosen else np.eye(count)[-1:]
            if count > 1:
                direction -= np.linalg.pinv(found) @ (found @ direction)
            chosen.append(int(np.abs(points @ direction).argmax()))
        runs.append(sorted(chosen))
    return np.array(max(runs, key=lambda chosen: abs(np.linalg.det(points[chosen]))))


def vca(pixels: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    points, back = affine_coordinates(pixels, count)
    return points[vertex_indices(points, rng)] @ back
