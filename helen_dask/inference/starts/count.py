"""How many materials there are.

Mixing N materials spreads the pixels along N - 1 directions. Variability adds more, which is what
inflates HySime's count, but it changes slowly over the ground, so it mostly drops out of the
differences between neighbours. What is left of it is a tail that falls off gently, and the count
is read from the last cliff before that tail.
"""

from typing import Any

import numpy as np

from helen_dask.inference.starts.scene import Scene
from helen_dask.inference.starts.subspace import principal_axes, second_moments
from helen_dask.settings import MAX_ENDMEMBERS

_WEAKEST = 0.005  # of the scene's level
_CLIFF = 1.8  # a direction near the weakest needs up to twice this drop after it


def strengths(scene: Scene) -> tuple[np.ndarray, float]:
    """The spread along each direction, less noise, and the most that noise alone would give."""
    neighbours = scene.patch[1:] == scene.patch[:-1]
    if neighbours.sum() > len(neighbours) / 2:
        changes = np.diff(scene.scores, axis=0)[neighbours] / np.sqrt(2)
    else:
        changes = scene.scores - scene.scores.mean(0)
    variances, axes = principal_axes(second_moments(changes))
    noise = ((axes @ scene.to_scores.T * scene.band_noise) ** 2).sum(1)
    if not noise.any():
        noise = np.full_like(variances, np.median(variances) if len(variances) >= 8 else 0)
    edge = (1 + np.sqrt(len(scene.band_noise) / len(changes))) ** 2 - 1
    chance = float(np.sqrt(np.median(noise) * edge))
    return np.sqrt(np.maximum(variances - noise, 0)), chance


def estimate_count(scene: Scene) -> tuple[int, dict[str, Any]]:
    spread, chance = strengths(scene)
    spread = np.maximum(spread[:MAX_ENDMEMBERS], max(chance, 1e-5))
    drops = spread / np.append(spread[1:], spread[-1])
    strong = spread >= max(min(_WEAKEST, spread[0] / 4), 1.5 * chance, 1e-4)
    cliffs = np.flatnonzero(strong & (drops >= _CLIFF * np.maximum(1, 2 * _WEAKEST / spread)))
    if len(cliffs):
        count = int(cliffs[-1]) + 2
    else:
        count = int(np.argmax(drops * strong)) + 2 if strong.any() else 1
    shown = min(len(spread), count + 4)
    evidence = {
        "method": "the last sharp drop in the spread of differences between neighbouring pixels",
        "spread_by_direction": [round(float(value), 5) for value in spread[:shown]],
        "drop_after_direction": [round(float(value), 2) for value in drops[:shown]],
        "noise_spread": round(chance, 5),
        "common_materials": count,
    }
    return count, evidence
