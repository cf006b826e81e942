"""The sample as the starts see it: screened, at a standard level, and in few dimensions."""

from typing import NamedTuple

import numpy as np

from helen_dask.errors import InputError
from helen_dask.inference.starts.screening import typical
from helen_dask.inference.starts.subspace import principal_axes, second_moments, thinned
from helen_dask.inference.types import Patches
from helen_dask.settings import MAX_ENDMEMBERS

_MOST_PIXELS = 60_000
_NOISY = 0.01  # of the level: bands with less noise than this all count the same


class Scene(NamedTuple):
    pixels: np.ndarray  # (pixel, band), divided by `level`
    scores: np.ndarray  # (pixel, axis): on principal axes, after noisy bands are turned down
    patch: np.ndarray  # (pixel,): the patch that each came from
    to_scores: np.ndarray  # (band, axis)
    to_bands: np.ndarray  # (axis, band)
    band_noise: np.ndarray  # (band,): standard deviations
    level: float  # root mean square of the pixels, in the cube's units

    def only(self, keep: np.ndarray) -> "Scene":
        return self._replace(
            pixels=self.pixels[keep], scores=self.scores[keep], patch=self.patch[keep]
        )


def band_noise(moments: np.ndarray, pixels: int) -> np.ndarray:
    """What is left of each band when the others predict it, as HySime estimates noise."""
    bands = len(moments)
    if pixels < 2 * bands or bands < 8:
        return np.zeros(bands)
    left = 1 / np.diag(np.linalg.inv(moments + 1e-10 * np.eye(bands)))
    return np.sqrt(left * pixels / (pixels - bands))


def prepare(sample: Patches, weigh_bands: bool) -> Scene:
    places = thinned(np.argwhere(sample.valid), _MOST_PIXELS)
    pixels = sample.pixels[places[:, 0], places[:, 1]]
    keep = typical(pixels)
    pixels = pixels[keep].astype(float)
    level = float(np.sqrt(np.vdot(pixels, pixels) / pixels.size))
    if level == 0 or pixels.mean() <= 0:
        raise InputError(
            "The cube's values are zero or negative on average, and spectra are not. "
            "Check its scale, offset and no-data value."
        )
    pixels /= level
    moments = second_moments(pixels)
    noise = band_noise(moments, len(pixels))
    usual = max(3 * float(np.median(noise)), _NOISY)
    weights = usual / np.maximum(noise, usual) if weigh_bands else np.ones(len(noise))
    axes = principal_axes(moments * weights * weights[:, None])[1][: MAX_ENDMEMBERS + 8]
    root = np.sqrt(len(noise))  # so that a pixel's scores have a norm of about 1
    to_scores = (axes * weights).T / root
    # By regression, which gives a noisy band its signal back without the noise.
    spread = to_scores.T @ moments @ to_scores
    to_bands = np.linalg.solve(spread + 1e-13 * np.eye(len(spread)), to_scores.T @ moments)
    return Scene(pixels, pixels @ to_scores, places[keep, 0], to_scores, to_bands, noise, level)
