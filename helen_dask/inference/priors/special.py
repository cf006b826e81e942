"""The gamma functions on arrays, and the step that Beta and Gamma priors are refitted with."""

import numpy as np

from helen_dask.kernels.special import gamma_functions


def lgamma_digamma_trigamma(*values: np.ndarray) -> np.ndarray:
    """Shape (3, len(values), ...). SciPy's trigamma alone would cost a tenth of a sweep."""
    stacked = np.stack(values)
    out = np.empty((3, stacked.size))
    gamma_functions(stacked.ravel(), out)
    return out.reshape(3, *stacked.shape)


def stepped(concentration: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> np.ndarray:
    """Newton's step in 1/concentration, in which the slope is nearly linear."""
    growth = slope / np.maximum(concentration * bend, 0.25 / concentration)
    return concentration / (1 - np.clip(growth, -9, 0.9))
