"""The start of bundles: the spectra that stand for each material, and trials of them."""

from dataclasses import replace

import numpy as np

from helen_dask.inference.helen import LEAST_NOISE
from helen_dask.inference.parameters import Bundles, Parameters
from helen_dask.inference.starts.clusters import k_means
from helen_dask.inference.starts.first_parameters import (
    FirstSpectra,
    first_parameters,
    plain_amounts,
    scene_peak,
)
from helen_dask.inference.starts.least_squares import mixture_abundances
from helen_dask.inference.starts.pure import least_of_highest, pure_weights
from helen_dask.inference.starts.scene import Scene
from helen_dask.inference.starts.subspace import principal_axes, square_norms
from helen_dask.inference.starts.trials import run_trials
from helen_dask.settings import Settings

MOST_SPECTRA = 256  # the time for a pixel grows with their number
_FROM_SCENE = 8  # spectra of a material that is found blind
_PIXELS_A_SPECTRUM = 10
_REACH = 1.5  # standard deviations, from the mean to each of those spectra
_RAMP = 0.05  # abundance over which a pixel comes to count as one of the highest
_FITTED_PIXELS = 4000


def start_bundles(
    scene: Scene, first: FirstSpectra, settings: Settings, rng: np.random.Generator
) -> Parameters:
    bundles = first.given + _from_scene(scene, first.means, len(first.given))
    spectra, count, peak = np.vstack(bundles), len(bundles), scene_peak(scene, first.means)
    material = np.repeat(np.arange(count), [len(bundle) for bundle in bundles])
    untried = Bundles(spectra / peak, material, 0.0, 0.0, np.zeros((count,) * 3), first.shadows)
    some, held = scene.thinned(_FITTED_PIXELS), replace(settings, hold_start=True)
    amounts = plain_amounts(some, spectra, settings)
    fitted = amounts @ spectra
    if first.shadows:
        fitted = _without_needless_dark(
            some, fitted, spectra[~first.shadows.dark[material]], settings
        )
    parameters = first_parameters(untried, some, first, fitted, peak, held)
    measured = float(((amounts.sum(1) - 1) ** 2).mean()) + LEAST_NOISE
    parameters = replace(parameters, brightness_variance=min(settings.brightness_std**2, measured))
    return replace(
        parameters, prior=run_trials(some.pixels / np.float64(peak), parameters, settings, rng)
    )


def _without_needless_dark(
    scene: Scene, fitted: np.ndarray, others: np.ndarray, settings: Settings
) -> np.ndarray:
    """The fit by the other spectra wherever that is nearly as good, so that shadow is misfit."""
    dry = plain_amounts(scene, others, settings) @ others
    as_good = square_norms(scene.pixels - dry) < 2 * square_norms(scene.pixels - fitted)
    return np.where(as_good[:, None], dry, fitted)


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


def _from_scene(scene: Scene, means: np.ndarray, first: int) -> list[np.ndarray]:
    """The bundles of the materials from `first` on.

    Each has a spectrum either side of its mean, along each main way in which its purest pixels
    differ. Unlike clusters of those pixels, these owe nothing to chance.
    """
    if first == len(means):
        return []
    corners, bundles = means @ scene.to_scores, []
    abundance = mixture_abundances(scene.scores, corners)
    highest = np.clip((abundance - least_of_highest(abundance)) / _RAMP, 0, 1)
    weights = np.maximum(pure_weights(scene.scores, corners), highest)
    for mean, weight in zip(means[first:], weights.T[first:], strict=True):
        count = min(_FROM_SCENE, int(weight.sum()) // _PIXELS_A_SPECTRUM) // 2
        if not count:
            bundles.append(mean[None])
            continue
        variances, axes = principal_axes(scene.only(weight > 0).covariance(weight[weight > 0]))
        steps = _REACH * np.sqrt(variances[:count, None]) * axes[:count] @ scene.to_bands
        bundles.append(mean + np.vstack([steps, -steps]))
    return bundles
