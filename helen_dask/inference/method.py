"""What every method does alike: it solves patches in batches, with the additions around it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from helen_dask.errors import InputError
from helen_dask.inference.additions import brightness
from helen_dask.inference.parameters import Parameters, result_order
from helen_dask.inference.records import map_fields, select
from helen_dask.inference.statistics import PriorSums, Statistics
from helen_dask.inference.types import Arrays, Patches
from helen_dask.kernels.lanes import WIDTH
from helen_dask.kernels.lowrank import Coordinates
from helen_dask.kernels.misfit import Misfit, Mixture, measure_misfit
from helen_dask.kernels.mixture import Moments
from helen_dask.kernels.patch_moments import Elements
from helen_dask.kernels.products import add_band_squares
from helen_dask.settings import Settings

# Enough to outweigh Python's share of a batch, and little enough to stay in the processor's cache.
_BATCH_PIXELS, _BATCH_BYTES = 10_000, 8 << 20
_ROUNDING = 2e-7  # by which single-precision products make a band's misfit flicker


class LocalState(NamedTuple):
    """The variational parameters φ of some patches. Each array has the patch first."""

    endmembers: Elements | Coordinates  # φ_k^A: the posterior of each patch's spectra
    abundances: np.ndarray  # that of each pixel's abundances, in the posterior's own terms
    squares: np.ndarray  # (patch, pixel): yᵀy, in the cube's units
    earlier_mean: np.ndarray | None = None  # of `endmembers` an iteration ago, for momentum


@dataclass
class Batch:
    """A few patches while they are solved. Each method adds what it needs."""

    pixels: np.ndarray  # (patch, pixel, band), repaired, in the cube's units
    valid: np.ndarray  # (patch, pixel)
    squares: np.ndarray  # (patch, pixel): yᵀy


class Estimate(NamedTuple):
    """The posterior of each pixel's amounts, which are its abundances times its brightness."""

    inlier: np.ndarray  # (patch, pixel)
    amounts: np.ndarray  # (patch, endmember, pixel)
    covariance: np.ndarray  # (patch, endmember, endmember, pixel)


class LocalUpdate(NamedTuple):
    state: LocalState | None
    statistics: Statistics | None  # None if no sweep was made
    maps: Arrays  # each with the patch first


class GlobalUpdate(NamedTuple):
    parameters: Parameters
    elbo: float  # per valid pixel, of the sweep that gave the statistics
    change: float  # relative, of the mean spectra; or of the misfit where those are held


OwnBatch = TypeVar("OwnBatch", bound=Batch)
# From a method, one of its solved batches, and that batch's pixels as they were read.
MakeMaps = Callable[[Any, Any, Patches], Arrays]


class Method(ABC, Generic[OwnBatch]):
    """A way to solve pixels and to improve the parameters, at given parameters."""

    def __init__(self, parameters: Parameters, settings: Settings) -> None:
        # Copies, since numba compiles again for each mix of read-only and writable arrays.
        self.parameters, self.settings = map_fields(_writable, parameters), settings
        self.to_model_units = 1 / parameters.scale  # a factor, from the cube's

    def local_update(
        self,
        patches: Patches,
        state: LocalState | None = None,
        sweeps: int = 1,
        *,
        make_maps: MakeMaps | None = None,
        anomaly_step: int = 1,
    ) -> LocalUpdate:
        """Improve the patches' state by some sweeps; without a state, from a cold one.

        One pixel in `anomaly_step` adds to the covariance of the misfit, which is costly; with 0,
        none does.
        """
        cold = state is None
        state = self.cold_state(*patches.valid.shape) if cold else map_fields(_writable, state)
        statistics, maps = [], []
        for where in _batches(patches):
            some = select(patches, where)
            batch = self.prepare(
                self._repaired(some.pixels), some.valid, select(state, where), cold
            )
            if sweeps:
                moments, sums = self.solve(batch, sweeps)
                statistics.append(self._statistics(batch, moments, sums, anomaly_step))
            if make_maps:
                maps.append(make_maps(self, batch, some))
        return LocalUpdate(state, reduce(add, statistics) if sweeps else None, _stacked(maps))

    def global_update(self, statistics: Statistics) -> GlobalUpdate:
        """New parameters, from the statistics of all the patches."""
        old, new = self.parameters, self.update_parameters(statistics)
        if statistics.inliers >= 1:
            variance = brightness.update_variance(statistics, self.settings.brightness_std)
            new = replace(new, brightness_variance=variance)
        if old.anomalies and statistics.anomalies:
            anomalies = old.anomalies.update(statistics.anomalies, statistics.pixels)
            new = replace(new, anomalies=anomalies)
        elbo = self.elbo(statistics) / statistics.pixels
        before, (after, spread) = self.spectra()[0], type(self)(new, self.settings).spectra()
        if not np.isfinite(elbo + after.sum() + spread.sum()):
            raise InputError(
                "The fit broke down: its parameters are no longer finite. Ask for fewer "
                "endmembers, or use model 'field'."
            )
        materials = old.materials._replace(order=result_order(after, old.materials.known))
        held = materials.held_mean.all()
        change = _change_of_misfit(old, new) if held else _relative_change(before, after)
        return GlobalUpdate(replace(new, materials=materials), float(elbo), change)

    def misfit(self, batch: OwnBatch, amounts: np.ndarray, step: int = 1) -> Misfit:
        """The sum of squares and the whitened residual of one pixel in `step`."""
        shape, anomalies = batch.valid[:, ::step].shape, self.parameters.anomalies
        directions = len(anomalies.directions) if anomalies else 0
        found = Misfit(np.empty(shape), np.empty((*shape, directions), np.float32))
        measure_misfit(self.mixture(batch, amounts), self._whitening, step, found)
        return found

    @cached_property
    def _whitening(self) -> np.ndarray:
        anomalies, bands = self.parameters.anomalies, len(self.parameters.noise.variance)
        axes = anomalies.axes * self.to_model_units if anomalies else np.empty((bands, 0))
        return np.pad(axes, [(0, 0), (0, -axes.shape[1] % WIDTH)]).astype(np.float32, order="C")

    def _repaired(self, pixels: np.ndarray) -> np.ndarray:
        if repairs := self.parameters.repairs:
            pixels = repairs.apply(pixels, self.parameters.scale)
        pixels = np.ascontiguousarray(pixels, np.float32).view()
        pixels.flags.writeable = False
        return pixels

    def _statistics(
        self, batch: OwnBatch, moments: Moments, sums: PriorSums, anomaly_step: int
    ) -> Statistics:
        squares = np.zeros(batch.pixels.shape[2])
        if self.settings.noise == "shared":  # only their total matters, which is known already
            squares += np.vdot(moments.inlier, batch.squares) / len(squares)
        else:
            add_band_squares(batch.pixels, moments.inlier, squares)
        anomaly_sums = None
        anomalies = self.parameters.anomalies
        if anomalies and anomaly_step and self.settings.outliers == "learned":
            scores = self.misfit(batch, moments.weighted, anomaly_step).whitened
            stands_for = batch.valid.shape[1] / scores.shape[1]
            anomaly_sums = anomalies.sums(scores, stands_for * moments.inlier[:, ::anomaly_step])
        return Statistics(
            pixels=float(np.count_nonzero(batch.valid)),
            patches=len(batch.valid),
            inliers=moments.inlier.sum(),
            squares=squares * self.to_model_units**2,
            objective=moments.objective.sum(),
            prior=sums,
            amounts=np.einsum("knp->kn", moments.weighted).sum(0, np.float64),
            filled=np.array(
                [np.count_nonzero(one) for one in (moments.weighted > 0.5).swapaxes(0, 1)]
            ),
            brightness_squares=moments.second.sum(),
            anomalies=anomaly_sums,
        )

    # What a method supplies for the iterations.

    def cold_state(self, patches: int, pixels: int) -> LocalState | None:
        """The state before any sweep; None if the method carries nothing between iterations."""
        return None

    @abstractmethod
    def prepare(self, pixels: np.ndarray, valid: np.ndarray, state: Any, cold: bool) -> OwnBatch:
        """Work out whatever stays the same during the sweeps of a batch."""

    @abstractmethod
    def solve(self, batch: OwnBatch, sweeps: int) -> tuple[Moments, PriorSums]:
        """Improve the batch in place."""

    @abstractmethod
    def update_parameters(self, statistics: Statistics) -> Parameters:
        """With a new prior, noise and outlier rate."""

    @abstractmethod
    def elbo(self, statistics: Statistics) -> float:
        """The objective, summed over the pixels."""

    @property
    def sweeps_per_iteration(self) -> int:
        """On the sample, where a patch's state is carried along."""
        return 1

    @property
    def intermediate_sweeps(self) -> int:
        """From a cold state, in a pass that makes no maps and only leads to the next."""
        return self.parameters.final_sweeps

    # What a method supplies for the result.

    @abstractmethod
    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each material's spectrum, (endmember, band)."""

    @abstractmethod
    def times_precision(self, spectra: np.ndarray) -> np.ndarray:
        """Rows times the inverse of the noise's covariance."""

    @abstractmethod
    def estimate(self, batch: OwnBatch) -> Estimate:
        """The posterior of the pixels of a solved batch."""

    @abstractmethod
    def local_spectra(self, batch: OwnBatch) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each patch's spectra, (patch, endmember, band) float32."""

    @abstractmethod
    def mixture(self, batch: OwnBatch, amounts: np.ndarray) -> Mixture:
        """The pixels, and what is taken off them to leave their residuals."""

    @cached_property
    def library(self) -> np.ndarray:
        """Every spectrum that pixels are mixed from, (spectrum, band)."""
        return self.spectra()[0]

    @property
    def library_materials(self) -> np.ndarray | None:
        """The endmember of each of those, if an endmember may have several."""
        return None

    def library_amounts(self, batch: OwnBatch) -> np.ndarray | None:
        """Likewise, each pixel's amount of each: (patch, pixel, spectrum)."""
        return None

    def brightness(self, batch: OwnBatch, amounts: np.ndarray) -> np.ndarray:
        """Each pixel's brightness against the mean spectra, so it has no jump at a patch's edge."""
        return amounts.sum(1)

    @property
    def corner_std(self) -> float:
        """How much of each other material a mean spectrum may hold unnoticed."""
        return 0.0


def _writable(value: Any) -> Any:
    return np.array(value, order="C") if isinstance(value, np.ndarray) else value


def batch_pixels(bands: int) -> int:
    """How many pixels are best solved at once."""
    return min(_BATCH_PIXELS, _BATCH_BYTES // (4 * bands))


def _batches(patches: Patches) -> Iterator[slice]:
    count, pixels, bands = patches.pixels.shape
    size = max(1, batch_pixels(bands) // pixels)
    return (slice(first, first + size) for first in range(0, count, size))


def _stacked(maps: list[Arrays]) -> Arrays:
    if len(maps) == 1:
        return maps[0]
    return {name: np.concatenate([each[name] for each in maps]) for name in (maps or [{}])[0]}


def _relative_change(before: np.ndarray, after: np.ndarray) -> float:
    return float(np.linalg.norm(after - before) / np.linalg.norm(before))


def _change_of_misfit(old: Parameters, new: Parameters) -> float:
    """Where the spectra cannot change, the misfit and the brightness show convergence."""
    before, step = old.noise.misfit, new.noise.misfit - old.noise.misfit
    after = before + np.where(np.abs(step) > _ROUNDING, step, 0)
    of_brightness = abs(new.brightness_variance**0.5 - old.brightness_variance**0.5)
    return max(_relative_change(np.sqrt(before), np.sqrt(after)), of_brightness)
