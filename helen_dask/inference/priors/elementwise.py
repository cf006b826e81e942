"""The paper's priors: every band of every endmember varies by itself."""

from abc import abstractmethod

import numpy as np

from helen_dask.inference.priors.base import Guess, Prior
from helen_dask.inference.types import Arrays
from helen_dask.kernels.mixture import Moments
from helen_dask.kernels.patch_moments import Elements, Evidence, Totals, gram_and_filters
from helen_dask.kernels.products import accumulate, project

LEAST_VARIANCE = 1e-12
_MARGIN = 1e-3  # a start keeps this far inside the support


class ElementwisePrior(Prior):
    """Whatever the family, prior and posteriors are stored as each element's mean and variance."""

    band_parameters = ("mean", "variance")
    drifting_state = "local_mean"

    @abstractmethod
    def update_patches(self, evidence: Evidence, local: Elements, totals: Totals) -> None:
        """Call the family's kernel."""

    @abstractmethod
    def expected_log_density(self, prior: Elements, statistics: np.ndarray) -> np.ndarray:
        """Of each element under the posteriors, from the mean of the kernel's two statistics."""

    @abstractmethod
    def propose(self, prior: Elements, statistics: np.ndarray) -> Elements:
        """The best prior, or a step towards it. Held means must be kept: see `keep_held`."""

    def prior_only_divergence(self) -> float:
        """What the kernel leaves out of a patch's divergence."""
        return 0.0

    @classmethod
    def widest(cls, mean: np.ndarray) -> np.ndarray:
        """The largest variance that leaves the density one-peaked."""
        return np.full_like(mean, np.inf)

    @classmethod
    def first_parameters(cls, guess: Guess) -> Arrays:
        mean = np.clip(guess.mean, cls.support[0] + _MARGIN, cls.support[1] - _MARGIN)
        variance = np.minimum(np.maximum(guess.variance, LEAST_VARIANCE), cls.widest(mean))
        return {"mean": mean, "variance": variance}

    def spectra(self) -> Elements:
        return Elements(self.parameters["mean"], self.parameters["variance"])

    def cold_state(self, patches: int) -> Arrays:
        mean, variance = self.spectra()
        # With the prior's whole variance, the first abundances would be pushed to even mixtures.
        variance = np.minimum(variance, 0.1 / self.noise_precision)
        return {
            "local_mean": np.tile(mean.astype(np.float32), (patches, 1, 1)),
            "local_variance": np.tile(variance.astype(np.float32), (patches, 1, 1)),
        }

    def local_spectra(self, state: Arrays) -> Elements:
        return Elements(state["local_mean"], state["local_variance"])

    def likelihood(self, reduced: np.ndarray, state: Arrays) -> tuple[np.ndarray, np.ndarray]:
        local = self.local_spectra(state)
        patches, count, _ = local.mean.shape
        gram, filters = np.empty((patches, count, count)), np.empty_like(local.mean)
        gram_and_filters(local, self.noise_precision, self.unit, gram, filters)
        projection = np.empty((patches, count, reduced.shape[1]), np.float32)
        project(reduced, filters, projection)
        return projection, gram

    def finish(
        self, pixels: np.ndarray, reduced: np.ndarray, state: Arrays, moments: Moments
    ) -> Arrays:
        local = self.local_spectra(state)
        cross = np.empty_like(local.mean)
        accumulate(pixels, moments.weighted, cross)
        _, count, bands = cross.shape
        totals = Totals(np.zeros((2, count, bands)), np.zeros(bands), np.zeros(bands))
        evidence = Evidence(moments.second, cross, self.noise_precision, self.unit)
        self.update_patches(evidence, local, totals)
        return totals._asdict()

    def explained(self, sums: Arrays) -> np.ndarray:
        return sums["explained"]

    def divergence(self, sums: Arrays) -> float:
        return float(sums["divergence"].sum() + sums["patches"] * self.prior_only_divergence())

    def keep_held(self, mean: np.ndarray) -> np.ndarray:
        return np.where(self.parameters["held_mean"][:, None], self.parameters["mean"], mean)

    def _allowed(self, mean: np.ndarray, variance: np.ndarray) -> Elements:
        most = np.minimum(self.parameters["most_variance"][:, None], self.widest(mean))
        held = self.parameters["held_spread"][:, None]
        variance = np.where(held, self.parameters["variance"], variance)
        return Elements(mean, np.minimum(np.maximum(variance, LEAST_VARIANCE), most))

    def refit(self, sums: Arrays) -> Arrays:
        statistics, old = sums["statistics"] / sums["patches"], self.spectra()
        new = self._allowed(*self.propose(old, statistics))
        gain = self.expected_log_density(new, statistics) - self.expected_log_density(
            old, statistics
        )
        better = gain > -1e-9
        return {
            "mean": np.where(better, new.mean, old.mean),
            "variance": np.where(better, new.variance, old.variance),
        }

    def extrapolate(self, earlier: Arrays, weight: float) -> Arrays:
        mean, variance = self.spectra()
        growth = np.clip(variance / earlier["variance"], 0.8, 1.25) ** weight
        return self._allowed(self.carry(mean, earlier["mean"], weight), variance * growth)._asdict()
