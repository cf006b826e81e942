"""Small positive definite systems, eight at a time. Only the lower triangle is read."""

from helen_dask.kernels.compile import inline
from helen_dask.kernels.memory import Table


@inline
def factorise(matrix: Table, count: int) -> None:
    """L D Lᵀ in place: L below the diagonal, 1/D on it. The upper triangle is scratch."""
    for i in range(count):
        pivot = matrix[i, i]
        for j in range(i):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[k, i] * matrix[j, k]
            scaled = entry * matrix[j, j]
            matrix[j, i], matrix[i, j] = entry, scaled
            pivot -= entry * scaled
        matrix[i, i] = 1.0 / pivot


@inline
def forward(factors: Table, values: Table, count: int) -> None:
    """values ← L⁻¹ values."""
    for i in range(1, count):
        entry = values[i]
        for j in range(i):
            entry -= factors[i, j] * values[j]
        values[i] = entry


@inline
def backward(factors: Table, values: Table, count: int) -> None:
    """values ← L⁻ᵀ D⁻¹ values."""
    for i in range(count - 1, -1, -1):
        entry = values[i] * factors[i, i]
        for j in range(i + 1, count):
            entry -= factors[j, i] * values[j]
        values[i] = entry


@inline
def solve(matrix: Table, values: Table, count: int) -> None:
    factorise(matrix, count)
    forward(matrix, values, count)
    backward(matrix, values, count)


@inline
def invert(factors: Table, inverse: Table, count: int) -> None:
    """The whole inverse from the factors, by Takahashi's recurrence."""
    for j in range(count - 1, -1, -1):
        diagonal = factors[j, j]
        for i in range(j + 1, count):
            entry = 0.0
            for k in range(j + 1, count):
                entry -= factors[k, j] * inverse[k, i]
            inverse[i, j] = inverse[j, i] = entry
            diagonal -= factors[i, j] * entry
        inverse[j, j] = diagonal
