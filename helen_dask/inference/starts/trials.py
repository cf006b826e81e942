"""Trials of the bundles on mixtures whose truth is known, which set their prior and error bars.

Some spectra of each bundle are held out and mixed in the scene's own proportions. The rest then
unmix them, as they will unmix ground that no spectrum was measured on.
"""

from collections.abc import Iterator

import numpy as np

from helen_dask.inference.posteriors.active_set import (
    ActiveSetPosterior,
    error_covariance,
    error_scales,
)
from helen_dask.inference.priors.bundles import BundlesPrior
from helen_dask.inference.starts.least_squares import nnls
from helen_dask.inference.starts.subspace import second_moments, square_norms
from helen_dask.inference.types import Arrays
from helen_dask.settings import Settings

# Weights of sparsity and of the ridge: from few materials in a pixel to many spectra of each.
AMOUNT_PRIORS = np.array([(3.0, 5.0), (1.0, 10.0), (0.0, 10.0), (0.0, 30.0)])
_NEUTRAL = 2
_FOLDS, _PIXELS = 6, 1800
# How much of the largest misfit is taken to lie unseen in each direction that mixtures span. It
# is more for lone spectra, whose variability no trial can show.
_HIDDEN, _HIDDEN_IF_LONE = 0.3, 1.5


def _abundance(
    pixels: np.ndarray,
    parameters: Arrays,
    settings: Settings,
    used: np.ndarray,
    weighed: np.ndarray,
) -> np.ndarray:
    """With the spectra in `used` alone. `weighed` is all the spectra times the noise precision."""
    posterior = ActiveSetPosterior(
        parameters | {"material": parameters["material"][used]}, settings
    )
    amounts = np.empty((len(pixels), used.sum()), np.float32)
    posterior.solve(
        pixels @ weighed[used].T, weighed[used] @ parameters["spectra"][used].T, amounts
    )
    totals = amounts @ posterior.members + 1e-12
    return totals / totals.sum(1, keepdims=True)


def _folds(
    prior: BundlesPrior, truth: np.ndarray, residuals: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The spectra that may be used, and the mixtures, for each part of `truth`."""
    fold = np.full(len(prior.library), -1)
    for n, members in enumerate(prior.members):
        if members.sum() > 1:
            fold[members] = (rng.permutation(members.sum()) + n) % _FOLDS
    leading = np.sqrt(np.linalg.eigvalsh(second_moments(residuals))[-1])
    lone = (prior.members.sum(1) == 1).mean()
    unseen = leading * np.interp(lone, (0, 1), (_HIDDEN, _HIDDEN_IF_LONE))
    span = np.linalg.svd(prior.means, full_matrices=False)[2]
    for at, (shares, misfit) in enumerate(
        zip(np.array_split(truth, _FOLDS), np.array_split(residuals, _FOLDS), strict=True)
    ):
        if not len(shares):
            continue
        pixels = np.zeros_like(misfit)
        for share, members in zip(shares.T, prior.members, strict=True):
            held = members & (fold == at)
            drawn = rng.choice(np.flatnonzero(held if held.any() else members), len(shares))
            pixels += share[:, None] * prior.library[drawn]
        # What the scene's misfit has beyond the mixtures' own comes from noise, and from spectra
        # that the library lacks.
        used = prior.library[fold != at]
        own = square_norms(pixels - nnls(pixels, used) @ used).mean()
        lacking = np.sqrt(max(0, 1 - own / (square_norms(misfit).mean() + 1e-30)))
        hidden = unseen * rng.standard_normal((len(shares), len(span))) @ span
        yield fold != at, pixels + lacking * (misfit + hidden)


def from_trials(
    pixels: np.ndarray, parameters: Arrays, settings: Settings, rng: np.random.Generator
) -> Arrays:
    """`amount_prior` and `trial_errors`. `pixels` are in the model's units."""
    prior, count = BundlesPrior(parameters), settings.n_endmembers
    weighed, pixels = prior.weighed(prior.library), pixels[rng.permutation(len(pixels))[:_PIXELS]]
    parameters = parameters | {"trial_errors": np.zeros((count, count, count))}

    def unmixed(rows: np.ndarray, used: np.ndarray, amount_prior: np.ndarray) -> np.ndarray:
        return _abundance(
            rows, parameters | {"amount_prior": amount_prior}, settings, used, weighed
        )

    truth = unmixed(pixels, np.ones(len(prior.library), bool), AMOUNT_PRIORS[_NEUTRAL])
    residuals = pixels - nnls(pixels, prior.library) @ prior.library
    folds = list(_folds(prior, truth, residuals, rng))
    found = np.array(
        [np.vstack([unmixed(rows, used, each) for used, rows in folds]) for each in AMOUNT_PRIORS]
    )
    best = np.abs(found - truth).mean((1, 2)).argmin()
    return {"amount_prior": AMOUNT_PRIORS[best], "trial_errors": _errors(found[best], truth)}


def _errors(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """For each material, the second moments of the scaled errors where it was found."""
    scaled = (found - truth) / error_scales(found)
    weights = found + 1 / len(found)  # a material that is never found gets the errors of all
    errors = np.einsum("pc,pi,pj->cij", weights / weights.sum(0), scaled, scaled, optimize=True)
    predicted = np.einsum("pii->", error_covariance(found, errors))
    return errors * square_norms(found - truth).sum() / max(predicted, 1e-30)
