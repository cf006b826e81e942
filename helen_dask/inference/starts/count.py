"""How many materials there are.

Mixing N materials spreads the pixels along N - 1 directions. Variability adds more, which is what
inflates HySime's count, but it changes slowly over the ground, so it mostly drops out of the
differences between neighbours. What is left of it is a tail that falls off gently, and the count
is read from the last cliff before that tail. Where abundances change from each pixel to the next
there is a sharper sign: the directions of variability are the only smooth ones.
"""

from typing import Any, NamedTuple

import numpy as np

from helen_dask.inference.starts.scene import Scene
from helen_dask.inference.starts.subspace import principal_axes, second_moments
from helen_dask.settings import MAX_ENDMEMBERS

_WEAKEST = 0.005  # of the scene's level
_CLIFF = 1.8  # a direction near the weakest needs up to twice this drop after it
_ROUGH, SMOOTH = 1.25, 1.5
_NOISY = 0.001  # of the level; under less noise, weak variability would be counted too


class Directions(NamedTuple):
    spread: np.ndarray  # between neighbours, less noise, the strongest first
    smoothness: np.ndarray  # variance over the scene, over that between neighbours
    chance: float  # the most spread that noise alone would give


def directions(scene: Scene) -> Directions:
    neighbours = scene.patch[1:] == scene.patch[:-1]
    centred = changes = scene.scores - scene.scores.mean(0)
    if neighbours.sum() > len(neighbours) / 2:
        changes = np.diff(scene.scores, axis=0)[neighbours] / np.sqrt(2)
    variances, axes = principal_axes(second_moments(changes))
    noise = ((axes @ scene.to_scores.T * scene.band_noise) ** 2).sum(1)
    if not noise.any():
        noise = np.full_like(variances, np.median(variances) if len(variances) >= 8 else 0)
    edge = (1 + np.sqrt(len(scene.band_noise) / len(changes))) ** 2 - 1
    signal = np.maximum(variances - noise, 1e-12)
    overall = (axes @ second_moments(centred) * axes).sum(1) - noise
    return Directions(np.sqrt(signal), overall / signal, float(np.sqrt(np.median(noise) * edge)))


def _by_smoothness(spread: np.ndarray, smoothness: np.ndarray, chance: float) -> int | None:
    smooth = (smoothness >= SMOOTH) & (spread > chance)
    if smoothness[0] > _ROUGH or not smooth.any():
        return None
    first = int(smooth.argmax())
    # Strong variability can outrank the weakest material.
    outranked = (smoothness < _ROUGH) & (spread > max(_WEAKEST, 2 * chance))
    return first + 1 + int(outranked[first + 1 : first + 2].sum())


def _by_noise(spread: np.ndarray, smoothness: np.ndarray, chance: float) -> int | None:
    """Many materials leave no cliff. If no direction is smooth, all above the noise are theirs."""
    clear = spread > 1.5 * chance
    if chance < _NOISY or clear.all() or not clear.any() or (smoothness[clear] > _ROUGH).any():
        return None
    return int(clear.sum()) + 1


def _by_cliff(spread: np.ndarray, drops: np.ndarray, chance: float) -> int:
    strong = spread >= max(min(_WEAKEST, spread[0] / 4), 1.5 * chance, 1e-4)
    cliffs = np.flatnonzero(strong & (drops >= _CLIFF * np.maximum(1, 2 * _WEAKEST / spread)))
    if len(cliffs):
        return int(cliffs[-1]) + 2
    return int(np.argmax(drops * strong)) + 2 if strong.any() else 1


def estimate_count(scene: Scene) -> tuple[int, dict[str, Any]]:
    spread, smoothness, chance = directions(scene)
    spread, smoothness = (
        np.maximum(spread[:MAX_ENDMEMBERS], max(chance, 1e-5)),
        smoothness[:MAX_ENDMEMBERS],
    )
    drops = spread / np.append(spread[1:], spread[-1])
    if count := _by_smoothness(spread, smoothness, chance):
        sign = "the first smooth direction"
    elif count := _by_noise(spread, smoothness, chance):
        sign = "the last direction above the noise"
    else:
        count, sign = _by_cliff(spread, drops, chance), "the last sharp drop"
    shown = slice(count + 4)
    return count, {
        "method": f"{sign} in the spread of differences between neighbouring pixels",
        "spread_by_direction": spread[shown].round(5).tolist(),
        "drop_after_direction": drops[shown].round(2).tolist(),
        "smoothness_by_direction": smoothness[shown].clip(0, 999).round(2).tolist(),
        "noise_spread": round(chance, 5),
        "common_materials": count,
    }
