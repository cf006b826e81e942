"""Bundles: a material is a set of spectra, and each pixel takes its own amounts of them.

The amounts are the most probable ones, and most of them are zero. Their covariance is not the
curvature there, which would ignore the spectra that the bundles lack. It is what trials on the
bundles' own spectra showed (`starts/trials.py`). The spectra themselves are never updated.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy.special import expit

from helen_dask.inference.additions.correlated_noise import NoisePrecision
from helen_dask.inference.additions.shadows import Shadows
from helen_dask.inference.helen import log_densities, update_noise, update_outlier_rate
from helen_dask.inference.method import Batch, Estimate, Method
from helen_dask.inference.parameters import Bundles, Parameters
from helen_dask.inference.starts.subspace import square_norms
from helen_dask.inference.statistics import BundleSums, Statistics
from helen_dask.kernels.active_set import Sparsity, non_negative_rows
from helen_dask.kernels.misfit import Mixture
from helen_dask.kernels.mixture import EXCLUDED, Moments
from helen_dask.kernels.products import add_band_squares, sum_squares
from helen_dask.settings import Settings

_RIGID = 1e6  # precision of the amounts' sum where there is no brightness
_WITHIN = 0.99  # short of 1, so that equal materials share their amount
_SOFTNESS = 0.1  # an amount, below which sparsity costs in proportion
_LEAST_GAIN = 1e-3  # in log density, for which a spectrum is taken up
_MOST_WIDENING = 10.0  # of a variance
_AT_ZERO = 0.02  # variance of an abundance of 0, relative to a(1 - a)
_UNSEEN = 1e-3  # the amount, in pixels, that a patch is taken to hold of each whole bundle


@dataclass
class BundleBatch(Batch):
    """`solve` fills in the last three."""

    projection: np.ndarray  # (patch, pixel, spectrum): pixels · precision · spectra
    log_inlier: np.ndarray
    log_outlier: np.ndarray
    amounts: np.ndarray  # (patch, pixel, spectrum)
    inlier: np.ndarray  # (patch, pixel)
    residuals: np.ndarray  # (patch, pixel, band)


class BundleMethod(Method[BundleBatch]):
    def __init__(self, parameters: Parameters, settings: Settings) -> None:
        super().__init__(parameters, settings)
        self.bundles = cast(Bundles, self.parameters.prior)
        self.library, material = self.bundles.spectra, self.bundles.material
        self.members = material == np.arange(material.max() + 1)[:, None]  # (endmember, spectrum)
        self.means = self.members / self.members.sum(1, keepdims=True) @ self.library
        self.deviations = self.library - self.means[material]
        variance = parameters.brightness_variance
        self.sum_precision = min(1 / variance, _RIGID) if variance else _RIGID

    @cached_property
    def precision(self) -> NoisePrecision:
        variance, anomalies = self.parameters.noise.variance, self.parameters.anomalies
        if self.settings.noise != "correlated" or not anomalies:
            return NoisePrecision.independent(variance)
        lone = self.means[self.members.sum(1) == 1]
        return NoisePrecision.correlated(variance, anomalies.directions, self.deviations, lone)

    @cached_property
    def _filters(self) -> np.ndarray:
        return np.vstack([self.times_precision(self.library), self.precision.low_rank]).T

    @cached_property
    def gram(self) -> np.ndarray:
        return self.times_precision(self.library) @ self.library.T

    def with_amount_prior(self, sparsity: float, ridge: float) -> "BundleMethod":
        other = copy(self)  # which keeps the noise's factors
        other.bundles = self.bundles._replace(sparsity=sparsity, ridge=ridge)
        return other

    def prepare(
        self, pixels: np.ndarray, valid: np.ndarray, state: None, cold: bool
    ) -> BundleBatch:
        squares, whitened = np.empty((2, *valid.shape))
        sum_squares(pixels, self.precision.diagonal, squares, whitened)
        # In double precision, since alike spectra differ only in the last digits of this.
        products = _times(pixels.astype(float), self._filters * self.to_model_units)
        projection, low_rank = np.split(products, [len(self.library)], 2)
        distances = whitened * self.to_model_units**2 - square_norms(low_rank)
        densities = log_densities(self, self.precision.log_peak - distances / 2, squares, valid)
        blank = (np.empty(like.shape, np.float32) for like in (projection, valid, pixels))
        return BundleBatch(pixels, valid, squares, projection, *densities, *blank)

    def best_amounts(
        self, projection: np.ndarray, out: np.ndarray, used: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Fill `out` with the amounts of the `used` spectra. Returns the log density they gain."""
        material, gram = self.bundles.material[used], self.gram[used][:, used]
        each, same = np.eye(len(gram)), material[:, None] == material
        # The ridge spreads a material's amount over its bundle, and hardly at all between them.
        ridge = self.bundles.ridge * (each - _WITHIN * same / same.sum(1))
        weight = self.bundles.sparsity + 1 - self.settings.abundance_prior
        gains = np.empty(out.shape[:-1])
        non_negative_rows(
            gram + self.sum_precision + ridge + 1e-12 * gram.max() * each,
            np.add(projection, self.sum_precision, order="C").reshape(-1, len(gram)),
            Sparsity(material, weight, _SOFTNESS),
            _LEAST_GAIN,
            out.reshape(-1, len(gram)),
            gains.reshape(-1),
        )
        return gains - self.sum_precision / 2

    def solve(self, batch: BundleBatch, sweeps: int) -> tuple[Moments, BundleSums]:
        """One sweep is exact."""
        batch.projection[batch.log_inlier <= EXCLUDED] = -2 * self.sum_precision
        log_inlier = self._widened(
            batch.log_inlier + self.best_amounts(batch.projection, batch.amounts)
        )
        if self.bundles.shadows:
            log_inlier = self._separate_shadow(batch, log_inlier, self.bundles.shadows)
        margin = log_inlier - batch.log_outlier
        batch.inlier[:] = np.where(margin > -30, expit(margin), 0)
        fitted = _times(batch.amounts, (self.library / self.to_model_units).astype(np.float32))
        np.subtract(batch.pixels, fitted, out=batch.residuals).flags.writeable = False

        amounts, inlier = self._by_material(batch.amounts), batch.inlier.astype(float)
        weighted = (amounts * batch.inlier[..., None]).mT
        objective = np.logaddexp(log_inlier, batch.log_outlier)
        second, none = weighted.astype(float) @ amounts, np.empty(0)
        add_band_squares(batch.residuals, inlier, squares := np.zeros(self.library.shape[1]))
        moments = Moments(inlier, objective, weighted, second, none, none)
        return moments, BundleSums(squares * self.to_model_units**2)

    def _separate_shadow(
        self, batch: BundleBatch, log_inlier: np.ndarray, shadows: Shadows
    ) -> np.ndarray:
        """Move the amounts to the fit without dark materials, as far as those lack support."""
        amounts, material = batch.amounts, self.bundles.material

        def without(left_out: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The amounts and the log density of some pixels."""
            used = ~left_out[material]
            some = np.empty((pixels.sum(), used.sum()), np.float32)
            gains = self.best_amounts(batch.projection[pixels][:, used], some, used)
            (found := np.zeros((len(some), len(used)), np.float32))[:, used] = some
            return found, self._widened(batch.log_inlier[pixels] + gains)

        lit = amounts
        if (shaded := amounts @ shadows.shade[material] > 0).any():
            (lit := amounts.copy())[shaded] = without(shadows.shade, shaded)[0]
        support = shadows.support(self._by_material(lit))
        if (doubtful := (support < 1) & (amounts @ shadows.dark[material] > 0)).any():
            dry, log_dry = without(shadows.dark, doubtful)
            gain = np.maximum(log_inlier[doubtful] - log_dry, 0)
            doubt = 1 - shadows.certainty(np.sqrt(2 * gain))
            amounts[doubtful] += doubt[:, None] * (dry - amounts[doubtful])
            log_inlier[doubtful] -= doubt * gain
        if shaded.any():
            amounts += support[..., None] * (lit - amounts)
        return log_inlier

    def _widened(self, log_inlier: np.ndarray) -> np.ndarray:
        """The density once each pixel has widened the noise by the factor that suits it best.

        The covariance that sharpens the amounts is too narrow to say what is an outlier.
        """
        bands = self.library.shape[1]
        peak = np.log1p(-self.parameters.outlier_rate) + self.precision.log_peak
        misfit = 2 * (peak - log_inlier)
        widening = np.clip(misfit / bands, 1, _MOST_WIDENING)
        return peak - (bands * np.log(widening) + misfit / widening) / 2

    def _by_material(self, amounts: np.ndarray) -> np.ndarray:
        return _times(amounts, self.members.T.astype(np.float32))

    def update_parameters(self, statistics: Statistics) -> Parameters:
        squares = cast(BundleSums, statistics.prior).residual_squares
        noise = update_noise(self, squares, statistics.inliers)
        return replace(self.parameters, noise=noise, outlier_rate=update_outlier_rate(statistics))

    def elbo(self, statistics: Statistics) -> float:
        """The density at the best amounts, which is no bound."""
        return statistics.objective

    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        freedom = np.maximum(self.members.sum(1, keepdims=True) - 1, 1)
        return self.means, self.members @ self.deviations**2 / freedom

    def times_precision(self, spectra: np.ndarray) -> np.ndarray:
        return self.precision.times(spectra)

    def estimate(self, batch: BundleBatch) -> Estimate:
        amounts = self._by_material(batch.amounts) + np.float32(1e-12)
        totals = amounts.sum(2, keepdims=True)
        covariance = error_covariance(amounts / totals, self.bundles.errors.astype(np.float32))
        covariance *= totals[..., None] ** 2
        by_patch = (
            np.ascontiguousarray(np.moveaxis(each, 1, -1)) for each in (amounts, covariance)
        )
        return Estimate(batch.inlier, *by_patch)

    def local_spectra(self, batch: BundleBatch) -> tuple[np.ndarray, np.ndarray]:
        """Of the spectra that the patch's pixels used, weighed by amount."""
        used = (batch.inlier[:, None] @ batch.amounts)[:, 0]
        mean, variance = np.empty((2, len(used), *self.means.shape), np.float32)
        for n, members in enumerate(self.members):
            weights = used[:, members] + _UNSEEN / members.sum()
            weights /= weights.sum(1, keepdims=True)
            shift = weights @ self.deviations[members]
            mean[:, n] = self.means[n] + shift
            variance[:, n] = np.maximum(weights @ self.deviations[members] ** 2 - shift**2, 0)
        return mean, variance

    @property
    def library_materials(self) -> np.ndarray:
        return self.bundles.material

    def library_amounts(self, batch: BundleBatch) -> np.ndarray:
        return batch.amounts

    def mixture(self, batch: BundleBatch, amounts: np.ndarray) -> Mixture:
        """`solve` has left the residuals, so no spectrum remains to be taken off."""
        patches, pixels, bands = batch.residuals.shape
        none = (np.empty((patches, 0, n), np.float32) for n in (bands, pixels))
        return Mixture(batch.residuals, *none)


def error_scales(abundance: np.ndarray) -> np.ndarray:
    """How an abundance's error grows with the abundance. Errors are least near 0."""
    return np.sqrt(_AT_ZERO + abundance * (1 - abundance / 2))


def error_covariance(abundance: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """(..., N, N), from abundances (..., N) and each material's matrix of scaled errors."""
    count, scales = len(errors), error_scales(abundance)
    covariance = (abundance @ errors.reshape(count, -1)).reshape(*abundance.shape, count)
    covariance *= scales[..., None] * scales[..., None, :]
    # Given that the errors sum to zero.
    with_sum = covariance.sum(-1)
    of_sum = np.maximum(with_sum.sum(-1, keepdims=True), 1e-12)
    return covariance - with_sum[..., None] * (with_sum / of_sum)[..., None, :]


def _times(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """(patch, pixel, n) times (n, m), as one product and not one for each patch."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:2], -1)
