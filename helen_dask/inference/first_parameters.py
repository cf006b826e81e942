"""The global parameters that the first sweep runs with."""

import numpy as np

from helen_dask.inference.anomalies import Anomalies
from helen_dask.inference.priors import PRIORS
from helen_dask.inference.priors.base import Guess
from helen_dask.inference.starts.least_squares import fcls, nnls
from helen_dask.inference.starts.pure import typical_pure
from helen_dask.inference.starts.scene import Scene
from helen_dask.inference.starts.spread import (
    guessed_spread,
    library_spread,
    measured_spreads,
    static_misfit,
)
from helen_dask.inference.starts.subspace import square_norms, thinned
from helen_dask.inference.starts.trials import from_trials
from helen_dask.inference.types import Arrays
from helen_dask.inference.update import LEAST_NOISE, result_order
from helen_dask.settings import FROM_PURE_PIXELS, Settings

_HEADROOM = 1.1  # keeps spectra inside the Beta prior's support
_FIRST_OUTLIER_RATE = 0.01
_RARE_SPREAD = 0.05  # of the usual guess


def first_parameters(
    scene: Scene,
    means: np.ndarray,
    given: list[np.ndarray],
    known_count: int,
    rare: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
) -> Arrays:
    """`means` and `given`, the spectra of the first few materials, are in the scene's units.

    Materials marked `rare` are held: a prior that expects them everywhere would drag them inwards.
    """
    peak = _HEADROOM * max(means.max(), np.quantile(scene.pixels.max(1), 0.999))
    levels = square_norms(means) / means.shape[1]
    most_variance = np.maximum(settings.variability_bound**2 * levels, 1e-30)
    most_variance = np.where(settings.variability_bound, most_variance, np.inf)
    variance, directions = _spreads(scene, means, given, most_variance, settings)
    guessed = settings.initialiser not in FROM_PURE_PIXELS
    shrink = np.where(rare & guessed, _RARE_SPREAD, 1)[:, None] / peak
    bundles = tuple(spectra / peak for spectra in given)
    own = PRIORS[settings.prior].first_parameters(
        Guess(means / peak, variance * shrink**2, directions * shrink[..., None], bundles)
    )
    means = means.clip(*np.multiply(PRIORS[settings.prior].support, peak))  # as the sweep sees them

    with_bundles = settings.prior == "bundles"
    some = scene.only(thinned(np.arange(len(scene.pixels)), 4000 if with_bundles else 10_000))
    spectra = np.vstack(given) if with_bundles else means
    unmix = nnls if settings.brightness_std else fcls
    amounts = unmix(some.scores, spectra @ scene.to_scores)
    residuals = (some.pixels - amounts @ spectra) / peak
    misfit, overall = static_misfit(some, means, residuals)
    if settings.noise == "shared":
        misfit = np.full_like(misfit, misfit.mean())
    misfit = np.maximum(misfit, LEAST_NOISE)
    least_noise = max(settings.noise_floor**2 * overall, LEAST_NOISE)

    fixed = (np.arange(len(means)) < known_count) & settings.fix_endmembers
    with_spread = np.zeros(len(means), bool)
    with_spread[: len(given)] = [len(spectra) > 1 for spectra in given]
    held = rare | settings.hold_start | with_bundles
    parameters = own | {
        "scale": np.asarray(peak * scene.level),
        "level": np.asarray(
            np.sqrt(np.median(square_norms(some.pixels)) / len(misfit)) * scene.level
        ),
        "start_noise": scene.band_noise * scene.level,
        "misfit": misfit,
        "least_noise": np.full_like(misfit, least_noise),
        "noise_variance": np.maximum(misfit, least_noise),
        "outlier_rate": np.asarray(_FIRST_OUTLIER_RATE),
        "brightness_variance": np.asarray(settings.brightness_std**2),
        "most_variance": most_variance / peak**2,
        "held_mean": fixed | held,
        "held_spread": (fixed & with_spread) | held,
        "known_count": np.asarray(known_count),
        "order": result_order(means, known_count),
    }
    parameters |= Anomalies.first_parameters(residuals, len(means))
    probes, shifts, _, told = scene.artefacts
    if told:
        parameters |= {"probes": probes, "shifts": shifts, "start_means": means}
    if with_bundles:
        parameters["correlated"] = np.asarray(settings.noise == "correlated")
        parameters["brightness_variance"] = np.asarray(
            min(settings.brightness_std**2, ((amounts.sum(1) - 1) ** 2).mean() + LEAST_NOISE)
        )
        parameters |= from_trials(some.pixels / peak, parameters, settings, rng)
    return parameters


def _spreads(
    scene: Scene, means: np.ndarray, given: list[np.ndarray], most: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    rank = PRIORS[settings.prior].directions(settings)
    if settings.initialiser not in FROM_PURE_PIXELS or settings.prior == "bundles":
        spreads = [guessed_spread(mean, rank) for mean in means]
    elif settings.initialiser == "pure":
        spreads = measured_spreads(scene, means, rank)
    else:  # the means lie beyond the pixels that show the spread
        clumps = typical_pure(scene.scores, means @ scene.to_scores) @ scene.to_bands
        spreads = measured_spreads(scene, clumps, rank)
    for n, spectra in enumerate(given):
        if len(spectra) > 1:
            spreads[n] = library_spread(spectra, rank)
    variance, directions = (np.array(part) for part in zip(*spreads, strict=True))
    excess = (directions**2).sum(1).mean(1) / most
    return np.minimum(variance, most[:, None]), directions / np.sqrt(np.maximum(excess, 1))[
        :, None, None
    ]
