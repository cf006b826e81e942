"""The sample as the starts see it: screened, at a standard level, and in few dimensions."""

from math import isqrt
from typing import NamedTuple

import numpy as np

from helen_dask.errors import InputError
from helen_dask.inference.starts.artefacts import Artefacts, find_artefacts
from helen_dask.inference.starts.screening import typical
from helen_dask.inference.starts.subspace import principal_axes, second_moments, thinned
from helen_dask.inference.types import Patches
from helen_dask.settings import MAX_ENDMEMBERS

_MOST_PIXELS, _BLOCK = 60_000, 2000
_NOISY = 0.01  # of the level: bands with less noise than this all count the same


class Scene(NamedTuple):
    pixels: np.ndarray  # (pixel, band) float32, divided by `level`
    scores: np.ndarray  # (pixel, axis): on principal axes, after noisy bands are turned down
    place: np.ndarray  # (pixel,), rising: each one's number among the sample's pixels
    side: int  # of a patch
    to_scores: np.ndarray  # (band, axis)
    to_bands: np.ndarray  # (axis, band)
    band_noise: np.ndarray  # (band,): standard deviations
    level: float  # root mean square of the pixels, in the cube's units
    artefacts: Artefacts  # already taken out of the pixels

    @property
    def patch(self) -> np.ndarray:
        return self.place // self.side**2

    @property
    def noise(self) -> np.ndarray:
        """The most covariance that noise alone could show in the scores of so many pixels."""
        edge = (1 + np.sqrt(len(self.band_noise) / len(self.place))) ** 2
        return edge * (self.to_scores.T * self.band_noise**2) @ self.to_scores

    def only(self, keep: np.ndarray) -> "Scene":
        return self._replace(
            pixels=self.pixels[keep], scores=self.scores[keep], place=self.place[keep]
        )

    def thinned(self, most: int) -> "Scene":
        return self.only(thinned(np.arange(len(self.pixels)), most))

    def moments_between_neighbours(self, weights: np.ndarray) -> np.ndarray:
        """Half the mean square difference of the scores; with no neighbours, their covariance."""
        rows, columns = np.divmod(self.place % self.side**2, self.side)
        moments, pairs = 0.0, 0
        for step, along in ((1, columns), (self.side, rows)):
            other = np.searchsorted(self.place, self.place + step).clip(max=len(self.place) - 1)
            found = (along < self.side - 1) & (self.place[other] == self.place + step)
            changes = self.scores[other[found]] - self.scores[found]
            weight = np.minimum(weights[other[found]], weights[found])
            moments, pairs = moments + (changes.T * weight) @ changes, pairs + weight.sum()
        if pairs < weights.sum() / 2:
            return self.covariance(weights)
        return np.asarray(moments) / (2 * pairs)

    def neighbour_correlation(self) -> float:
        """Of the leading scores. It is 0 for a table."""
        leading, weights = self._replace(scores=self.scores[:, :8].copy()), np.ones(len(self.place))
        apart = np.trace(leading.moments_between_neighbours(weights))
        return float(1 - apart / max(np.trace(leading.covariance(weights)), 1e-30))

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        centred = self.scores - weights @ self.scores / weights.sum()
        return (centred.T * weights) @ centred / weights.sum()


def band_noise(moments: np.ndarray, pixels: int) -> np.ndarray:
    """What is left of each band when the others predict it, as HySime estimates noise."""
    bands = len(moments)
    if pixels < 2 * bands or bands < 8:
        return np.zeros(bands)
    left = 1 / np.diag(np.linalg.inv(moments + 1e-10 * np.eye(bands)))
    return np.sqrt(left * pixels / (pixels - bands))


def band_weights(noise: np.ndarray) -> np.ndarray:
    """1 for a usual band and less for a noisy one, from its noise as a share of the level."""
    usual = max(3 * float(np.median(noise)), _NOISY)
    return usual / np.maximum(noise, usual)


def prepare_scene(
    sample: Patches, weigh_bands: bool, wavelength: np.ndarray | None = None
) -> Scene:
    """With wavelengths, the sensor's artefacts are found and taken out."""
    places = thinned(np.flatnonzero(sample.valid), _MOST_PIXELS)
    rows = sample.pixels.reshape(-1, sample.pixels.shape[2])
    places = places[typical(rows[places])]
    pixels = rows[places].astype(np.float32, copy=False)
    # Double precision is for a block at a time, which spares the time that fresh memory takes.
    blocks = np.array_split(pixels, len(pixels) // _BLOCK + 1)
    moments = np.zeros((pixels.shape[1],) * 2)
    for block in blocks:
        moments += len(block) / len(pixels) * second_moments(block.astype(float))
    level = float(np.sqrt(moments.diagonal().mean()))
    if level == 0 or pixels.mean(dtype=float) <= 0:
        raise InputError(
            "The cube's values are zero or negative on average, and spectra are not. "
            "Check its scale, offset and no-data value."
        )
    moments /= level**2
    noise = band_noise(moments, len(pixels))
    artefacts = find_artefacts(moments, noise, wavelength)
    if artefacts.notes:
        moments = artefacts.repair.T @ moments @ artefacts.repair
        noise[artefacts.bridged] = np.median(noise)
    weights = band_weights(noise) if weigh_bands else np.ones(len(noise))
    axes = principal_axes(moments * weights * weights[:, None])[1][: MAX_ENDMEMBERS + 8]
    root = np.sqrt(len(noise))  # so that a pixel's scores have a norm of about 1
    to_scores = (axes * weights).T / root
    # By regression, which gives a noisy band its signal back without the noise.
    spread = to_scores.T @ moments @ to_scores
    to_bands = np.linalg.solve(spread + 1e-13 * np.eye(len(spread)), to_scores.T @ moments)
    side, scores = isqrt(sample.valid.shape[1]), []
    for block in blocks:
        scaled = np.divide(block, level, dtype=float)
        if artefacts.notes:
            scaled -= scaled @ artefacts.probes.T @ artefacts.shifts
        block[:] = scaled
        scores.append(scaled @ to_scores)
    return Scene(
        pixels, np.vstack(scores), places, side, to_scores, to_bands, noise, level, artefacts
    )
