"""How unlike a sample a patch is, so that a rare material can be added to the sample."""

import numpy as np

from helen_dask.inference.starts.screening import typical
from helen_dask.inference.starts.subspace import principal_axes, second_moments, thinned
from helen_dask.inference.types import Arrays, Patches
from helen_dask.kernels.products import energies, project

_AXES = 12


def novelty_model(sample: Patches) -> Arrays:
    """A Gaussian with a few principal axes, and one variance for all other directions."""
    pixels = thinned(sample.pixels[sample.valid], 8000)
    pixels = pixels[typical(pixels)].astype(float)
    variances, axes = principal_axes(second_moments(pixels))
    kept = min(_AXES, len(axes) - 1) or 1
    least = 1e-6 * variances[0] or 1.0
    return {
        "axes": axes[:kept].astype(np.float32),
        "variances": np.maximum(variances[:kept], least),
        "remainder": np.asarray(max(variances[kept:].sum(), least)),
    }


def novelty(patches: Patches, model: Arrays) -> np.ndarray:
    """The distance that a tenth of each patch's pixels exceed; lone outliers do not count."""
    pixels = np.ascontiguousarray(patches.pixels, np.float32).view()
    pixels.flags.writeable = False
    count, size, bands = pixels.shape
    scores = np.empty((count, len(model["axes"]), size), np.float32)
    project(pixels, np.array(model["axes"][None], order="C"), scores)
    energy, unused = np.empty((2, count, size))
    energies(pixels, np.ones(bands), energy, unused)
    squares = np.nan_to_num(scores).astype(float) ** 2
    inside = (squares / model["variances"][:, None]).sum(1)
    distance = inside + np.maximum(energy - squares.sum(1), 0) / model["remainder"]
    rank = size - 1 - min(max(2, size // 10), size - 1)
    return np.partition(distance, rank, axis=1)[:, rank]
