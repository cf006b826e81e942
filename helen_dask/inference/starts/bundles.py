"""The spectra that stand for each material under the bundles prior."""

import numpy as np

from helen_dask.inference.starts.clusters import k_means
from helen_dask.inference.starts.pure import pure_weights
from helen_dask.inference.starts.scene import Scene
from helen_dask.inference.starts.subspace import square_norms

MOST_SPECTRA = 256  # the time for a pixel grows with their number
_FROM_SCENE = 8  # spectra of a material that is found blind
_PIXELS_A_SPECTRUM = 10


def thinned_bundles(bundles: list[np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
    """The largest bundles, cut to one spectrum from each of their clusters."""
    sizes = np.array([len(bundle) for bundle in bundles])
    most = sizes.max()
    while np.minimum(sizes, most).sum() > MOST_SPECTRA:
        most -= 1
    return [bundle if len(bundle) <= most else _medoids(bundle, most, rng) for bundle in bundles]


def _medoids(spectra: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    clusters = k_means(spectra, count, rng)
    order = np.argsort(square_norms(spectra - clusters.centres[clusters.label]), kind="stable")
    return spectra[np.sort(order[np.unique(clusters.label[order], return_index=True)[1]])]


def bundles_from_scene(
    scene: Scene, means: np.ndarray, first: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """For the materials from `first` on, the clusters of their pure pixels."""
    bundles = []
    weights = pure_weights(scene.scores, means @ scene.to_scores)
    for mean, weight in zip(means[first:], weights.T[first:], strict=True):
        pure = scene.scores[weight > 0]
        count = min(_FROM_SCENE, len(pure) // _PIXELS_A_SPECTRUM)
        variants = k_means(pure, count, rng).centres if count > 1 else scene.scores[:1]
        bundles.append(mean + (variants - variants.mean(0)) @ scene.to_bands)
    return bundles
