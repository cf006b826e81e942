"""A material is a bundle of spectra, and each pixel takes its own from it.

The posterior gives an amount of every spectrum. So the likelihood here is over spectra, not
materials: its projection is (patch, pixel, spectrum), and all patches share one Gram matrix.
"""

from functools import cached_property

import numpy as np

from helen_dask.inference.priors.base import Guess, Prior
from helen_dask.inference.starts.subspace import square_norms
from helen_dask.inference.types import Arrays
from helen_dask.kernels.mixture import Moments
from helen_dask.kernels.products import add_band_energies

# Shares of two covariances that are added to the misfit's. Without them the fit would lean on
# directions in which the residual happens to be small.
_WITHIN_BUNDLES, _BY_BAND = 0.01, 0.15
_UNSEEN = 1e-3  # the amount, in pixels, that a patch is taken to hold of each whole bundle


class BundlesPrior(Prior):
    band_parameters = ("spectra",)
    drifting_state = "spectrum_amounts"

    def __init__(self, parameters: Arrays) -> None:
        super().__init__(parameters)
        self.library, material = parameters["spectra"], parameters["material"]
        self.members = material == np.arange(material.max() + 1)[:, None]
        self.evenly = self.members / self.members.sum(1, keepdims=True)
        self.means = self.evenly @ self.library
        self.deviations = self.library - self.means[material]

    @classmethod
    def first_parameters(cls, guess: Guess) -> Arrays:
        sizes = [len(bundle) for bundle in guess.bundles]
        return {
            "spectra": np.vstack(guess.bundles),
            "material": np.repeat(np.arange(len(sizes)), sizes),
        }

    @cached_property
    def _noise(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The precision as diag(d) - WᵀW, and the log determinant of the covariance."""
        variance = self.parameters["noise_variance"]
        if not self.parameters["correlated"]:
            return 1 / variance, np.zeros((0, len(variance))), float(np.log(variance).sum())
        directions = self.parameters["misfit_directions"]
        # Misfit along a lone spectrum is a pixel that lies beyond it. Were that excused, the next
        # residuals would be larger still, until the spectrum counted for nothing.
        lone = self.means[self.members.sum(1) == 1]
        directions = directions - directions @ np.linalg.pinv(lone, rcond=1e-3) @ lone
        within = np.sqrt(_WITHIN_BUNDLES / len(self.library)) * self.deviations
        _, lengths, axes = np.linalg.svd(np.vstack([directions, within]), full_matrices=False)
        variances, axes = lengths[: len(directions)] ** 2, axes[: len(directions)]
        diagonal = _BY_BAND * variance + variances[-1]
        rows = np.sqrt(variances - variances[-1])[:, None] * axes
        factor = np.linalg.cholesky(np.eye(len(rows)) + rows / diagonal @ rows.T)
        log_determinant = np.log(diagonal).sum() + 2 * np.log(np.diag(factor)).sum()
        return 1 / diagonal, np.linalg.solve(factor, rows / diagonal), float(log_determinant)

    def weighed(self, spectra: np.ndarray) -> np.ndarray:
        diagonal, low_rank, _ = self._noise
        return spectra * diagonal - spectra @ low_rank.T @ low_rank

    @cached_property
    def _filters(self) -> np.ndarray:
        return np.vstack([self.weighed(self.library), self._noise[1]]).T * self.unit

    @cached_property
    def _gram(self) -> np.ndarray:
        return (self.weighed(self.library) @ self.library.T)[None]

    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        freedom = np.maximum(self.members.sum(1, keepdims=True) - 1, 1)
        return self.means, self.members @ self.deviations**2 / freedom

    def cold_state(self, patches: int) -> Arrays:
        return {}

    def sweeps_to_settle(self, responsive: bool) -> int:
        return 1

    def reduce(self, pixels: np.ndarray) -> np.ndarray:
        """In double precision, since alike spectra differ only in the last digits of this."""
        rows = pixels.reshape(-1, pixels.shape[2]).astype(float)
        return (rows @ self._filters).reshape(*pixels.shape[:2], -1)

    @property
    def band_precision(self) -> np.ndarray:
        return self._noise[0]

    def correlated_noise(self, reduced: np.ndarray) -> np.ndarray:
        return square_norms(reduced[..., len(self.library) :]) / 2

    @property
    def log_normaliser(self) -> float:
        return -(self._noise[2] + self.library.shape[1] * np.log(2 * np.pi)) / 2

    def likelihood(self, reduced: np.ndarray, state: Arrays) -> tuple[np.ndarray, np.ndarray]:
        return reduced[..., : len(self.library)], self._gram

    def mixtures(
        self, state: Arrays, amounts: np.ndarray, axes: np.ndarray, some: slice
    ) -> np.ndarray:
        return _times(state["spectrum_amounts"][:, some], (self.library @ axes).astype(np.float32))

    def local_level(self, state: Arrays, abundance: np.ndarray) -> float:
        return 1.0

    def _residuals(self, pixels: np.ndarray, state: Arrays) -> np.ndarray:
        fitted = _times(state["spectrum_amounts"], (self.library / self.unit).astype(np.float32))
        return np.subtract(pixels, fitted, out=fitted)

    def residual_rmse(self, pixels: np.ndarray, state: Arrays, amounts: np.ndarray) -> np.ndarray:
        residuals = self._residuals(pixels, state)
        squares = np.einsum("kpb,kpb->kp", residuals, residuals, dtype=float)
        return np.sqrt(squares / pixels.shape[2]).astype(np.float32)

    def finish(
        self, pixels: np.ndarray, reduced: np.ndarray, state: Arrays, moments: Moments
    ) -> Arrays:
        whole, left = np.zeros((2, pixels.shape[2]))
        residuals = self._residuals(pixels, state)
        residuals.flags.writeable = False
        add_band_energies(pixels, moments.inlier, whole)
        add_band_energies(residuals, moments.inlier, left)
        return {"explained": (whole - left) * self.unit**2}

    def explained(self, sums: Arrays) -> np.ndarray:
        return sums["explained"]

    def fit(self, explained: np.ndarray) -> float:
        return 0.0

    def divergence(self, sums: Arrays) -> float:
        return 0.0

    def refit(self, sums: Arrays) -> Arrays:
        return {}

    def local_spectra(self, state: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance of the spectra that the patch's pixels used, weighed by amount."""
        used = (state["inlier"][:, None] @ state["spectrum_amounts"])[:, 0]
        mean, variance = np.empty((2, len(used), *self.means.shape), np.float32)
        for n, members in enumerate(self.members):
            weights = used[:, members] + _UNSEEN / members.sum()
            weights /= weights.sum(1, keepdims=True)
            shift = weights @ self.deviations[members]
            mean[:, n] = self.means[n] + shift
            variance[:, n] = np.maximum(weights @ self.deviations[members] ** 2 - shift**2, 0)
        return mean, variance

    def extrapolate(self, earlier: Arrays, weight: float) -> Arrays:
        return {}


def _times(amounts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return (amounts.reshape(-1, len(rows)) @ rows).reshape(*amounts.shape[:2], -1)
