"""How unlike a sample a patch is, so that a rare material can be added to the sample."""

from typing import NamedTuple

import numpy as np

from helen_dask.inference.starts.screening import typical
from helen_dask.inference.starts.subspace import principal_axes, second_moments, thinned
from helen_dask.inference.types import Patches

_AXES = 12
_LARGE_PATCH = 100  # pixels, from which a third of them will do


class Novelty(NamedTuple):
    """A sample's Gaussian: a few principal axes, and one variance for all other directions."""

    axes: np.ndarray  # (axis, band) float32
    variances: np.ndarray  # (axis,)
    remainder: float

    @classmethod
    def against(cls, sample: Patches) -> "Novelty":
        rows = sample.pixels.reshape(-1, sample.pixels.shape[2])
        pixels = rows[thinned(np.flatnonzero(sample.valid), 8000)]
        variances, axes = principal_axes(second_moments(pixels[typical(pixels)].astype(float)))
        kept, least = min(_AXES, len(axes) - 1) or 1, 1e-6 * variances[0] or 1.0
        leading, remainder = np.maximum(variances[:kept], least), max(variances[kept:].sum(), least)
        return cls(axes[:kept].astype(np.float32), leading, remainder)

    def of_patches(self, patches: Patches) -> np.ndarray:
        """The squared distance that a tenth of each patch's pixels exceed, so not a lone one."""
        pixels = patches.pixels[:, :: 3 if patches.valid.shape[1] >= _LARGE_PATCH else 1]
        with np.errstate(over="ignore", invalid="ignore"):  # wild pixels
            squares = np.square(pixels @ self.axes.T, dtype=float)
            beyond = np.fmax(np.vecdot(pixels, pixels) - np.einsum("kpa->kp", squares), 0)
            distance = squares @ (1 / self.variances) + beyond / self.remainder
        size = distance.shape[1]
        rank = size - 1 - min(max(2, size // 10), size - 1)
        return np.partition(distance, rank, axis=1)[:, rank]
