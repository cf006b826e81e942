"""Non-negative amounts of many spectra, of which a pixel uses few.

It maximises pull·x - x·gram·x / 2 by Lawson and Hanson's active set. The rows of the Cholesky
factor are kept for all the spectra, not only for those in use. A step is then a few passes along
whole rows, and each candidate's exact gain is known, which spares most of the exchanges that alike
spectra otherwise cause.
"""

from typing import NamedTuple

import numpy as np

from helen_dask.kernels.compile import inline, kernel
from helen_dask.kernels.lanes import WIDTH, double, where
from helen_dask.kernels.memory import load_whole, store

_STRIDE = 2 * WIDTH  # rows are padded to a multiple of this
_AT_ONCE = 6  # spectra taken up before the amounts are worked out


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
    leaders: np.ndarray  # (2, lane): the best gain in each lane, and where it was
    used: np.ndarray  # (used,): spectra
    amounts: np.ndarray  # (used,): never negative
    target: np.ndarray  # (used,): the best amounts, whatever their sign
    inverse_pivot: np.ndarray  # (used,)
    totals: np.ndarray  # (material,)


@inline
def _best_candidate(work: _Work, least_gain: float) -> int:
    gains, blocks = double(least_gain), double(-WIDTH)
    for at in range(0, len(work.slope), WIDTH):
        slope, curvature = load_whole(work.slope, (at,)), load_whole(work.curvature, (at,))
        gain = slope * slope / curvature
        better = (gain > gains) & (slope > 0.0) & (curvature > 0.0)
        gains, blocks = where(better, gain, gains), where(better, at, blocks)
    store(work.leaders, (0, 0), gains)
    store(work.leaders, (1, 0), blocks)
    lane = 0
    for other in range(1, WIDTH):
        lane = other if work.leaders[0, other] > work.leaders[0, lane] else lane
    return int(work.leaders[1, lane]) + lane


@inline
def _take_up(work: _Work, gram: np.ndarray, count: int, k: int) -> None:
    inverse = 1 / np.sqrt(work.curvature[k])
    along = work.slope[k] * inverse
    for at in range(0, len(work.slope), _STRIDE):  # two sums at once hide each other's delay
        first, second = load_whole(gram, (k, at)), load_whole(gram, (k, at + WIDTH))
        for i in range(count):
            first -= load_whole(work.rows, (i, at)) * work.rows[i, k]
            second -= load_whole(work.rows, (i, at + WIDTH)) * work.rows[i, k]
        for place, row in ((at, first * inverse), (at + WIDTH, second * inverse)):
            store(work.rows, (count, place), row)
            store(work.slope, (place,), load_whole(work.slope, (place,)) - row * along)
            store(work.curvature, (place,), load_whole(work.curvature, (place,)) - row * row)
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
            first, second = load_whole(work.rows, (i, at)), load_whole(work.rows, (i + 1, at))
            store(work.rows, (i, at), first * cos + second * sin)
            store(work.rows, (i + 1, at), second * cos - first * sin)
        upper, lower = work.along[i], work.along[i + 1]
        work.along[i], work.along[i + 1] = upper * cos + lower * sin, lower * cos - upper * sin
        work.used[i], work.amounts[i] = following, work.amounts[i + 1]
        work.inverse_pivot[i] = inverse
    work.curvature[k] = 0.0
    for at in range(0, size, WIDTH):
        row = load_whole(work.rows, (count - 1, at))
        store(work.slope, (at,), load_whole(work.slope, (at,)) + row * work.along[count - 1])
        store(work.curvature, (at,), load_whole(work.curvature, (at,)) + row * row)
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
def _charge(work: _Work, count: int, sparsity: Sparsity) -> None:
    """Take the cost of each material, at its present amount, off the pull."""
    totals = work.totals
    for n in range(len(totals)):
        totals[n] = sparsity.softness
    for i in range(count):
        totals[sparsity.material[work.used[i]]] += work.amounts[i]
    for k in range(len(sparsity.material)):
        work.slope[k] -= sparsity.weight / totals[sparsity.material[k]]
    for i in range(count):
        change = work.slope[work.used[i]] * work.inverse_pivot[i]
        work.along[i] += change
        for at in range(0, len(work.slope), WIDTH):
            store(
                work.slope,
                (at,),
                load_whole(work.slope, (at,)) - load_whole(work.rows, (i, at)) * change,
            )


@inline
def _solve_rows(
    work: _Work,
    gram: np.ndarray,
    pulls: np.ndarray,
    sparsity: Sparsity,
    least_gain: float,
    out: np.ndarray,
    maxima: np.ndarray,
) -> None:
    size = len(gram)
    for p in range(len(pulls)):
        count, charged = 0, sparsity.weight == 0
        for k in range(size):
            work.slope[k], work.curvature[k], out[p, k] = pulls[p, k], gram[k, k], 0.0
        for step in range(4 * size + 2):
            before = count
            # One at a time cannot cycle.
            for _ in range(_AT_ONCE if step < size // 2 else 1):
                best = _best_candidate(work, 2 * least_gain)
                if best < 0:
                    break
                _take_up(work, gram, count, best)
                count += 1
            if count == before:
                if charged:
                    break
                _charge(work, count, sparsity)
                charged = True
            count = _settle(work, count)
        maxima[p] = 0.0
        for i in range(count):
            out[p, work.used[i]] = max(work.amounts[i], 0.0)
            maxima[p] += work.along[i] ** 2 / 2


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
    size, padded = len(gram), -(-len(gram) // _STRIDE) * _STRIDE
    wide = np.zeros((size, padded))
    wide[:, :size] = gram
    work = _Work(
        np.zeros((size, padded)),
        np.zeros(size),
        np.zeros(padded),
        np.zeros(padded),
        np.zeros((2, WIDTH)),
        np.zeros(size, np.intp),
        np.zeros(size),
        np.zeros(size),
        np.zeros(size),
        np.zeros(sparsity.material.max() + 1),
    )
    _solve_rows(work, wide, pulls, sparsity, least_gain, out, maxima)
