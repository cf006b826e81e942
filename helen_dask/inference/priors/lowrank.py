"""A prior that moves all bands together: each endmember varies along a few directions.

Endmember n of a patch is basis[n, 0] + Σ_j basis[n, j] z[n, j]. The Gaussian over z has a learned
`centre` and `spread`. Learning those is the same as re-centring and re-scaling z after each sweep,
which speeds convergence, but leaves the patches' state untouched.
"""

from functools import cached_property

import numpy as np

from helen_dask.inference.priors.base import Guess, Prior
from helen_dask.inference.types import Arrays
from helen_dask.kernels.lowrank import (
    CURVATURE_ONLY,
    LEAST_DAMPING,
    MEAN_FIELD,
    NEWTON,
    Coordinates,
    Subspace,
    local_likelihood,
    update_coordinates,
    widen_covariance,
)
from helen_dask.kernels.mixture import Moments
from helen_dask.kernels.products import accumulate, project
from helen_dask.settings import Settings

_PURITY = (0.75, 0.95)  # of a patch's purest pixel: where a spectrum starts to vary, and is free
_LEAST_FREEDOM = 0.05
_LEAST_SPREAD = 1e-12
_UNBOUNDED = 1e6
_WITHIN_PATCH = 0.25  # variance of a spectrum inside a patch, over that between patches


class LowRankPrior(Prior):
    band_parameters = ("basis",)
    drifting_state = "coordinates"

    def __init__(self, parameters: Arrays) -> None:
        super().__init__(parameters)
        self.basis = parameters["basis"]
        self.count, width, self.bands = self.basis.shape
        self.rank, self.free = width - 1, self.count * (width - 1)
        self.rows = self.basis.reshape(-1, self.bands)

    @classmethod
    def directions(cls, settings: Settings) -> int:
        return settings.rank

    @classmethod
    def first_parameters(cls, guess: Guess) -> Arrays:
        count, rank, _ = guess.directions.shape
        return {
            "basis": np.concatenate([guess.mean[:, None], guess.directions], 1),
            "centre": np.zeros((count, rank)),
            "spread": np.tile(np.eye(rank), (count, 1, 1)),
        }

    @cached_property
    def _space(self) -> Subspace:
        gram = (self.rows * self.noise_precision) @ self.rows.T
        precision = self._joint(np.linalg.inv(self.parameters["spread"]))
        shape = self.basis.shape[:2]
        return Subspace(gram.reshape(shape + shape), self.parameters["centre"].ravel(), precision)

    @cached_property
    def _filters(self) -> np.ndarray:
        return (self.rows * self.noise_precision * self.unit).astype(np.float32)[None]

    def _joint(self, blocks: np.ndarray) -> np.ndarray:
        return np.einsum("nm,nij->nimj", np.eye(self.count), blocks).reshape(self.free, self.free)

    def _blocks(self, joint: np.ndarray) -> np.ndarray:
        shape = (*joint.shape[:-2], self.count, self.rank, self.count, self.rank)
        return np.einsum("...ninj->...nij", joint.reshape(shape))

    def _variance(self, spread: np.ndarray, basis: np.ndarray) -> np.ndarray:
        return (basis[:, 1:] * (spread @ basis[:, 1:])).sum(-2)

    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        shift = np.einsum("nj,njb->nb", self.parameters["centre"], self.basis[:, 1:])
        return self.basis[:, 0] + shift, self._variance(self.parameters["spread"], self.basis)

    def cold_state(self, patches: int) -> Arrays:
        return {
            "coordinates": np.tile(self._space.prior_mean, (patches, 1)),
            "coordinate_covariance": np.zeros((patches, self.free, self.free)),
            "freedom": np.ones((patches, self.count)),
            "trail": np.tile([*np.zeros(self.free + 1), LEAST_DAMPING], (patches, 1)),
        }

    def restrict_to_pure(self, state: Arrays, moments: Moments) -> None:
        shares = moments.weighted * np.linalg.norm(self.spectra()[0], axis=1)[:, None]
        purest = (shares / (shares.sum(1, keepdims=True) + 1e-9)).max(2)
        state["freedom"][:] = np.interp(purest, _PURITY, (_LEAST_FREEDOM, 1))

    def _coordinates(self, state: Arrays) -> Coordinates:
        names = "coordinates", "coordinate_covariance", "freedom", "trail"
        return Coordinates(*(state[name] for name in names))

    def _with_ones(self, state: Arrays) -> np.ndarray:
        full = np.ones((len(state["coordinates"]), self.count, self.rank + 1))
        full[..., 1:] = state["coordinates"].reshape(len(full), self.count, self.rank)
        return full

    def sweeps_to_settle(self, responsive: bool) -> int:
        if not self.rank:
            return 3
        if not responsive:
            return super().sweeps_to_settle(responsive)
        return 4 if self._settles_quickly else 5

    def sweeps_to_learn(self, responsive: bool) -> int:
        return 2 if responsive and self._settles_quickly else self.sweeps_to_settle(responsive)

    @property
    def _settles_quickly(self) -> bool:
        """With the spectra held, little but the noise is learned. Format 1 keeps its answers."""
        held = self.parameters["held_mean"].all() and self.parameters["held_spread"].all()
        return bool(held) and "misfit_directions" in self.parameters

    def reduce(self, pixels: np.ndarray) -> np.ndarray:
        projected = np.empty((len(pixels), len(self.rows), pixels.shape[1]), np.float32)
        project(pixels, self._filters, projected)
        return projected

    def likelihood(self, reduced: np.ndarray, state: Arrays) -> tuple[np.ndarray, np.ndarray]:
        patches, _, pixels = reduced.shape
        gram = np.empty((patches, self.count, self.count))
        projection = np.empty((patches, self.count, pixels), np.float32)
        local_likelihood(self._space, self._coordinates(state), reduced, gram, projection)
        return projection, gram

    def _step(
        self, reduced: np.ndarray, z: Coordinates, moments: Moments, mode: int
    ) -> tuple[np.ndarray, np.ndarray]:
        marginal, log_determinant = np.empty_like(z.covariance), np.zeros(len(reduced))
        if self.rank:
            update_coordinates(self._space, reduced, moments, mode, z, marginal, log_determinant)
        return marginal, log_determinant

    def improve(self, reduced: np.ndarray, state: Arrays, moments: Moments) -> None:
        mode = NEWTON if len(moments.mean) else MEAN_FIELD
        self._step(reduced, self._coordinates(state), moments, mode)

    def finish(
        self, pixels: np.ndarray, reduced: np.ndarray, state: Arrays, moments: Moments
    ) -> Arrays:
        z = self._coordinates(state)
        _, log_determinant = self._step(reduced, z, moments, MEAN_FIELD)
        patches, full = len(pixels), self._with_ones(state)
        cross = np.empty((patches, self.count, self.bands), np.float32)
        accumulate(pixels, moments.weighted, cross)
        products = full[:, :, :, None, None] * full[:, None, None]
        shape = (patches, self.count, self.rank, self.count, self.rank)
        products[:, :, 1:, :, 1:] += z.covariance.reshape(shape)
        return {
            "cross": full.transpose(1, 2, 0) @ cross.transpose(1, 0, 2).astype(float) * self.unit,
            "second": np.einsum("knm,knimj->nimj", moments.second, products),
            "coordinate_moments": np.einsum("kn,kninj->nij", z.freedom**-2, products),
            "log_determinant": log_determinant.sum() + 2 * self.rank * np.log(z.freedom).sum(),
        }

    def _normal_equations(self, sums: Arrays) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.rows)
        return sums["second"].reshape(size, size), sums["cross"].reshape(size, self.bands)

    def explained(self, sums: Arrays) -> np.ndarray:
        second, cross = self._normal_equations(sums)
        return (self.rows * (2 * cross - second @ self.rows)).sum(0)

    def _scatter(self, sums: Arrays, centre: np.ndarray) -> np.ndarray:
        """The mean over patches of E[(z - centre)(z - centre)ᵀ] / freedom²."""
        shift = np.concatenate(
            [-centre[..., None], np.tile(np.eye(self.rank), (self.count, 1, 1))], 2
        )
        return shift @ (sums["coordinate_moments"] / sums["patches"]) @ shift.mT

    def divergence(self, sums: Arrays) -> float:
        spread = self.parameters["spread"]
        scatter = self._scatter(sums, self.parameters["centre"])
        each = (np.linalg.inv(spread) * scatter).sum() + np.linalg.slogdet(spread)[1].sum()
        return float(sums["patches"] * (each - self.free) + sums["log_determinant"]) / 2

    def refit(self, sums: Arrays) -> Arrays:
        held_mean, held_spread = self.parameters["held_mean"], self.parameters["held_spread"]
        second, cross = self._normal_equations(sums)
        moving = ~np.column_stack([held_mean, *[held_spread] * self.rank]).ravel()
        # A pull towards the present rows keeps those of an unused material where they are.
        system = second[moving][:, moving] + 1e-6 * np.eye(moving.sum())
        rows = self.rows.copy()
        rows[moving] += np.linalg.solve(system, (cross - second @ self.rows)[moving])
        basis = rows.reshape(self.basis.shape)
        mean = sums["coordinate_moments"][:, 1:, 0] / sums["coordinate_moments"][:, :1, 0]
        centre = np.where(held_mean[:, None], self.parameters["centre"], mean)
        spread = np.where(
            held_spread[:, None, None], self.parameters["spread"], self._scatter(sums, centre)
        )
        return {"basis": basis, "centre": centre, "spread": self._bounded(spread, basis)}

    def _bounded(self, spread: np.ndarray, basis: np.ndarray) -> np.ndarray:
        variance = np.maximum(self._variance(spread, basis).mean(-1), 1e-300)
        most = np.minimum(self.parameters["most_variance"], variance)
        return spread * (most / variance)[:, None, None] + _LEAST_SPREAD * np.eye(self.rank)

    def local_spectra(self, state: Arrays) -> tuple[np.ndarray, np.ndarray]:
        basis, patches = self.basis.astype(np.float32), len(state["coordinates"])
        mean = self._with_ones(state).astype(np.float32).transpose(1, 0, 2) @ basis
        pairs = (basis[:, 1:, None] * basis[:, None, 1:]).reshape(self.count, -1, self.bands)
        blocks = self._blocks(state["coordinate_covariance"]).astype(np.float32)
        variance = blocks.reshape(patches, self.count, self.rank**2).transpose(1, 0, 2) @ pairs
        return mean.transpose(1, 0, 2), np.maximum(variance, 0).transpose(1, 0, 2)

    def propagate(self, reduced: np.ndarray, state: Arrays, moments: Moments) -> None:
        if not self.rank:
            return
        z = self._coordinates(state)
        unheld = z._replace(freedom=np.ones_like(z.freedom))
        marginal, _ = self._step(reduced, unheld, moments, CURVATURE_ONLY)
        prior = self._joint(self.parameters["spread"])
        # Identical endmembers leave no curvature to invert, and the data then say nothing.
        marginal[~(np.abs(marginal).max((1, 2)) < _UNBOUNDED * prior.max())] = prior
        widen_covariance(self._space, z, marginal + _WITHIN_PATCH * prior, moments)
        z.covariance[:] = marginal

    def extrapolate(self, earlier: Arrays, weight: float) -> Arrays:
        names = ("basis", "centre")
        return {name: self.carry(self.parameters[name], earlier[name], weight) for name in names}
