"""What the sweep asks of a prior on the patch endmembers."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from helen_dask.inference.types import Arrays
from helen_dask.kernels.mixture import Moments
from helen_dask.kernels.residuals import residual_rmse
from helen_dask.settings import Settings


class Guess(NamedTuple):
    """A start, in the model's units."""

    mean: np.ndarray  # (endmember, band)
    variance: np.ndarray  # (endmember, band)
    directions: np.ndarray  # (endmember, rank, band): one standard deviation each
    bundles: tuple[np.ndarray, ...] = ()  # for each endmember, (spectrum, band)


class Prior(ABC):
    """One prior at given parameters, with the posterior of each patch's spectra under it.

    `state` holds the arrays of a batch of patches, and methods that improve it do so in place.
    Spectra are (endmember, band), in the model's units: the cube's, divided by `scale`.
    """

    support: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    band_parameters: ClassVar[tuple[str, ...]]  # those whose last axis is the band
    drifting_state: ClassVar[str]  # the state that extrapolation carries along

    def __init__(self, parameters: Arrays) -> None:
        self.parameters = parameters
        self.unit = 1 / float(parameters["scale"])
        self.noise_precision = 1 / parameters["noise_variance"]

    @classmethod
    @abstractmethod
    def first_parameters(cls, guess: Guess) -> Arrays: ...

    @classmethod
    def directions(cls, settings: Settings) -> int:
        """How many directions of change the guess should have."""
        return 0

    @abstractmethod
    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance."""

    @abstractmethod
    def cold_state(self, patches: int) -> Arrays: ...

    def restrict_to_pure(self, state: Arrays, moments: Moments) -> None:  # noqa: B027
        """Hold a spectrum still in patches where no pixel is mostly that material, if it can be.

        Elsewhere nothing pins it down, and it would be spent on the other materials' residuals.
        """

    def sweeps_to_settle(self, responsive: bool) -> int:
        """From a cold state. `responsive`: `improve` will get covariances that it can step with."""
        return 40

    def sweeps_to_learn(self, responsive: bool) -> int:
        """The same, for a pass whose sums only lead to the next pass."""
        return self.sweeps_to_settle(responsive)

    def reduce(self, pixels: np.ndarray) -> np.ndarray:
        """As much of the pixels as local sweeps need."""
        return pixels

    @property
    def band_precision(self) -> np.ndarray:
        """Of the part of the noise that is independent between bands."""
        return self.noise_precision

    def weighed(self, spectra: np.ndarray) -> np.ndarray:
        """Rows times the precision of the noise."""
        return spectra * self.noise_precision

    def correlated_noise(self, reduced: np.ndarray) -> np.ndarray | float:
        """What each pixel's log density gains, since its bands are not independent."""
        return 0.0

    @property
    def log_normaliser(self) -> float:
        """The log density of the noise at zero."""
        return 0.5 * np.log(self.noise_precision / (2 * np.pi)).sum()

    @abstractmethod
    def likelihood(self, reduced: np.ndarray, state: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """E[A]ᵀ Λ y for each pixel and E[Aᵀ Λ A] for each patch, with Λ the noise precision."""

    def improve(self, reduced: np.ndarray, state: Arrays, moments: Moments) -> None:
        """Update the patches' posteriors, when another sweep will follow at once."""
        self.finish(reduced, reduced, state, moments)

    @abstractmethod
    def finish(
        self, pixels: np.ndarray, reduced: np.ndarray, state: Arrays, moments: Moments
    ) -> Arrays:
        """Update the patches' posteriors, and return their sums."""

    @abstractmethod
    def explained(self, sums: Arrays) -> np.ndarray:
        """Σ y² - E Σ (y - A x)² in each band, over the inliers."""

    def fit(self, explained: np.ndarray) -> float:
        """The terms of the objective that the posterior leaves to the prior."""
        return float(explained @ self.noise_precision / 2)

    @abstractmethod
    def divergence(self, sums: Arrays) -> float:
        """Σ KL(posterior ‖ prior) over the patches."""

    @abstractmethod
    def refit(self, sums: Arrays) -> Arrays:
        """The prior's own parameters, improved."""

    @abstractmethod
    def local_spectra(self, state: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Posterior mean and variance for each patch, in single precision."""

    def mixtures(
        self, state: Arrays, amounts: np.ndarray, axes: np.ndarray, some: slice
    ) -> np.ndarray:
        """Some fitted pixels of each patch times `axes` (band, axis), as (patch, pixel, axis)."""
        return amounts.mT[:, some] @ (self.local_spectra(state)[0] @ axes)

    def local_level(self, state: Arrays, abundance: np.ndarray) -> np.ndarray | float:
        """The level of the patch's spectra over that of the means, averaged by abundance.

        Brightness and a patch's spectra can stand in for each other, so that the one alone would
        jump at the edges of patches.
        """
        mean = self.spectra()[0].astype(np.float32)
        local, usual = np.einsum("knb,nb->kn", self.local_spectra(state)[0], mean), (mean**2).sum(1)
        levels = np.divide(local, usual, out=np.ones_like(local), where=usual > 1e-20)
        return np.einsum("kn,knp->kp", levels, abundance)

    def residual_rmse(self, pixels: np.ndarray, state: Arrays, amounts: np.ndarray) -> np.ndarray:
        """In the cube's units."""
        local = np.ascontiguousarray(self.local_spectra(state)[0] * np.float32(1 / self.unit))
        out = np.empty(pixels.shape[:2], np.float32)
        residual_rmse(pixels, local, amounts, out)
        return out

    def propagate(self, reduced: np.ndarray, state: Arrays, moments: Moments) -> None:  # noqa: B027
        """Let the uncertainty of the patch and of its pixels widen each other, if it can be had."""

    @abstractmethod
    def extrapolate(self, earlier: Arrays, weight: float) -> Arrays:
        """The prior's own parameters, carried on along the way that they came from `earlier`."""

    def carry(self, now: np.ndarray, earlier: np.ndarray, weight: float) -> np.ndarray:
        """Extrapolate values, going at most half way to the edge of the support."""
        low, high = self.support
        return np.clip(now + weight * (now - earlier), (now + low) / 2, (now + high) / 2)
