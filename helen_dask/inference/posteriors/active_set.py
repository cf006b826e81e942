"""The posterior of bundles: the most probable amounts of all the spectra, most of them zero.

Its covariance is not that at the mode, which would ignore the spectra that the bundles lack. It is
what trials on the bundles' own spectra showed (`starts/trials.py`).
"""

import numpy as np
from scipy.special import expit

from helen_dask.inference.posteriors.base import Posterior
from helen_dask.inference.types import Arrays
from helen_dask.kernels.active_set import Sparsity, non_negative_rows
from helen_dask.kernels.mixture import EXCLUDED, Likelihood, Moments
from helen_dask.settings import Settings

_RIGID = 1e6  # precision of the sum where there is no brightness
_WITHIN = 0.99  # short of 1, so that equal materials share their amount
_MOST_WIDENING = 10.0  # of a variance
_SOFTNESS = 0.1  # an amount
_LEAST_GAIN = 1e-3  # in log density, for which a spectrum is taken up
_AT_ZERO = 0.02  # variance of an abundance of 0, relative to a(1 - a)


def error_scales(abundance: np.ndarray) -> np.ndarray:
    """How an abundance's error grows with the abundance. Errors are least near 0 and 1."""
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


class ActiveSetPosterior(Posterior):
    covariance_is_response = False

    def __init__(self, parameters: Arrays, settings: Settings) -> None:
        super().__init__(parameters, settings)
        self.material, self.errors = parameters["material"], parameters["trial_errors"]
        self.members = (self.material[:, None] == np.arange(self.count)).astype(np.float32)
        sparsity, ridge = parameters["amount_prior"].tolist()
        # It spreads a material's amount over its bundle, and hardly at all between materials.
        same = self.material[:, None] == self.material
        self.ridge = ridge * (np.eye(len(same)) - _WITHIN * same / same.sum(1))
        self.sparsity = Sparsity(self.material, sparsity + 1 - self.concentration, _SOFTNESS)
        variance = self.brightness_variance
        self.stiffness = min(1 / variance, _RIGID) if variance else _RIGID

    def cold_state(self, patches: int, pixels: int) -> Arrays:
        return {
            "spectrum_amounts": np.zeros((patches, pixels, len(self.material)), np.float32),
            "inlier": np.zeros((patches, pixels), np.float32),
        }

    def solve(self, projection: np.ndarray, gram: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill `out` with amounts (..., spectrum), and return the terms of the density in them."""
        size = len(gram)
        gram = gram + self.stiffness + self.ridge + 1e-12 * gram.max() * np.eye(size)
        pulls, maxima = (projection + self.stiffness).reshape(-1, size), np.empty(out.shape[:-1])
        non_negative_rows(
            gram, pulls, self.sparsity, _LEAST_GAIN, out.reshape(-1, size), maxima.reshape(-1)
        )
        return maxima - self.stiffness / 2

    def _improve(self, data: Likelihood, state: Arrays, cold: bool, out: Moments) -> None:
        projection = data.projection
        if (excluded := data.nominal <= EXCLUDED).any():
            projection = np.where(excluded[..., None], -2 * self.stiffness, projection)
        fitting = data.nominal + self.solve(projection, data.gram[0], state["spectrum_amounts"])
        # The covariance is narrow wherever that sharpens the amounts, and so too narrow to say what
        # is an outlier. For that, each pixel may widen it by the factor that suits it best.
        misfit = 2 * (data.peak - fitting)
        widening = np.clip(misfit / data.bands, 1, _MOST_WIDENING)
        fitting = data.peak - (data.bands * np.log(widening) + misfit / widening) / 2
        margin = fitting - data.outlying
        state["inlier"][:] = np.where(margin > -30, expit(margin), 0)
        out.rest[:] = np.logaddexp(fitting, data.outlying)
        self._report(state, out)

    def kept_moments(self, state: Arrays) -> Moments:
        out = self._blank(len(state["inlier"]), state["inlier"].shape[1], detailed=True)
        self._report(state, out)
        return out

    def _report(self, state: Arrays, out: Moments) -> None:
        amounts = state["spectrum_amounts"] @ self.members
        out.inlier[:] = state["inlier"]
        out.weighted[:] = (amounts * state["inlier"][..., None]).mT
        out.second[:] = out.weighted.astype(float) @ amounts
        if len(out.mean):
            amounts += np.float32(1e-12)
            totals = amounts.sum(2, keepdims=True)
            covariance = error_covariance(amounts / totals, self.errors.astype(np.float32))
            out.mean[:] = amounts.mT
            out.covariance[:] = np.moveaxis(covariance * totals[..., None] ** 2, 1, 3)
