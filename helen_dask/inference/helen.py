"""HELEN as published: Algorithms 1 and 2 of Li, Fu, Liu and Ma (2024), with its equation numbers.

The model (12) takes a pixel y_t of patch k to be A_k s_t + v_t, or with probability γ an outlier.

    The paper                         Here
    y_t                               `Batch.pixels`
    α_t, of the abundances s_t        `LocalState.abundances`
    φ_k^A, of the endmembers A_k      `LocalState.endmembers`
    1 - ω_t                           `Moments.inlier`
    θ_A, σ², γ                        `Parameters.prior`, `.noise.variance`, `.outlier_rate`

Both algorithms repeat two halves, and differ only in their prior (`priors/beta.py` and
`priors/gaussian.py`). `Helen.solve` updates the variational parameters, patch by patch.
`Helen.update_parameters` updates the model's, from sums over all the patches. The repeat itself is
`engine/loop.py`, and the closing posterior means are in `maps.py`.

An "amount" is an abundance times the pixel's brightness, which the paper holds at 1.

`model="paper"` runs this class. A default job runs `additions/low_rank.py`, which derives from it,
or `additions/bundles.py`.
"""
# ruff: noqa: RUF002, RUF003

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from helen_dask.inference.method import Batch, Estimate, LocalState, Method
from helen_dask.inference.parameters import Noise, Parameters
from helen_dask.inference.posteriors import POSTERIORS
from helen_dask.inference.priors import PRIORS
from helen_dask.inference.statistics import PriorSums, Statistics
from helen_dask.kernels.misfit import Mixture
from helen_dask.kernels.mixture import EXCLUDED, Likelihood, Moments
from helen_dask.kernels.products import sum_squares
from helen_dask.settings import Settings

LEAST_NOISE = 1e-6  # a variance, 60 dB below the peak: single-precision products resolve no less
_LEAST_RATE, _MOST_RATE = 1e-6, 0.99  # a γ of 0 or 1 could never be left again
_WILD = 1e8  # mean square of a pixel, past which it is an outlier without being solved


@dataclass
class PatchBatch(Batch):
    state: LocalState  # improved in place
    cold: bool  # until its pixels' first update
    projected: np.ndarray  # as much of the pixels as the prior's sweeps need
    log_inlier: np.ndarray  # log(1 - γ), and the terms of (20) without A_k or s_t
    log_outlier: np.ndarray  # log γ p_out(y_t)


class Helen(Method[PatchBatch]):
    def __init__(self, parameters: Parameters, settings: Settings) -> None:
        super().__init__(parameters, settings)
        self.prior: Any = PRIORS[settings.prior](self.parameters)
        self.posterior = POSTERIORS[settings.posterior](settings, parameters.brightness_variance)

    def cold_state(self, patches: int, pixels: int) -> LocalState:
        """The "initialize" line, for the variational parameters."""
        abundances = self.posterior.cold_state(patches, pixels)
        return LocalState(self.prior.cold_state(patches), abundances, np.empty((patches, pixels)))

    def prepare(
        self, pixels: np.ndarray, valid: np.ndarray, state: LocalState, cold: bool
    ) -> PatchBatch:
        """What no sweep changes. Each pixel's yᵀy is computed once and kept in the state."""
        precision = self.prior.noise_precision
        if cold or self.settings.noise != "shared":
            sum_squares(pixels, precision, state.squares, whitened := np.empty(valid.shape))
        else:
            whitened = state.squares * precision[0]
        log_noise = whitened * (-0.5 * self.to_model_units**2)
        log_noise += 0.5 * np.log(precision / (2 * np.pi)).sum()
        densities = log_densities(self, log_noise, state.squares, valid)
        projected = self.prior.project(pixels)
        return PatchBatch(pixels, valid, state.squares, state, cold, projected, *densities)

    # Update the variational parameters.

    def solve(self, batch: PatchBatch, sweeps: int) -> tuple[Moments, PriorSums]:
        for _ in range(sweeps):
            moments = self.update_pixels(batch)
            sums = self.update_patches(batch, moments)
        return moments, sums

    def update_pixels(self, batch: PatchBatch, each_pixel: bool = False) -> Moments:
        """α_t by (24a), then ω_t by (25). The paper updates ω_t last, which costs another pass.

        Returns the moments (6a) and (6b), weighted by 1 - ω_t as the patches need them, and with
        `each_pixel` those of every pixel too.
        """
        # μ_Aᵀ y_t / σ² and C_A / σ², of (20)
        projection, gram = self.prior.likelihood(batch.projected, batch.state.endmembers)
        likelihood = Likelihood(projection, gram, batch.log_inlier, batch.log_outlier)
        moments = self.posterior.update(likelihood, batch.state.abundances, batch.cold, each_pixel)
        batch.cold = False
        return moments

    def update_patches(self, batch: PatchBatch, moments: Moments) -> PriorSums:
        """U_k and V_k by (24b); under the Gaussian prior, U_k by (30a) and Σ_k by (31a).

        The paper climbs by accelerated gradient steps. Here the Beta prior takes Newton steps, and
        (32), the objective of (30a), is solved exactly.
        """
        state = batch.state.endmembers
        return self.prior.update_patches(batch.pixels, batch.projected, state, moments)

    # Update the model's parameters.

    def update_parameters(self, statistics: Statistics) -> Parameters:
        """C and D by (24d), or Ā and Q by (31b) and (31c); σ² by (26); γ by (27)."""
        # Σ_k ε_k in each band. The paper prints ε_k with the opposite sign.
        residual_squares = statistics.squares - self.prior.explained_squares(statistics.prior)
        return replace(
            self.parameters,
            prior=self.prior.update(statistics.prior, statistics.patches),
            noise=update_noise(self, residual_squares, statistics.inliers),
            outlier_rate=update_outlier_rate(statistics),
        )

    def elbo(self, statistics: Statistics) -> float:
        """The objective of (22): the bound (21), summed over the patches."""
        explained = self.prior.explained_squares(statistics.prior) @ self.prior.noise_precision / 2
        divergence = self.prior.kl_divergence(statistics.prior, statistics.patches)
        return statistics.objective + explained - divergence

    # The output.

    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        return self.prior.spectra()

    def local_spectra(self, batch: PatchBatch) -> tuple[np.ndarray, np.ndarray]:
        return self.prior.local_spectra(batch.state.endmembers)

    def estimate(self, batch: PatchBatch) -> Estimate:
        moments = self.update_pixels(batch, each_pixel=True)
        return Estimate(moments.inlier, moments.mean, moments.covariance)

    def mixture(self, batch: PatchBatch, amounts: np.ndarray) -> Mixture:
        local = self.prior.local_mean(batch.state.endmembers)
        spectra = np.multiply(local, np.float32(self.parameters.scale), order="C")
        return Mixture(batch.pixels, spectra, np.maximum(amounts, 0))

    def times_precision(self, spectra: np.ndarray) -> np.ndarray:
        return spectra * self.prior.noise_precision

    def brightness(self, batch: PatchBatch, amounts: np.ndarray) -> np.ndarray:
        return np.einsum("kn,knp->kp", self.prior.local_levels(batch.state.endmembers), amounts)

    @property
    def sweeps_per_iteration(self) -> int:
        return self.posterior.sweeps_per_iteration

    @property
    def corner_std(self) -> float:
        return 0.0 if self.settings.fix_endmembers else self.posterior.corner_std


def log_densities(
    method: Method[Any], log_noise: np.ndarray, squares: np.ndarray, valid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log(1 - γ) plus `log_noise`, which is (20) without A_k s_t; and log γ p_out(y_t), of (13)."""
    rate, bands = method.parameters.outlier_rate, len(method.parameters.noise.variance)
    squares, variance = squares * method.to_model_units**2, method.settings.outlier_std**2
    log_inlier = log_noise + math.log1p(-rate)
    log_inlier[~(valid & (squares <= _WILD * bands))] = EXCLUDED
    log_outlier = np.minimum(squares, _WILD * bands) * (-0.5 / variance)
    log_outlier += math.log(rate) - bands / 2 * math.log(2 * math.pi * variance)
    log_outlier[~valid] = 0
    return log_inlier, log_outlier


def update_noise(method: Method[Any], residual_squares: np.ndarray, inliers: float) -> Noise:
    """σ² by (26). Unless the noise is `shared`, each band keeps its own."""
    noise = method.parameters.noise
    if inliers < 1:
        return noise
    misfit = residual_squares / inliers
    if method.settings.noise == "shared":
        misfit[:] = misfit.mean()
    misfit = np.maximum(misfit, LEAST_NOISE)
    return noise._replace(variance=np.maximum(misfit, noise.floor), misfit=misfit)


def update_outlier_rate(statistics: Statistics) -> float:
    """γ by (27)."""
    return min(max(1 - statistics.inliers / statistics.pixels, _LEAST_RATE), _MOST_RATE)
