"""From the posterior of a pixel's amounts to its abundances and their error bars."""

from typing import NamedTuple

import numpy as np

from helen_dask.kernels.compile import inline, kernel
from helen_dask.kernels.lanes import WIDTH, Vector, absolute, double, larger, smaller, sqrt, where
from helen_dask.kernels.memory import Table, column, load, store, table


class ErrorModel(NamedTuple):
    """How the amounts' covariance becomes that of the abundances."""

    has_brightness: bool
    corner_variance: float  # of how much of each other material a spectrum may hold unnoticed
    start_errors: np.ndarray  # (endmember,) * 3: added where each material is; may be empty
    most_variance: float


class Abundances(NamedTuple):
    """Each is float32."""

    mean: np.ndarray  # (patch, endmember, pixel)
    std: np.ndarray  # (patch, endmember, pixel)
    covariance: np.ndarray  # (patch, pair, pixel)


@inline
def _divide_out(covariance: Table, abundance: Table, brightness: Vector, with_sum: Table) -> None:
    """Allow for the division by the brightness, to first order."""
    count, of_sum = len(abundance), double(0.0)
    for i in range(count):
        row = double(0.0)
        for j in range(count):
            row += covariance[min(i, j), max(i, j)]
        with_sum[i] = row
        of_sum += row
    factor = 1.0 / larger(brightness * brightness, 1e-12)
    for i in range(count):
        for j in range(i, count):
            moved = (
                abundance[i] * (abundance[j] * of_sum - with_sum[j]) - abundance[j] * with_sum[i]
            )
            covariance[i, j] = (covariance[i, j] + moved) * factor


@inline
def _add_errors(covariance: Table, abundance: Table, model: ErrorModel, order: np.ndarray) -> None:
    """Add what the abundances inherit from errors of the spectra."""
    for i in range(len(order)):
        for j in range(i):
            squares = abundance[i] * abundance[i] + abundance[j] * abundance[j]
            exchanged = model.corner_variance * squares
            covariance[j, i] -= exchanged
            covariance[i, i] += exchanged
            covariance[j, j] += exchanged
        for j in range(i + 1):
            added = double(0.0)
            for n in range(len(model.start_errors)):
                added += model.start_errors[order[n], order[j], order[i]] * abundance[n]
            covariance[j, i] += added


@kernel
def to_abundances(
    amounts: np.ndarray, spread: np.ndarray, order: np.ndarray, model: ErrorModel, out: Abundances
) -> None:
    """Fill `out`, with the endmembers in `order`, from positive amounts and their covariance."""
    patches, count, pixels = amounts.shape
    abundance, scratch, capped = column(count), column(count), column(count)
    covariance = table(count, count)  # only its upper triangle is used
    for k in range(patches):
        for p in range(0, pixels, WIDTH):
            brightness = double(0.0)
            for i in range(count):
                abundance[i] = load(amounts, (k, order[i], p))
                brightness += abundance[i]
                for j in range(i, count):
                    # Identical endmembers leave the amounts undetermined, and this unbounded.
                    entry = load(spread, (k, order[i], order[j], p))
                    bounded = where(entry < 0.0, -1.0, 1.0)
                    covariance[i, j] = where(absolute(entry) < np.inf, entry, bounded)
            inverse = 1.0 / brightness
            for i in range(count):
                abundance[i] *= inverse
                store(out.mean, (k, i, p), abundance[i])
            if model.has_brightness:
                _divide_out(covariance, abundance, brightness, scratch)
            _add_errors(covariance, abundance, model, order)
            for i in range(count):
                variance = larger(covariance[i, i], 0.0)
                store(out.std, (k, i, p), sqrt(smaller(variance, model.most_variance)))
                capped[i] = sqrt(model.most_variance / larger(variance, model.most_variance))
            pair = 0
            for i in range(count):
                for j in range(i + 1, count):
                    store(out.covariance, (k, pair, p), covariance[i, j] * capped[i] * capped[j])
                    pair += 1
