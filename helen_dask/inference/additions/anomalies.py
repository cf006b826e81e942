"""The covariance of the misfit, and the outliers that stand out from it.

Real misfit moves many bands together. Its covariance is kept as a few directions, each one standard
deviation long. A pixel's anomaly score is the root mean square of its residual along them.

Ordinary pixels have a long tail of scores, so that tail is learned too. Beyond a knee, the log of
the squared score is exponential for inliers, and has a far wider Gamma density for outliers. A
pixel that fits well, as water and shadow do, lies below the knee and is never an outlier.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from helen_dask.inference.starts.subspace import principal_axes, square_norms

_DIRECTIONS = 40
_PIXELS_A_DIRECTION = 10
_LEAST_VARIANCE = 1e-8  # of the scene's peak, squared
_KNEE = 1.5  # a squared score; from twice this, a pixel counts ever less towards the covariance
_LEAST_SCALE = 0.3  # of the inliers, or in a scene of white noise slight misfit would be outlying
_WIDER = 1.5  # the outliers' scale less the inliers'
_SHARE = (0.1, 0.2)  # the least and most of the tail that outliers are taken to make up
_FIRST_ROUNDS = 5
_LARGEST = float(np.finfo(np.float32).max)


def _principal_directions(rows: np.ndarray) -> np.ndarray:
    """Of the covariance rowsᵀ rows, each one standard deviation long."""
    _, lengths, axes = np.linalg.svd(rows, full_matrices=False)
    axes *= np.where(axes @ np.cos(np.arange(axes.shape[1]) ** 2) < 0, -1, 1)[:, None]
    return np.maximum(lengths, np.sqrt(_LEAST_VARIANCE))[:, None] * axes


class AnomalySums(NamedTuple):
    scatter: np.ndarray  # (direction, direction): Σ weight · the whitened residual's outer product
    weight: float
    in_tail: float  # ordinary pixels beyond the knee
    excess: float  # their Σ log(score² / knee)
    outliers: float


@dataclass(frozen=True)
class Anomalies:
    directions: np.ndarray  # (direction, band)
    tail_scale: float = 0.5  # the mean of log(score² / knee) of ordinary pixels beyond the knee
    tail_share: float = 0.01  # of the pixels beyond the knee, that are outliers
    rate: float = 0.0  # of all pixels

    @classmethod
    def start(cls, residuals: np.ndarray, materials: int) -> "Anomalies":
        """From the residuals (pixel, band) of a plain fit."""
        pixels, bands = residuals.shape
        count = max(1, min(_DIRECTIONS, bands - materials, pixels // _PIXELS_A_DIRECTION))
        variances, axes = principal_axes(residuals.T @ residuals / pixels)
        found = cls((np.sqrt(np.maximum(variances, _LEAST_VARIANCE))[:, None] * axes)[:count])
        single = residuals.astype(np.float32)
        for _ in range(_FIRST_ROUNDS):
            whitened = single @ found.axes.astype(np.float32)
            found = found.update(found.sums(whitened, np.ones(pixels)), np.inf)
        return found

    def select_bands(self, keep: np.ndarray) -> "Anomalies":
        return replace(self, directions=self.directions[:, keep])

    @cached_property
    def axes(self) -> np.ndarray:
        """(band, direction): a residual times these is whitened, or in standard deviations."""
        return np.linalg.pinv(self.directions, rcond=1e-7)

    def score(self, whitened: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            squares = square_norms(whitened) / whitened.shape[-1]
        return np.sqrt(np.fmin(squares, _LARGEST))

    def probability(self, score: np.ndarray) -> np.ndarray:
        """Of being an outlier."""
        excess, wide = _excess(score), self.tail_scale + _WIDER
        odds = self.tail_share / (1 - self.tail_share) * self.tail_scale / wide**2 * excess
        return odds / (odds + np.exp(excess * (1 / wide - 1 / self.tail_scale)))

    def sums(self, whitened: np.ndarray, inlier: np.ndarray) -> AnomalySums:
        """`inlier` leaves out the pixels that are outliers under the paper's wide density."""
        score = self.score(whitened)
        excess, outlying = _excess(score), self.probability(score)
        root = np.sqrt(inlier) * np.minimum(1, 2 * np.exp(-excess))
        root[root < 1e-6] = 0
        rows = np.where(root[..., None] > 0, whitened, 0) * root.astype(whitened.dtype)[..., None]
        rows, ordinary = rows.reshape(-1, whitened.shape[-1]), inlier * (1 - outlying)
        return AnomalySums(
            scatter=(rows.T @ rows).astype(float),
            weight=(root**2).sum(),
            in_tail=ordinary[excess > 0].sum(),
            excess=(ordinary * excess).sum(),
            outliers=(inlier * outlying).sum(),
        )

    def update(self, sums: AnomalySums, pixels: float) -> "Anomalies":
        if sums.weight < 1:
            return self
        variances, axes = principal_axes(sums.scatter / sums.weight)
        return Anomalies(
            _principal_directions(np.sqrt(variances)[:, None] * axes @ self.directions),
            max(sums.excess / (sums.in_tail + 1), _LEAST_SCALE),
            float(np.clip(sums.outliers / (sums.in_tail + sums.outliers + 1), *_SHARE)),
            sums.outliers / pixels,
        )


def _excess(score: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(score.astype(float) ** 2 / _KNEE, 1))
