"""Non-negative amounts of many spectra, of which a pixel uses few.

It maximises pull·x - x·gram·x / 2 by Lawson and Hanson's active set. The rows of the Cholesky
factor are kept for all the spectra, not only for those in use. A step is then a few passes along
whole rows, and each candidate's exact gain is known, which spares most of the exchanges that alike
spectra otherwise cause.
"""

from typing import NamedTuple

import numpy as np

from helen_dask.kernels.compile import inline, kernel
from helen_dask.kernels.lanes import WIDTH, larger, where
from helen_dask.kernels.memory import load, store


class Sparsity(NamedTuple):
    """A cost of weight · log(softness + a material's amount), linearised at the first solution."""

    material: np.ndarray  # (spectrum,)
    weight: float
    softness: float


class _Work(NamedTuple):
    rows: np.ndarray  # (used, spectrum): the factor's inverse times the used rows of the Gram
    along: np.ndarray  # (used,): the factor's inverse times the pull
    slope: np.ndarray  # (spectrum,): of the objective, at the best amounts of those in use
    curvature: np.ndarray  # (spectrum,): what the spectra in use leave of the Gram's diagonal
    gain: np.ndarray  # (spectrum,)
    used: np.ndarray  # (used,): spectra
    amounts: np.ndarray  # (used,): never negative
    target: np.ndarray  # (used,): the best amounts, whatever their sign
    inverse_pivot: np.ndarray  # (used,)


@inline
def _best_candidate(work: _Work, least_gain: float) -> int:
    for at in range(0, len(work.slope), WIDTH):
        slope, curvature = larger(load(work.slope, (at,)), 0.0), load(work.curvature, (at,))
        store(work.gain, (at,), where(curvature > 0.0, slope * slope / curvature, 0.0))
    best = -1
    for k in range(len(work.gain)):
        if work.gain[k] > least_gain:
            best, least_gain = k, work.gain[k]
    return best


@inline
def _take_up(work: _Work, gram: np.ndarray, count: int, k: int) -> None:
    inverse = 1 / np.sqrt(work.curvature[k])
    along = work.slope[k] * inverse
    for at in range(0, len(gram), WIDTH):
        row = load(gram, (k, at))
        for i in range(count):
            row -= load(work.rows, (i, at)) * work.rows[i, k]
        row *= inverse
        store(work.rows, (count, at), row)
        store(work.slope, (at,), load(work.slope, (at,)) - row * along)
        store(work.curvature, (at,), load(work.curvature, (at,)) - row * row)
    work.curvature[k] = -1.0  # no candidate, whatever the rounding
    work.used[count], work.amounts[count] = k, 0.0
    work.along[count], work.inverse_pivot[count] = along, inverse


@inline
def _let_go(work: _Work, count: int, place: int) -> None:
    """Rotations move its part of the factor to the last row, which is then given back."""
    k, size = work.used[place], len(work.slope)
    for i in range(place, count - 1):
        following = work.used[i + 1]
        upper, lower = work.rows[i, following], work.rows[i + 1, following]
        inverse = 1 / np.sqrt(upper * upper + lower * lower)
        cos, sin = upper * inverse, lower * inverse
        for at in range(0, size, WIDTH):
            first, second = load(work.rows, (i, at)), load(work.rows, (i + 1, at))
            store(work.rows, (i, at), first * cos + second * sin)
            store(work.rows, (i + 1, at), second * cos - first * sin)
        upper, lower = work.along[i], work.along[i + 1]
        work.along[i], work.along[i + 1] = upper * cos + lower * sin, lower * cos - upper * sin
        work.used[i], work.amounts[i] = following, work.amounts[i + 1]
        work.inverse_pivot[i] = inverse
    work.curvature[k] = 0.0
    for at in range(0, size, WIDTH):
        row = load(work.rows, (count - 1, at))
        store(work.slope, (at,), load(work.slope, (at,)) + row * work.along[count - 1])
        store(work.curvature, (at,), load(work.curvature, (at,)) + row * row)
    for i in range(count - 1):
        work.curvature[work.used[i]] = -1.0


@inline
def _settle(work: _Work, count: int) -> int:
    """Go to the best amounts of the spectra in use, letting go of any that reaches zero."""
    while True:
        for i in range(count):
            work.target[i] = work.along[i]
        step, blocking = 1.0, -1
        for j in range(count - 1, -1, -1):
            k, target = work.used[j], work.target[j] * work.inverse_pivot[j]
            work.target[j] = target
            for i in range(j):
                work.target[i] -= work.rows[i, k] * target
            if target <= 0 and work.amounts[j] <= step * (work.amounts[j] - target):
                step, blocking = work.amounts[j] / (work.amounts[j] - target + 1e-300), j
        for i in range(count):
            work.amounts[i] += step * (work.target[i] - work.amounts[i])
        if blocking < 0:
            return count
        _let_go(work, count, blocking)
        count -= 1


@inline
def _charge(work: _Work, count: int, sparsity: Sparsity, totals: np.ndarray) -> None:
    """Take the cost of each material, at its present amount, off the pull."""
    totals[:] = sparsity.softness
    for i in range(count):
        totals[sparsity.material[work.used[i]]] += work.amounts[i]
    for k in range(len(work.slope)):
        work.slope[k] -= sparsity.weight / totals[sparsity.material[k]]
    for i in range(count):
        change = work.slope[work.used[i]] * work.inverse_pivot[i]
        work.along[i] += change
        for at in range(0, len(work.slope), WIDTH):
            store(work.slope, (at,), load(work.slope, (at,)) - load(work.rows, (i, at)) * change)


@kernel
def non_negative_rows(
    gram: np.ndarray,
    pulls: np.ndarray,
    sparsity: Sparsity,
    least_gain: float,
    out: np.ndarray,
    maxima: np.ndarray,
) -> None:
    """One problem for each row of `pulls`. `gram` must be positive definite."""
    size = len(gram)
    work = _Work(
        np.zeros((size, size)),
        np.zeros(size),
        np.zeros(size),
        np.zeros(size),
        np.zeros(size),
        np.zeros(size, np.intp),
        np.zeros(size),
        np.zeros(size),
        np.zeros(size),
    )
    totals = np.zeros(sparsity.material.max() + 1)
    for p in range(len(pulls)):
        count, charged = 0, sparsity.weight == 0
        for k in range(size):
            work.slope[k], work.curvature[k], out[p, k] = pulls[p, k], gram[k, k], 0.0
        for _ in range(4 * size + 2):
            best = _best_candidate(work, 2 * least_gain)
            if best >= 0:
                _take_up(work, gram, count, best)
                count += 1
            elif charged:
                break
            else:
                _charge(work, count, sparsity, totals)
                charged = True
            count = _settle(work, count)
        maxima[p] = 0.0
        for i in range(count):
            out[p, work.used[i]] = max(work.amounts[i], 0.0)
            maxima[p] += work.along[i] ** 2 / 2
