"""The local half of an iteration: pixels and patches, for fixed global parameters."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from helen_dask.inference.anomalies import Anomalies
from helen_dask.inference.posteriors import POSTERIORS
from helen_dask.inference.priors import PRIORS
from helen_dask.inference.priors.base import Prior
from helen_dask.inference.repairs import repaired
from helen_dask.inference.types import Arrays, Patches
from helen_dask.kernels.mixture import EXCLUDED, Likelihood, Moments
from helen_dask.kernels.products import add_band_energies, energies
from helen_dask.settings import Settings

_BATCH_BYTES = 4 << 20  # of pixels: they are still in cache when the second product needs them
# A larger cube gives its misfit's covariance from a part of each patch, down to one pixel in seven.
_PIXELS_FOR_MISFIT, _SPARSEST = 300_000, 7
_WILD = 1e8  # mean square, in the model's units, past which a pixel is an outlier unseen


@dataclass
class Batch:
    """A few patches. `state` and `where` are views and a slice of the whole call's."""

    where: slice
    pixels: np.ndarray
    state: Arrays
    prior: Prior
    densities: tuple[np.ndarray, np.ndarray] | None = None
    _reduced: np.ndarray | None = None

    @property
    def reduced(self) -> np.ndarray:
        # Not a cached_property: before Python 3.12, that holds one lock for all batches.
        if self._reduced is None:
            self._reduced = self.prior.reduce(self.pixels)
        return self._reduced


class LocalFit:
    """Patches under one prior and one posterior. It works on its own copy of the state."""

    def __init__(
        self, patches: Patches, state: Arrays | None, parameters: Arrays, settings: Settings
    ) -> None:
        # numba compiles again for each mix of read-only and writable arguments.
        parameters = {name: np.array(value, order="C") for name, value in parameters.items()}
        self.pixels = np.ascontiguousarray(patches.pixels, np.float32).view()
        self.pixels.flags.writeable = False
        self.valid = patches.valid
        self.settings, self.parameters = settings, parameters
        self.anomalies = Anomalies(parameters) if "misfit_directions" in parameters else None
        self.outlier_rate = float(parameters["outlier_rate"])
        self.prior = PRIORS[settings.prior](parameters)
        self.posterior = POSTERIORS[settings.posterior](parameters, settings)
        self.peak = float(np.log1p(-self.outlier_rate) + self.prior.log_normaliser)
        self.cold = state is None
        if state is None:
            self.state = self.prior.cold_state(len(self.valid))
            self.state |= self.posterior.cold_state(*self.valid.shape)
            self.state["energy"] = np.empty(self.valid.shape)
        else:
            self.state = {name: np.array(value, order="C") for name, value in state.items()}

    def batches(self) -> Iterator[Batch]:
        patches, pixels, bands = self.pixels.shape
        size = max(1, _BATCH_BYTES // (4 * pixels * bands))
        for first in range(0, patches, size):
            where = slice(first, first + size)
            state = {name: value[where] for name, value in self.state.items()}
            yield Batch(where, repaired(self.pixels[where], self.parameters), state, self.prior)

    def _log_densities(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """The parts of log p(y, inlier) and log p(y, outlier) that do not involve the mixture."""
        pixels, valid, energy = batch.pixels, self.valid[batch.where], batch.state["energy"]
        precision, square_unit, bands = (
            self.prior.band_precision,
            self.prior.unit**2,
            pixels.shape[2],
        )
        if self.cold or self.settings.noise != "shared":
            whitened = np.empty_like(energy)
            energies(pixels, precision, energy, whitened)
        if self.settings.noise == "shared":
            whitened = energy * precision[0]
        nominal = whitened * (-0.5 * square_unit) + self.prior.correlated_noise(batch.reduced)
        nominal += self.peak
        most = _WILD * bands / square_unit
        nominal[~valid | (energy > most)] = EXCLUDED
        variance = self.settings.outlier_std**2
        outlying = np.minimum(energy, most) * (-0.5 * square_unit / variance)
        outlying += np.log(self.outlier_rate) - 0.5 * bands * np.log(2 * np.pi * variance)
        outlying *= valid
        return nominal, outlying

    def update_pixels(self, batch: Batch, *, cold: bool, detailed: bool) -> Moments:
        projection, gram = self.prior.likelihood(batch.reduced, batch.state)
        batch.densities = batch.densities or self._log_densities(batch)
        data = Likelihood(projection, gram, *batch.densities, self.peak, batch.pixels.shape[2])
        return self.posterior.improve(data, batch.state, cold=cold, detailed=detailed)

    def misfit_scores(
        self, batch: Batch, amounts: np.ndarray, anomalies: Anomalies, every: int = 1
    ) -> np.ndarray:
        """Residuals along the directions of misfit, in standard deviations, of one in `every`."""
        some = slice(None, None, every)
        with np.errstate(over="ignore", invalid="ignore"):  # wild pixels
            scores = batch.pixels[:, some] @ anomalies.axes
            scores *= np.float32(self.prior.unit)
            scores -= self.prior.mixtures(batch.state, amounts, anomalies.axes, some)
        return scores

    def settle(self, batch: Batch) -> Arrays:
        """From a cold state, for a pass that no other follows."""
        sweeps = self.prior.sweeps_to_settle(self.posterior.covariance_is_response)
        return self.sweep(batch, sweeps, every=None)

    def sweep(self, batch: Batch, sweeps: int, every: int | None = 1) -> Arrays:
        """The misfit's covariance is costly, so one pixel in `every` adds to its sums, or none."""
        responsive = self.posterior.covariance_is_response
        for left in reversed(range(sweeps)):
            cold = self.cold and left == sweeps - 1
            moments = self.update_pixels(batch, cold=cold, detailed=responsive and left > 0)
            if cold and self.settings.vary == "where_pure":
                self.prior.restrict_to_pure(batch.state, moments)
            if left:
                self.prior.improve(batch.reduced, batch.state, moments)
        sums = self.prior.finish(batch.pixels, batch.reduced, batch.state, moments)
        if every and self.anomalies and self.settings.outliers == "learned":
            scores = self.misfit_scores(batch, moments.weighted, self.anomalies, every)
            stands_for = moments.inlier.shape[1] / scores.shape[1]
            sums |= self.anomalies.sums(scores, stands_for * moments.inlier[:, ::every])
        if self.settings.noise != "shared":
            energy = np.zeros(batch.pixels.shape[2])
            add_band_energies(batch.pixels, moments.inlier, energy)
        else:
            energy = (moments.inlier * batch.state["energy"]).sum()
        return sums | {
            "energy": energy * self.prior.unit**2,
            "inliers": moments.inlier.sum(),
            "objective": moments.rest.sum(),
            "amounts": moments.weighted.sum((0, 2), np.float64),
            "filled": np.count_nonzero(moments.weighted > 0.5, (0, 2)),
            "brightness_square": moments.second.sum(),
        }

    def added_up(self, parts: Iterable[Arrays]) -> Arrays:
        """The batches' sums, as those of the whole call."""
        sums: dict[str, Any] = {"pixels": self.valid.sum(), "patches": len(self.valid)}
        for part in parts:
            sums |= {name: sums.get(name, 0.0) + value for name, value in part.items()}
        return {name: np.asarray(value, np.float64) for name, value in sums.items()}


def settle(patches: Patches, parameters: Arrays, settings: Settings) -> Arrays:
    """The sums of a last pass, which give its objective and its warnings."""
    fit = LocalFit(patches, None, parameters, settings)
    return fit.added_up(map(fit.settle, fit.batches()))


def learn(patches: Patches, parameters: Arrays, settings: Settings, cube_pixels: int) -> Arrays:
    """The sums of a pass that only leads to the next one."""
    fit = LocalFit(patches, None, parameters, settings)
    sweeps = fit.prior.sweeps_to_learn(fit.posterior.covariance_is_response)
    every = min(max(cube_pixels // _PIXELS_FOR_MISFIT, 1), _SPARSEST)
    return fit.added_up(fit.sweep(batch, sweeps, every) for batch in fit.batches())


def sweep(
    patches: Patches,
    state: Arrays | None,
    parameters: Arrays,
    settings: Settings,
    sweeps: int = 1,
    each: Callable[..., Iterable[Arrays]] = map,
) -> tuple[Arrays, Arrays]:
    """The new state, and sums that add across calls.

    `each` maps a function over the batches, in their order, and may do so in threads.
    """
    fit = LocalFit(patches, state, parameters, settings)
    parts = each(partial(fit.sweep, sweeps=sweeps), fit.batches())
    return fit.state, fit.added_up(parts)
