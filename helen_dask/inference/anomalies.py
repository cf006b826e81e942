"""The covariance of the misfit, and the outliers that stand out from it.

Real misfit moves many bands together. Its covariance is kept as a few directions, each one standard
deviation long. A pixel's anomaly score is the root mean square of its residual along them.

Ordinary pixels have a long tail of scores, so that tail is learned too. Beyond a knee, the log of
the squared score is exponential for inliers, and has a far wider Gamma density for outliers. A
pixel that fits well, as water and shadow do, lies below the knee and is never an outlier.
"""

from functools import cached_property

import numpy as np
from scipy.special import expit

from helen_dask.inference.starts.subspace import principal_axes, square_norms
from helen_dask.inference.types import Arrays

_DIRECTIONS = 40
_PIXELS_A_DIRECTION = 10
_LEAST_VARIANCE = 1e-8  # of the scene's peak, squared
_KNEE = 1.5  # a squared score; from twice this, a pixel counts ever less towards the covariance
_LEAST_SCALE = 0.3  # of the inliers, or in a scene of white noise slight misfit would be outlying
_WIDER = 1.5  # the outliers' scale less the inliers'
_SHARE = (0.1, 0.2)  # the least and most of the tail that outliers are taken to make up
_FIRST_ROUNDS = 5
_LARGEST = float(np.finfo(np.float32).max)


def _directions(rows: np.ndarray, count: int) -> np.ndarray:
    """The leading principal directions of the covariance rowsᵀ rows."""
    _, lengths, axes = np.linalg.svd(rows, full_matrices=False)
    axes *= np.where(axes @ np.cos(np.arange(axes.shape[1]) ** 2) < 0, -1, 1)[:, None]
    return (np.maximum(lengths, np.sqrt(_LEAST_VARIANCE))[:, None] * axes)[:count]


class Anomalies:
    """`scores` are residuals times `axes`, with the directions last."""

    def __init__(self, parameters: Arrays) -> None:
        self.directions = parameters["misfit_directions"]
        self.scale, self.share = parameters["score_tail"].tolist()

    @cached_property
    def axes(self) -> np.ndarray:
        return np.linalg.pinv(self.directions, rcond=1e-7).astype(np.float32, order="C")

    @classmethod
    def first_parameters(cls, residuals: np.ndarray, materials: int) -> Arrays:
        pixels, bands = residuals.shape
        count = max(1, min(_DIRECTIONS, bands - materials, pixels // _PIXELS_A_DIRECTION))
        variances, axes = principal_axes(residuals.T @ residuals / pixels)
        lengths = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
        found = {
            "misfit_directions": (lengths[:, None] * axes)[:count],
            "score_tail": np.array([0.5, 0.01]),
        }
        for _ in range(_FIRST_ROUNDS):
            now = cls(found)
            found = now.refit(now.sums(residuals @ now.axes, np.ones(pixels)))
        return found

    def score(self, scores: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            squares = square_norms(scores) / scores.shape[-1]
        return np.sqrt(np.nan_to_num(squares, nan=_LARGEST, posinf=_LARGEST))

    def _excess(self, score: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(score.astype(float) ** 2 / _KNEE, 1))

    def probability(self, score: np.ndarray) -> np.ndarray:
        excess, wide = self._excess(score), self.scale + _WIDER
        odds = self.share / (1 - self.share) * self.scale / wide**2 * excess
        logit = np.log(odds + 1e-300) + excess * (1 / self.scale - 1 / wide)
        return expit(logit)

    def sums(self, scores: np.ndarray, inlier: np.ndarray) -> Arrays:
        """`inlier` leaves out the pixels that are outliers under the paper's wide density."""
        score = self.score(scores)
        excess, outlying = self._excess(score), self.probability(score)
        root = np.sqrt(inlier) * np.minimum(1, 2 * np.exp(-excess))
        root[root < 1e-6] = 0
        rows = np.where(root[..., None] > 0, scores, 0) * root.astype(scores.dtype)[..., None]
        rows = rows.reshape(-1, scores.shape[-1])
        usual = inlier * (1 - outlying)
        return {
            "misfit_scatter": (rows.T @ rows).astype(float),
            "misfit_weight": np.asarray((root**2).sum()),
            "score_tail": np.array(
                [usual[excess > 0].sum(), (usual * excess).sum(), (inlier * outlying).sum()]
            ),
        }

    def refit(self, sums: Arrays) -> Arrays:
        if sums["misfit_weight"] < 1:
            return {"misfit_directions": self.directions, "score_tail": self.tail}
        variances, axes = principal_axes(sums["misfit_scatter"] / sums["misfit_weight"])
        rows = np.sqrt(variances)[:, None] * axes @ self.directions
        usual, excess, outlying = sums["score_tail"]
        scale = max(excess / (usual + 1), _LEAST_SCALE)
        share = np.clip(outlying / (usual + outlying + 1), *_SHARE)
        return {
            "misfit_directions": _directions(rows, len(rows)),
            "score_tail": np.array([scale, share]),
            "anomaly_rate": np.asarray(outlying / sums.get("pixels", np.inf)),
        }

    @property
    def tail(self) -> np.ndarray:
        return np.array([self.scale, self.share])
