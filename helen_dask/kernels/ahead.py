"""Compiling kernels before they are called, so that processes can share that work out.

The types here are those of the real calls. A test holds them to that.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from helen_dask.kernels import abundances, lowrank, misfit, non_negative, products, propagation
from helen_dask.kernels.compile import is_cached
from helen_dask.kernels.mixture import Likelihood, Moments

OF_THE_START = ("non_negative_columns",)
# In two parts each, that take about as long to compile.
OF_EVERY_METHOD = (
    ("project", "to_abundances"),
    ("sum_squares", "add_band_squares", "accumulate", "measure_misfit"),
)
OF_LOW_RANK = (("update_sites", "local_likelihood"), ("update_coordinates", "widen_covariance"))


def signatures() -> dict[str, tuple[Any, tuple[Any, ...]]]:
    """Each kernel by name, with the types of its arguments."""
    one, two, three, four = (np.empty((1,) * axes) for axes in range(1, 5))
    single, pixels = np.empty((2, 1, 1, 1), np.float32)
    pixels.flags.writeable = False
    moments = Moments(two, two, single, three, single, four.astype(np.float32))
    space, z = lowrank.Subspace(four, one, two), lowrank.Coordinates(two, three, two, two)
    likelihood, prior = (
        Likelihood(single, three, two, two),
        propagation.AmountPrior(0.0, 0.0, 0.0, 0.0),
    )
    mixture, found = misfit.Mixture(pixels, single, single), misfit.Misfit(two, single)
    errors, maps = (
        abundances.ErrorModel(True, 0.0, three, 0.0),
        abundances.Abundances(*[single] * 3),
    )
    examples = {
        non_negative.non_negative_columns: (two, 0.0, two, two),
        misfit.measure_misfit: (mixture, single[0], 1, found),
        abundances.to_abundances: (single, moments.covariance, one.astype(int), errors, maps),
        products.project: (pixels, single, single),
        products.accumulate: (pixels, single, single),
        products.sum_squares: (pixels, one, two, two),
        products.add_band_squares: (pixels, two, one),
        propagation.update_sites: (likelihood, moments.covariance, prior, 1, moments),
        lowrank.local_likelihood: (space, z, single, three, single),
        lowrank.update_coordinates: (space, single, moments, 1, z, three, one),
        lowrank.widen_covariance: (space, z, three, moments),
    }
    return {k.__name__: (k, tuple(map(numba.typeof, args))) for k, args in examples.items()}


def compile_ahead(names: Sequence[str]) -> None:
    """Compile the kernels, or load them from numba's cache."""
    for kernel, types in map(signatures().__getitem__, names):
        kernel.compile(types)


def compile_share(names: Sequence[str]) -> None:
    """Compile the kernels, and then the others that are in the cache and so load quickly."""
    compile_ahead(names)
    compile_ahead([name for name, (kernel, _) in signatures().items() if is_cached(kernel)])
