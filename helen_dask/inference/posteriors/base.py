"""What the sweep asks of a posterior on the abundances."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from helen_dask.inference.types import Arrays
from helen_dask.kernels.mixture import Likelihood, Moments
from helen_dask.settings import Settings


class Posterior(ABC):
    """Each pixel's abundances, brightness and outlier probability, given its patch's spectra."""

    # Whether its covariance also tells how the mean responds to a change of the spectra.
    covariance_is_response: ClassVar[bool]
    slack = 0.0  # fall of the objective per pixel that is no sign of a bad step

    def __init__(self, parameters: Arrays, settings: Settings) -> None:
        self.count: int = settings.n_endmembers
        self.concentration = settings.abundance_prior
        self.brightness_variance = float(parameters["brightness_variance"])

    @abstractmethod
    def cold_state(self, patches: int, pixels: int) -> Arrays: ...

    @abstractmethod
    def _improve(self, data: Likelihood, state: Arrays, cold: bool, out: Moments) -> None: ...

    def _blank(self, patches: int, pixels: int, detailed: bool) -> Moments:
        count, kept = self.count, patches if detailed else 0
        return Moments(
            inlier=np.empty((patches, pixels)),
            rest=np.empty((patches, pixels)),
            weighted=np.empty((patches, count, pixels), np.float32),
            second=np.empty((patches, count, count)),
            mean=np.empty((kept, count, pixels), np.float32),
            covariance=np.empty((kept, count, count, pixels), np.float32),
        )

    def improve(self, data: Likelihood, state: Arrays, *, cold: bool, detailed: bool) -> Moments:
        """Update `state` in place. `detailed` asks for each pixel's mean and covariance too."""
        moments = self._blank(len(data.nominal), data.nominal.shape[1], detailed)
        self._improve(data, state, cold, moments)
        return moments

    def kept_moments(self, state: Arrays) -> Moments | None:
        """The detailed moments but for `rest`, if the state holds them without another update."""
        return None
