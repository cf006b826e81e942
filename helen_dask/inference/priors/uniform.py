"""Uniform prior, with a Beta posterior. Nothing but their start ties the patches together."""

from functools import cached_property

import numpy as np

from helen_dask.inference.priors.beta import BetaPrior
from helen_dask.inference.priors.elementwise import LEAST_VARIANCE
from helen_dask.inference.priors.gaussian import square_about
from helen_dask.inference.types import Arrays
from helen_dask.kernels.mixture import Moments


class UniformPrior(BetaPrior):
    """It has nothing to learn, so `mean` and `variance` sum up the patches, and start new ones."""

    @cached_property
    def shapes(self) -> np.ndarray:
        return np.ones((2, *self.parameters["mean"].shape))

    def finish(
        self, pixels: np.ndarray, reduced: np.ndarray, state: Arrays, moments: Moments
    ) -> Arrays:
        sums = super().finish(pixels, reduced, state, moments)
        mean, variance = self.local_spectra(state)
        powers = mean.sum(0, np.float64), (mean * mean + variance).sum(0, np.float64)
        return sums | {"statistics": np.stack(powers)}

    def refit(self, sums: Arrays) -> Arrays:
        statistics = sums["statistics"] / sums["patches"]
        variance = np.maximum(square_about(statistics[0], statistics), LEAST_VARIANCE)
        return {"mean": statistics[0], "variance": variance}

    def extrapolate(self, earlier: Arrays, weight: float) -> Arrays:
        return {}
