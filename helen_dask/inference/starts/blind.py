"""Endmembers from the sample alone."""

from typing import Any, NamedTuple

import numpy as np

from helen_dask.inference.starts.clusters import best_corners, k_means
from helen_dask.inference.starts.count import estimate_count
from helen_dask.inference.starts.faces import widened
from helen_dask.inference.starts.pure import typical_pure
from helen_dask.inference.starts.rare import rare_materials, stray_pixels, unexplained
from helen_dask.inference.starts.scene import Scene
from helen_dask.inference.starts.sisal import sisal
from helen_dask.inference.starts.vca import vca
from helen_dask.settings import MAX_ENDMEMBERS

_CLUSTERS = 60
_STRAY_WEIGHT = 0.05  # they only settle ties, in favour of the purer cluster


class Census(NamedTuple):
    """The materials to look for, as scores."""

    scene: Scene  # without the strays that they do not explain
    common_scene: Scene  # without any strays
    common: np.ndarray
    rare: np.ndarray
    notes: dict[str, Any]

    @property
    def count(self) -> int:
        return len(self.common) + len(self.rare)


def take_census(scene: Scene, count: int | None, rng: np.random.Generator) -> Census:
    """Rare materials add to an estimated count. Of a given one, they take only what is spare."""
    stray = stray_pixels(scene.scores)
    common_scene = scene.only(~stray) if stray.any() else scene
    estimate = estimate_count(scene)
    clusters = k_means(scene.scores, max(_CLUSTERS, 3 * (count or estimate.count)), rng)
    weights = np.where(stray, _STRAY_WEIGHT, 1)

    def corners(number: int) -> np.ndarray:
        return best_corners(scene.scores, clusters, weights, number)

    common = rare = clusters.centres[:0]
    most = count or min(MAX_ENDMEMBERS, *scene.pixels.shape)
    if stray.any() and estimate.count < most:
        common = corners(estimate.count)
        rare = rare_materials(clusters, stray, common, most - len(common), spare=bool(count))
    wanted = count - len(rare) if count else estimate.count
    if len(common) != wanted:
        common = corners(wanted)
    if stray.any():
        stray[stray] = unexplained(scene.scores[stray], np.vstack([common, rare]))
        scene = scene.only(~stray)
    found = typical_pure(scene.scores, np.vstack([common, rare]))
    notes = {} if count else estimate.notes(len(rare))
    return Census(scene, common_scene, found[:wanted], found[wanted:], notes)


def find_endmembers(census: Census, initialiser: str, rng: np.random.Generator) -> np.ndarray:
    """As scores, with the rare ones last."""
    common = census.common
    if initialiser == "widened":
        common = widened(census.common_scene, common)[0]
    elif initialiser != "pure":
        extremes = {"sisal": sisal, "vca": vca}[initialiser]
        common = extremes(census.common_scene.scores, len(common), rng)
    return np.vstack([common, census.rare])
