"""The paper's Dirichlet posterior. With it the objective is a true bound."""

import numpy as np

from helen_dask.inference.posteriors.base import Posterior
from helen_dask.inference.types import Arrays
from helen_dask.kernels.dirichlet import update_dirichlet
from helen_dask.kernels.mixture import Likelihood, Moments

_COLD_STEPS = 12


class DirichletPosterior(Posterior):
    covariance_is_response = False

    def cold_state(self, patches: int, pixels: int) -> Arrays:
        return {"alpha": np.full((patches, self.count, pixels), 100.0, np.float32)}

    def _improve(self, data: Likelihood, state: Arrays, cold: bool, out: Moments) -> None:
        steps = _COLD_STEPS if cold else 1
        update_dirichlet(
            data, state["alpha"], self.concentration, self.brightness_variance, steps, out
        )
