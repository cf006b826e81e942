"""Patch endmembers that are a shared basis times a few coordinates of the patch.

Endmember n is Σ_j basis[n, j] · z[n, j], with z[n, 0] = 1. Pixels enter only through their
projections on the basis, so a local sweep never touches the bands.
"""

from typing import NamedTuple

import numpy as np

from helen_dask.kernels.compile import inline, inline_allocating, kernel
from helen_dask.kernels.lanes import WIDTH, double, total, where
from helen_dask.kernels.memory import Table, column, first_lanes, load, store, table
from helen_dask.kernels.mixture import Moments

LEAST_DAMPING = 0.1
MEAN_FIELD, NEWTON, CURVATURE_ONLY = range(3)


class Coordinates(NamedTuple):
    """The Gaussian over a patch's free coordinates, flattened as (endmember, direction)."""

    mean: np.ndarray  # (patch, free)
    covariance: np.ndarray  # (patch, free, free)
    freedom: np.ndarray  # (patch, endmember): scales the prior's spread in this patch
    last_step: np.ndarray  # (patch, free + 2): the last Newton step, its slope, and its damping


class Subspace(NamedTuple):
    gram: np.ndarray  # (endmember, 1 + rank, endmember, 1 + rank): of the whitened basis
    prior_mean: np.ndarray  # (free,)
    prior_precision: np.ndarray  # (free, free)


@inline
def _coordinate(z: Coordinates, k: int, n: int, j: int, rank: int) -> float:
    return 1.0 if j == 0 else z.mean[k, n * rank + j - 1]


@kernel
def local_likelihood(
    space: Subspace, z: Coordinates, projected: np.ndarray, gram: np.ndarray, out: np.ndarray
) -> None:
    """Each patch's E[Aᵀ Λ A] in `gram`, and E[A]ᵀ Λ y in `out`, from projections on the basis."""
    patches, count, pixels = out.shape
    width = space.gram.shape[1]
    rank = width - 1
    for k in range(patches):
        for n in range(count):
            for m in range(n + 1):
                entry = 0.0
                for i in range(width):
                    for j in range(width):
                        moment = _coordinate(z, k, n, i, rank) * _coordinate(z, k, m, j, rank)
                        if i > 0 and j > 0:
                            moment += z.covariance[k, n * rank + i - 1, m * rank + j - 1]
                        entry += space.gram[n, i, m, j] * moment
                gram[k, n, m] = gram[k, m, n] = entry
            for p in range(0, pixels, WIDTH):
                value = load(projected, (k, n * width, p))
                for j in range(1, width):
                    value += load(projected, (k, n * width + j, p)) * z.mean[k, n * rank + j - 1]
                store(out, (k, n, p), value)


@inline
def _invert(matrix: np.ndarray, inverse: np.ndarray) -> float:
    """Of a positive definite matrix. Returns its log determinant."""
    size, log_determinant = len(matrix), 0.0
    for i in range(size):
        for j in range(size):
            inverse[i, j] = matrix[i, j]
    for i in range(size):
        pivot = max(inverse[i, i], 1e-12 * matrix[i, i])
        log_determinant += np.log(pivot)
        inverse[i, i] = 1.0
        for j in range(size):
            inverse[i, j] /= pivot
        for row in range(size):
            if row != i:
                factor, inverse[row, i] = inverse[row, i], 0.0
                for j in range(size):
                    inverse[row, j] -= factor * inverse[i, j]
    return log_determinant


@inline
def _fill_coupling(space: Subspace, z: Coordinates, k: int, coupling: np.ndarray) -> None:
    """The whitened product of each of the patch's endmembers with each free direction."""
    count, width = space.gram.shape[:2]
    rank = width - 1
    for m in range(count):
        for n in range(count):
            for j in range(rank):
                entry = space.gram[m, 0, n, j + 1]
                for i in range(rank):
                    entry += space.gram[m, i + 1, n, j + 1] * z.mean[k, m * rank + i]
                coupling[m, n * rank + j] = entry


@inline
def _sum_covariances(covariance: np.ndarray, k: int, weights: Table, out: np.ndarray) -> None:
    """Over the pixels of patch k."""
    for i in range(len(out)):
        for j in range(i + 1):
            sums = double(0.0)
            for group in range(len(weights)):
                sums += weights[group] * load(covariance, (k, i, j, group * WIDTH))
            out[i, j] = out[j, i] = total(sums)


@inline_allocating
def _subtract_absorbed(
    coupling: np.ndarray, moments: Moments, k: int, rank: int, share: float, precision: np.ndarray
) -> None:
    """Take from `precision` what the pixels' amounts can make up for by moving with z."""
    count, pixels = len(coupling), moments.inlier.shape[1]
    groups = -(-pixels // WIDTH)
    weights, summed = column(groups), np.empty((count, count))
    for n in range(count):
        for m in range(n + 1):
            for group in range(groups):
                p = group * WIDTH
                inlier = where(first_lanes(pixels - p), load(moments.inlier, (k, p)), 0.0)
                weights[group] = (
                    inlier * load(moments.mean, (k, n, p)) * load(moments.mean, (k, m, p))
                )
            _sum_covariances(moments.covariance, k, weights, summed)
            for a in range(n * rank, (n + 1) * rank):
                for b in range(m * rank, min((m + 1) * rank, a + 1)):
                    entry = 0.0
                    for i in range(count):
                        row = 0.0
                        for j in range(count):
                            row += summed[i, j] * coupling[j, b]
                        entry += coupling[i, a] * row
                    precision[a, b] = precision[b, a] = precision[a, b] - share * entry


@inline
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    value = 0.0
    for a in range(len(first)):
        value += first[a] * second[a]
    return value


@inline
def _multiply(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for a in range(len(vector)):
        out[a] = 0.0
        for b in range(len(vector)):
            out[a] += matrix[a, b] * vector[b]


@inline
def _damping(last_step: np.ndarray, slope: np.ndarray) -> float:
    """Raised where the last step overshot, lowered where it fell short."""
    if last_step[-2] == 0:  # there was none
        return last_step[-1]
    left = _dot(slope, last_step) / (last_step[-2] + 1e-6)
    last_step[-1] = min(max(last_step[-1] * min(max(1 - 2 * left, 0.6), 4.0), LEAST_DAMPING), 1.0)
    return last_step[-1]


@kernel
def update_coordinates(
    space: Subspace,
    projected: np.ndarray,
    moments: Moments,
    mode: int,
    z: Coordinates,
    marginal: np.ndarray,
    log_determinant: np.ndarray,
) -> None:
    """Update z in place, and give the log determinant of its precision.

    MEAN_FIELD is the exact block update. That crawls wherever a change of the endmembers can be
    undone by the abundances, so NEWTON steps on the evidence, which allows for the undoing.
    CURVATURE_ONLY moves nothing, and leaves the evidence's inverse curvature in `marginal`.
    """
    count, width = space.gram.shape[:2]
    rank, pixels = width - 1, projected.shape[2]
    free = count * rank
    precision, coupling = np.empty((free, free)), np.empty((count, free))
    slope, step, pulled = np.empty(free), np.empty(free), np.empty(free)
    prior = np.empty((free, free))
    for k in range(len(projected)):
        _fill_coupling(space, z, k, coupling)
        for a in range(free):
            n, j = a // rank, a % rank + 1
            for b in range(free):
                prior[a, b] = space.prior_precision[a, b] / z.freedom[k, n] ** 2
            sums = double(0.0)
            for p in range(0, pixels, WIDTH):
                term = load(moments.weighted, (k, n, p)) * load(projected, (k, n * width + j, p))
                # Excluded pixels have no weight, but may have overflowed.
                sums += where(
                    first_lanes(pixels - p) & (load(moments.inlier, (k, p)) > 0.0), term, 0.0
                )
            force = total(sums)
            for m in range(count):
                for i in range(rank):
                    b = m * rank + i
                    data = space.gram[n, j, m, i + 1] * moments.second[k, n, m]
                    precision[a, b] = prior[a, b] + data
                    force -= prior[a, b] * (z.mean[k, b] - space.prior_mean[b])
                force -= coupling[m, a] * moments.second[k, n, m]
            slope[a] = force
        log_determinant[k] = _invert(precision, z.covariance[k])
        if mode != MEAN_FIELD:
            share = 1.0 if mode == CURVATURE_ONLY else 1 - _damping(z.last_step[k], slope)
            _subtract_absorbed(coupling, moments, k, rank, share, precision)
            _invert(precision, marginal[k])
        if mode == CURVATURE_ONLY:
            continue
        _multiply(z.covariance[k] if mode == MEAN_FIELD else marginal[k], slope, step)
        if mode == NEWTON:
            # A long step can push pixels against the simplex, where the curvature is far higher.
            _multiply(prior, step, pulled)
            length = 1 / np.sqrt(max(1.0, _dot(step, pulled) / 4))
            for a in range(free):
                step[a] = z.last_step[k, a] = length * step[a]
            z.last_step[k, free] = _dot(step, slope)
        for a in range(free):
            z.mean[k, a] += step[a]


@kernel
def widen_covariance(
    space: Subspace, z: Coordinates, marginal: np.ndarray, moments: Moments
) -> None:
    """Add to each pixel's covariance what its amounts inherit from the uncertainty of z."""
    count, width = space.gram.shape[:2]
    rank, pixels = width - 1, moments.inlier.shape[1]
    free = count * rank
    coupling, spread = np.empty((count, free)), table(count, count)
    response, carried = table(count, free), column(free)
    for k in range(len(marginal)):
        _fill_coupling(space, z, k, coupling)
        for p in range(0, pixels, WIDTH):
            for n in range(count):
                for m in range(count):
                    spread[n, m] = load(moments.covariance, (k, n, m, p))
                for a in range(free):
                    entry = double(0.0)
                    for m in range(count):
                        entry += spread[n, m] * coupling[m, a]
                    response[n, a] = entry * load(moments.mean, (k, a // rank, p))
            for n in range(count):
                for a in range(free):
                    entry = double(0.0)
                    for b in range(free):
                        entry += response[n, b] * marginal[k, a, b]
                    carried[a] = entry
                for m in range(n + 1):
                    entry = spread[n, m]
                    for a in range(free):
                        entry += carried[a] * response[m, a]
                    store(moments.covariance, (k, n, m, p), entry)
                    store(moments.covariance, (k, m, n, p), entry)
