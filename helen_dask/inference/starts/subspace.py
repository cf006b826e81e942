"""Principal axes, with signs that do not depend on rounding."""

import numpy as np


def principal_axes(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues from the largest down, and the axes as rows."""
    values, vectors = np.linalg.eigh(moments.astype(float))
    axes = vectors.T[::-1]
    pattern = np.cos(np.arange(len(axes)) ** 2)
    return np.maximum(values[::-1], 0), axes * np.where(axes @ pattern < 0, -1, 1)[:, None]


def second_moments(rows: np.ndarray) -> np.ndarray:
    return rows.T @ rows / len(rows)


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """At most so many rows, spread over them all without a period that could match a patch's."""
    if len(rows) <= most:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))]


def square_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", rows, rows)


def angles(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In degrees, between each row of the first and each of the second."""
    lengths = np.sqrt(np.outer(square_norms(first), square_norms(second)))
    return np.degrees(np.arccos(np.clip(first @ second.T / np.maximum(lengths, 1e-300), -1, 1)))
