"""Non-negative minimisers of x·(gram + diag stiffness)·x / 2 - pull·x, eight at a time."""

import numpy as np

from helen_dask.kernels.compile import inline, kernel
from helen_dask.kernels.lanes import WIDTH, any_lane, double, larger, negation, smaller, where
from helen_dask.kernels.linear import solve
from helen_dask.kernels.memory import Table, column, load, store, table

_PIN = 1e30  # added to the diagonal, it holds an element at zero


@inline
def _solve(gram: np.ndarray, stiffness: Table, pull: Table, matrix: Table, out: Table) -> None:
    for i in range(len(out)):
        for j in range(i):
            matrix[i, j] = gram[i, j]
        matrix[i, i], out[i] = gram[i, i] + stiffness[i], pull[i]
    solve(matrix, out, len(out))


@inline
def solve_non_negative(
    gram: np.ndarray, stiffness: Table, pull: Table, matrix: Table, pinned: Table, out: Table
) -> None:
    """Block pivoting. That can cycle, so later rounds make one change at a time (Murty)."""
    count = len(out)
    _solve(gram, stiffness, pull, matrix, out)
    least = out[0]
    for i in range(count):
        least, pinned[i] = smaller(out[i], least), stiffness[i]
    if not any_lane(least < 0.0):
        return
    for attempt in range(4 + 10 * count):
        changes, allowed = double(0.0), (count if attempt < 4 else 1) - 0.5
        for i in range(count):
            force = pull[i]
            for j in range(count):
                force -= gram[i, j] * out[j]
            was = pinned[i] > _PIN / 2
            wrong = ((was & (force > 0.0)) | (negation(was) & (out[i] < 0.0))) & (changes < allowed)
            changes += where(wrong, 1.0, 0.0)
            pinned[i] = where(wrong, where(was, stiffness[i], _PIN), pinned[i])
        if not any_lane(changes > 0.0):
            break
        _solve(gram, pinned, pull, matrix, out)
    for i in range(count):
        out[i] = where(pinned[i] > _PIN / 2, 0.0, larger(out[i], 0.0))


@kernel
def non_negative_columns(
    gram: np.ndarray, ridge: float, pulls: np.ndarray, out: np.ndarray
) -> None:
    """One problem for each column of `pulls`."""
    count = len(gram)
    stiffness, pull, pinned, solution = column(count), column(count), column(count), column(count)
    matrix = table(count, count)
    for at in range(0, pulls.shape[1], WIDTH):
        for i in range(count):
            stiffness[i], pull[i] = ridge, load(pulls, (i, at))
        solve_non_negative(gram, stiffness, pull, matrix, pinned, solution)
        for i in range(count):
            store(out, (i, at), solution[i])
