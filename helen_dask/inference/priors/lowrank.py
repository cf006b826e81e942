"""A prior that moves all bands together: each endmember varies along a few directions.

Endmember n of a patch is basis[n, 0] + Σ_j basis[n, j] z[n, j]. The Gaussian over z has a learned
`centre` and `spread`. Learning those is the same as re-centring and re-scaling z after each sweep,
which speeds convergence, but leaves the patches' state untouched.
"""

from functools import cached_property

import numpy as np

from helen_dask.inference.parameters import LowRank, Parameters
from helen_dask.inference.posteriors import POSTERIORS
from helen_dask.inference.priors.base import Guess, Prior
from helen_dask.inference.statistics import LowRankSums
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
# Two sweeps take only one Newton step. With this light damping it goes as far as three would.
_ONE_STEP_DAMPING = 0.01
_LEAST_SPREAD = 1e-12
_UNBOUNDED = 1e6
_WITHIN_PATCH = 0.25  # variance of a spectrum inside a patch, over that between patches


class LowRankPrior(Prior[LowRank, Coordinates, LowRankSums]):
    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        self.basis = self.values.basis
        self.count, width, self.bands = self.basis.shape
        self.rank, self.free = width - 1, self.count * (width - 1)
        self.rows = self.basis.reshape(-1, self.bands)
        self.first_damping = _ONE_STEP_DAMPING if parameters.final_sweeps == 2 else LEAST_DAMPING

    @classmethod
    def rank_for(cls, settings: Settings) -> int:
        return settings.rank

    @classmethod
    def final_sweeps(cls, settings: Settings, held: bool) -> int:
        if not POSTERIORS[settings.posterior].allows_newton:
            return super().final_sweeps(settings, held)
        return 4 if held else 5

    @classmethod
    def start(cls, guess: Guess) -> LowRank:
        count, rank, _ = guess.directions.shape
        basis = np.concatenate([guess.mean[:, None], guess.directions], 1)
        return LowRank(basis, np.zeros((count, rank)), np.tile(np.eye(rank), (count, 1, 1)))

    @cached_property
    def _space(self) -> Subspace:
        gram = (self.rows * self.noise_precision) @ self.rows.T
        precision = self._block_diagonal(np.linalg.inv(self.values.spread))
        shape = self.basis.shape[:2]
        return Subspace(gram.reshape(shape + shape), self.values.centre.ravel(), precision)

    @cached_property
    def _filters(self) -> np.ndarray:
        return (self.rows * self.noise_precision * self.to_model_units).astype(np.float32)[None]

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.linalg.norm(self.spectra()[0], axis=1)

    def _block_diagonal(self, blocks: np.ndarray) -> np.ndarray:
        return np.einsum("nm,nij->nimj", np.eye(self.count), blocks).reshape(self.free, self.free)

    def _with_ones(self, state: Coordinates) -> np.ndarray:
        """(patch, endmember, 1 + rank): the weight of each row of the basis."""
        full = np.ones((len(state.mean), self.count, self.rank + 1))
        full[..., 1:] = state.mean.reshape(len(full), self.count, self.rank)
        return full

    def cold_state(self, patches: int) -> Coordinates:
        return Coordinates(
            mean=np.tile(self._space.prior_mean, (patches, 1)),
            covariance=np.zeros((patches, self.free, self.free)),
            freedom=np.ones((patches, self.count)),
            last_step=np.tile([*np.zeros(self.free + 1), self.first_damping], (patches, 1)),
        )

    def restrict_to_pure(self, state: Coordinates, moments: Moments) -> None:
        """Hold a spectrum still in patches where no pixel is mostly that material.

        Nothing pins it down there, and it would be spent on the other materials' residuals.
        """
        shares = moments.weighted * self._lengths[:, None]
        purest = (shares / (shares.sum(1, keepdims=True) + 1e-9)).max(2)
        state.freedom[:] = np.interp(purest, _PURITY, (_LEAST_FREEDOM, 1))

    def project(self, pixels: np.ndarray) -> np.ndarray:
        projected = np.empty((len(pixels), len(self.rows), pixels.shape[1]), np.float32)
        project(pixels, self._filters, projected)
        return projected

    def likelihood(
        self, projected: np.ndarray, state: Coordinates
    ) -> tuple[np.ndarray, np.ndarray]:
        patches, _, pixels = projected.shape
        gram = np.empty((patches, self.count, self.count))
        projection = np.empty((patches, self.count, pixels), np.float32)
        local_likelihood(self._space, state, projected, gram, projection)
        return projection, gram

    def _run_kernel(
        self, projected: np.ndarray, state: Coordinates, moments: Moments, mode: int
    ) -> tuple[np.ndarray, np.ndarray]:
        marginal, log_determinant = np.empty_like(state.covariance), np.zeros(len(projected))
        if self.rank:
            out = marginal, log_determinant
            update_coordinates(self._space, projected, moments, mode, state, *out)
        return marginal, log_determinant

    def step_patches(self, projected: np.ndarray, state: Coordinates, moments: Moments) -> None:
        """`update_patches` without its sums. Given each pixel's moments, it is a Newton step."""
        self._run_kernel(projected, state, moments, NEWTON if len(moments.mean) else MEAN_FIELD)

    def update_patches(
        self, pixels: np.ndarray, projected: np.ndarray, state: Coordinates, moments: Moments
    ) -> LowRankSums:
        _, log_determinant = self._run_kernel(projected, state, moments, MEAN_FIELD)
        patches, full = len(pixels), self._with_ones(state)
        cross = np.empty((patches, self.count, self.bands), np.float32)
        accumulate(pixels, moments.weighted, cross)
        products = full[:, :, :, None, None] * full[:, None, None]
        shape = (patches, self.count, self.rank, self.count, self.rank)
        products[:, :, 1:, :, 1:] += state.covariance.reshape(shape)
        return LowRankSums(
            cross=full.transpose(1, 2, 0)
            @ cross.transpose(1, 0, 2).astype(float)
            * self.to_model_units,
            second=np.einsum("knm,knimj->nimj", moments.second, products),
            coordinates=np.einsum("kn,kninj->nij", state.freedom**-2, products),
            log_determinant=log_determinant.sum() + 2 * self.rank * np.log(state.freedom).sum(),
        )

    def _normal_equations(self, sums: LowRankSums) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.rows)
        return sums.second.reshape(size, size), sums.cross.reshape(size, self.bands)

    def explained_squares(self, sums: LowRankSums) -> np.ndarray:
        second, cross = self._normal_equations(sums)
        return (self.rows * (2 * cross - second @ self.rows)).sum(0)

    def _scatter(self, sums: LowRankSums, centre: np.ndarray) -> np.ndarray:
        """The sum over patches of E[(z - centre)(z - centre)ᵀ] / freedom²."""
        each = np.tile(np.eye(self.rank), (self.count, 1, 1))
        shift = np.concatenate([-centre[..., None], each], 2)
        return shift @ sums.coordinates @ shift.mT

    def kl_divergence(self, sums: LowRankSums, patches: float) -> float:
        _, centre, spread = self.values
        distances = (np.linalg.inv(spread) * self._scatter(sums, centre)).sum()
        each = np.linalg.slogdet(spread)[1].sum() - self.free
        return float(distances + patches * each + sums.log_determinant) / 2

    def update(self, sums: LowRankSums, patches: float) -> LowRank:
        held_mean, held_spread = self.materials.held_mean, self.materials.held_spread
        second, cross = self._normal_equations(sums)
        moving = ~np.column_stack([held_mean, *[held_spread] * self.rank]).ravel()
        # A pull towards the present rows keeps those of an unused material where they are.
        system = second[moving][:, moving] + 1e-6 * np.eye(moving.sum())
        rows = self.rows.copy()
        rows[moving] += np.linalg.solve(system, (cross - second @ self.rows)[moving])
        basis = rows.reshape(self.basis.shape)
        mean = sums.coordinates[:, 1:, 0] / sums.coordinates[:, :1, 0]
        centre = np.where(held_mean[:, None], self.values.centre, mean)
        scatter = self._scatter(sums, centre) / patches
        spread = np.where(held_spread[:, None, None], self.values.spread, scatter)
        variance = np.maximum(_band_variance(spread, basis).mean(-1), 1e-300)
        spread *= np.minimum(self.materials.most_variance / variance, 1)[:, None, None]
        return LowRank(basis, centre, spread + _LEAST_SPREAD * np.eye(self.rank))

    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        shift = np.einsum("nj,njb->nb", self.values.centre, self.basis[:, 1:])
        return self.basis[:, 0] + shift, _band_variance(self.values.spread, self.basis)

    def local_mean(self, state: Coordinates) -> np.ndarray:
        weights = self._with_ones(state).astype(np.float32).transpose(1, 0, 2)
        return (weights @ self.basis.astype(np.float32)).transpose(1, 0, 2)

    def local_levels(self, state: Coordinates) -> np.ndarray:
        return np.einsum("knj,nj->kn", self._with_ones(state), self._levels).astype(np.float32)

    @cached_property
    def _levels(self) -> np.ndarray:
        """Of each row of the basis, along its material's mean."""
        along = np.einsum("njb,nb->nj", self.basis, self.spectra()[0])
        usual = self._lengths[:, None] ** 2
        return np.divide(
            along,
            usual,
            out=np.tile(np.eye(self.rank + 1)[0], (self.count, 1)),
            where=usual > 1e-20,
        )

    def local_spectra(self, state: Coordinates) -> tuple[np.ndarray, np.ndarray]:
        basis, patches = self.basis.astype(np.float32), len(state.mean)
        pairs = (basis[:, 1:, None] * basis[:, None, 1:]).reshape(self.count, -1, self.bands)
        joint = state.covariance.reshape(patches, self.count, self.rank, self.count, self.rank)
        blocks = np.einsum("kninj->nkij", joint).astype(np.float32)
        variance = blocks.reshape(self.count, patches, self.rank**2) @ pairs
        return self.local_mean(state), np.maximum(variance, 0).transpose(1, 0, 2)

    def widen_covariances(
        self, projected: np.ndarray, state: Coordinates, moments: Moments
    ) -> None:
        """Let the uncertainty of each patch and that of its pixels widen each other, in place."""
        if not self.rank:
            return
        unheld = state._replace(freedom=np.ones_like(state.freedom))
        marginal, _ = self._run_kernel(projected, unheld, moments, CURVATURE_ONLY)
        prior = self._block_diagonal(self.values.spread)
        # Identical endmembers leave no curvature to invert, and the data then say nothing.
        marginal[~(np.abs(marginal).max((1, 2)) < _UNBOUNDED * prior.max())] = prior
        widen_covariance(self._space, state, marginal + _WITHIN_PATCH * prior, moments)
        state.covariance[:] = marginal

    def extrapolate(self, earlier: LowRank, weight: float) -> LowRank:
        basis = self.extrapolate_within_support(self.basis, earlier.basis, weight)
        centre = self.extrapolate_within_support(self.values.centre, earlier.centre, weight)
        return LowRank(basis, centre, self.values.spread)


class StaticPrior(LowRankPrior):
    """One endmember matrix for the whole scene: the model of the paper's Section II-B."""

    @classmethod
    def rank_for(cls, settings: Settings) -> int:
        return 0

    @classmethod
    def final_sweeps(cls, settings: Settings, held: bool) -> int:
        return 3


def _band_variance(spread: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return (basis[:, 1:] * (spread @ basis[:, 1:])).sum(-2)
