"""How many materials there are, by one curve.

Mixing N materials spreads the pixels along N - 1 directions. The curve is the share of the scene's
variance that the other directions hold, with a price on each material. Noise does not count, and
nor does variability, which changes more slowly over the ground than the mixture does.
"""

from typing import Any, NamedTuple

import numpy as np

from helen_dask.inference.starts.scene import Scene
from helen_dask.inference.starts.subspace import principal_axes, second_moments, square_norms
from helen_dask.settings import MAX_ENDMEMBERS

_AXES, _USUAL = 12, 0.95
_SMOOTHER = 1.5  # a direction this many times as smooth as the mixture is variability alone
_ENOUGH = 0.06**2  # a share of the variance that is not worth explaining
_PRICE = 1.28  # a material must lower the unexplained share by this factor


class Count(NamedTuple):
    materials: int
    curve: np.ndarray  # for one material, two, and so on
    axes: np.ndarray  # (axis, score): those along which mixing spreads the pixels most come first

    def notes(self, rare: int) -> dict[str, Any]:
        shown = self.curve[: self.materials + 5]
        reason = f"estimated {self.materials + rare} endmembers"
        reason += f", {rare} of them rare" if rare else ""
        listed = ", ".join(f"{n}: {value:.4f}" for n, value in enumerate(shown, 1))
        return {
            "count_reason": f"{reason}; the lowest score wins ({listed})",
            "count_curve": {
                "counts": list(range(1, len(shown) + 1)),
                "values": shown.round(6).tolist(),
                "chosen": self.materials,
                "measure": "unexplained share of the variance, with a price on each material",
            },
            "count_evidence": {"common_materials": self.materials, "rare_materials": rare},
        }


def _weights(scores: np.ndarray) -> np.ndarray:
    """The farthest pixels are drawn in, so that a few objects do not sway the count."""
    centred = scores - scores.mean(0)
    variances, axes = (part[:_AXES] for part in principal_axes(second_moments(centred)))
    distances = square_norms(centred @ (axes.T / np.sqrt(variances + 1e-6))) + 1e-12
    return np.minimum(1, np.quantile(distances, _USUAL) / distances)


def _smoothness_of_mixing(mean: np.ndarray, overall: np.ndarray, between: np.ndarray) -> float:
    """That of the strongest direction, unless it is rough shading: then of the strongest shape."""
    shapes = np.eye(len(mean)) - np.outer(mean, mean) / (mean @ mean)
    strongest = (principal_axes(moments)[1][0] for moments in (overall, shapes @ overall @ shapes))
    return max(axis @ overall @ axis / max(axis @ between @ axis, 1e-30) for axis in strongest)


def estimate_count(scene: Scene) -> Count:
    noise, weights = scene.noise, _weights(scene.scores)
    overall = scene.covariance(weights) - noise
    between = scene.moments_between_neighbours(weights) - noise
    variances, axes = principal_axes(overall)
    near = np.maximum((axes @ between * axes).sum(1), 0)
    # What each direction would hold if it were as smooth as the mixture.
    alike = near * _smoothness_of_mixing(scene.scores.mean(0), overall, between)
    mixing = np.clip((_SMOOTHER * alike - variances) / (_SMOOTHER - 1), 0, variances)
    shares = np.sort(mixing)[::-1] / max(variances.sum(), 1e-30)
    left = np.cumsum(shares[::-1])[::-1][: min(MAX_ENDMEMBERS, len(scene.place) // 4 + 2)]
    curve = (left + _ENOUGH) * _PRICE ** np.arange(len(left))
    return Count(1 + int(curve.argmin()), curve, axes[np.argsort(-mixing, kind="stable")])
