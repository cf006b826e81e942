"""Each prior's moments, divergence and updates, against SciPy and finite differences."""

import numpy as np
import pytest
from scipy import stats

from helen_dask import inference
from helen_dask.inference.local import LocalFit
from helen_dask.inference.priors import PRIORS
from helen_dask.settings import PRIORS as PRIOR_NAMES
from helen_dask.settings import Settings
from tests.inference.distributions import divergence, family, prior_family
from tests.scenes import mixture, patches_of

ELEMENTWISE = ("gaussian", "beta", "lognormal", "gamma", "uniform")
WITH_A_BOUND = [prior for prior in PRIORS if prior != "bundles"]  # its objective is no bound


def started(prior, **options):
    patches = patches_of(mixture((10, 9), bands=11, noise=0.03)[0])
    asked = Settings.from_options({"n_endmembers": 3, "model": "paper", "prior": prior} | options)
    return patches, *inference.begin(patches, asked)[:2]


def settled_patches(prior):
    """The patches' posteriors at their optimum for fixed abundances."""
    patches, settings, parameters = started(prior)
    fit = LocalFit(patches, None, parameters, settings)
    (batch,) = fit.batches()
    moments = fit.update_pixels(batch, cold=True, detailed=True)
    for _ in range(30):
        sums = fit.prior.finish(batch.pixels, batch.reduced, batch.state, moments)
    return fit, batch, moments, sums | {"patches": np.asarray(len(batch.pixels))}


def expected_square(fit, batch, moments, mean, variance):
    """E Σ inlier (y - A s)² for each patch and band, less Σ y²."""
    cross = moments.weighted.astype(float) @ batch.pixels * fit.prior.unit
    quadratic = np.einsum("knb,knm,kmb->kb", mean, moments.second, mean)
    return (
        quadratic + np.einsum("knn,knb->kb", moments.second, variance) - 2 * (cross * mean).sum(1)
    )


def test_every_named_prior_exists():
    assert set(PRIORS) == set(PRIOR_NAMES)


@pytest.mark.parametrize("prior", ELEMENTWISE)
def test_divergence_and_moments(prior):
    fit, batch, moments, sums = settled_patches(prior)
    mean, variance = (part.astype(float) for part in fit.prior.local_spectra(batch.state))
    posterior = family(prior, mean, variance)
    expected = divergence(posterior, prior_family(prior, fit.prior.parameters)).sum()
    assert fit.prior.divergence(sums) == pytest.approx(expected, rel=1e-5)
    np.testing.assert_allclose(
        fit.prior.explained(sums),
        -expected_square(fit, batch, moments, mean, variance).sum(0),
        1e-5,
    )

    draws = posterior.rvs((4000, *mean.shape), random_state=0)
    projection, gram = fit.prior.likelihood(batch.reduced, batch.state)
    precision = fit.prior.noise_precision[0]
    np.testing.assert_allclose(gram, (draws @ draws.mT).mean(0) * precision, 2e-3)
    np.testing.assert_allclose(
        projection, mean @ batch.pixels.mT * fit.prior.unit * precision, 1e-5
    )


@pytest.mark.parametrize("prior", ELEMENTWISE)
def test_patch_update_reaches_a_maximum(prior):
    fit, batch, moments, _ = settled_patches(prior)
    mean, variance = (part.astype(float) for part in fit.prior.local_spectra(batch.state))

    def objective(mean, variance):
        misfit = (
            expected_square(fit, batch, moments, mean, variance) * fit.prior.noise_precision / 2
        )
        return -misfit - divergence(
            family(prior, mean, variance), prior_family(prior, fit.prior.parameters)
        ).sum(1)

    best, rng = objective(mean, variance), np.random.default_rng(0)
    for step in 0.03 * rng.standard_normal((3, *mean.shape)):
        for sign in (1, -1):
            assert (objective(mean + sign * step * np.sqrt(variance), variance) < best + 1e-6).all()
            assert (objective(mean, variance * (1 + sign * step)) < best + 1e-6).all()


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("prior", ELEMENTWISE[:-1])
def test_prior_update_reaches_a_maximum(prior, held):
    fit, batch, _, sums = settled_patches(prior)
    parameters = fit.prior.parameters | {"held_mean": np.full(3, held)}
    for _ in range(20):
        parameters |= PRIORS[prior](parameters).refit(sums)
    posterior = family(prior, *fit.prior.local_spectra(batch.state))
    mean, variance = parameters["mean"], parameters["variance"]
    moves = [(0, 0.03), (0, -0.03)] + [(0.03, 0), (-0.03, 0)] * (not held)
    least = divergence(posterior, family(prior, mean, variance)).sum(0)
    for shift, growth in moves:
        moved = family(prior, mean + shift * np.sqrt(variance), variance * (1 + growth))
        assert (divergence(posterior, moved).sum(0) > least).all()
    assert np.array_equal(mean, fit.prior.parameters["mean"]) == held


def test_gaussian_means_stay_non_negative_and_optimal():
    cube = mixture((10, 10), bands=11)[0]
    cube[..., 4] = cube[..., 4] - 0.6
    patches = patches_of(cube)
    settings, parameters, _, _ = inference.begin(
        patches, Settings.from_options({"n_endmembers": 3, "model": "paper"})
    )
    fit = LocalFit(patches, None, parameters, settings)
    (batch,) = fit.batches()
    moments = fit.update_pixels(batch, cold=True, detailed=False)
    fit.prior.finish(batch.pixels, batch.reduced, batch.state, moments)
    mean = batch.state["local_mean"].astype(float)
    slope = (
        moments.weighted @ batch.pixels * fit.prior.unit - moments.second @ mean
    ) * fit.prior.noise_precision
    slope -= (mean - parameters["mean"]) / parameters["variance"]
    assert (mean == 0).any() and mean.min() == 0
    assert (slope[mean == 0] < 0.01).all() and np.abs(slope[mean > 0]).max() < 0.01


def draw_spectra(prior, parameters, state, rng, draws):
    """Draws of each patch's spectra, and log p - log q of each."""
    if prior in ELEMENTWISE:
        posterior = family(prior, state["local_mean"], state["local_variance"])
        spectra = posterior.rvs((draws, *state["local_mean"].shape), random_state=rng)
        return spectra, (
            prior_family(prior, parameters).logpdf(spectra) - posterior.logpdf(spectra)
        ).sum((1, 2, 3))
    basis, patches = parameters["basis"], len(state["coordinates"])
    z, ratio = np.ones((draws, patches, *basis.shape[:2])), np.zeros(draws)
    for k in range(patches * (prior == "lowrank")):
        posterior = stats.multivariate_normal(
            state["coordinates"][k], state["coordinate_covariance"][k]
        )
        drawn = posterior.rvs(draws, random_state=rng)
        z[:, k, :, 1:] = drawn.reshape(draws, len(basis), -1)
        ratio -= posterior.logpdf(drawn)
        for n, (centre, spread) in enumerate(
            zip(parameters["centre"], parameters["spread"], strict=True)
        ):
            ratio += stats.multivariate_normal(centre, spread * state["freedom"][k, n] ** 2).logpdf(
                z[:, k, n, 1:]
            )
    return np.einsum("dknj,njb->dknb", z, basis), ratio


@pytest.mark.parametrize(
    ("prior", "options"),
    [*((p, {}) for p in WITH_A_BOUND), ("lowrank", {"vary": "where_pure", "noise": "band"})],
)
def test_the_bound_matches_monte_carlo(prior, options):
    patches, settings, parameters = started(prior, **options)
    state = None
    for _ in range(3):
        state, sums = inference.sweep(patches, state, used := parameters, settings)
        parameters, elbo, _ = inference.update(parameters, sums, settings)
    assert sums["inliers"] == pytest.approx(sums["pixels"], abs=1e-3)

    rng, draws = np.random.default_rng(0), 3000
    spectra, total = draw_spectra(prior, used, state, rng, draws)
    for k, p in np.argwhere(patches.valid):
        alpha = state["alpha"][k, :, p].astype(float)
        shares = rng.dirichlet(alpha, draws)
        residual = patches.pixels[k, p] / used["scale"] - np.einsum(
            "dn,dnb->db", shares, spectra[:, k]
        )
        total += stats.norm.logpdf(residual, scale=np.sqrt(used["noise_variance"])).sum(1)
        total += np.log(1 - used["outlier_rate"]) + np.log(2) + stats.dirichlet(alpha).entropy()
    assert elbo * sums["pixels"] == pytest.approx(
        total.mean(), abs=4 * total.std() / np.sqrt(draws)
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"model": "field", "posterior": "dirichlet"}, {"noise": "band", "brightness_std": 0.1}],
)
@pytest.mark.parametrize("prior", WITH_A_BOUND)
def test_the_bound_does_not_fall(prior, options):
    patches, settings, parameters = started(prior, **options)
    state, trace = None, []
    for _ in range(40):
        state, sums = inference.sweep(patches, state, parameters, settings)
        parameters, elbo, _ = inference.update(parameters, sums, settings)
        trace.append(elbo)
    assert np.diff(trace).min() > -2e-4 and trace[-1] > trace[0]
