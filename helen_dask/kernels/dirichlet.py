"""The Dirichlet abundance posterior: safeguarded Newton steps in its mean and concentration."""

import math
from typing import NamedTuple

import numpy as np

from helen_dask.kernels.compile import inline, kernel
from helen_dask.kernels.lanes import (
    WIDTH,
    Vector,
    any_lane,
    double,
    larger,
    negation,
    smaller,
    where,
)
from helen_dask.kernels.linear import backward, factorise, forward
from helen_dask.kernels.memory import Table, column, load, store, table
from helen_dask.kernels.mixture import (
    Likelihood,
    Moments,
    load_projection,
    report_patch,
    report_pixels,
)
from helen_dask.kernels.special import divergence_rest, divergence_slopes, gamma_parts, log

# Within these, pooled products of 32 factors neither overflow nor underflow.
_LEAST_ALPHA, _MOST_CONCENTRATION = 1e-4, 1e9
_LEAST_BRIGHTNESS = 1e-3
_ROUNDING = 1e-7  # a fall of the objective that is not worth a shorter step
_TRIES = 5


class _Point(NamedTuple):
    """A Dirichlet, and what the objective needs of it."""

    concentration: Vector
    divergence: Vector  # from the prior, less a constant
    linear: Vector  # projection · mean
    pure: Vector  # diag(gram) · mean
    mixed: Vector  # mean · gram · mean


@inline
def _square(point: _Point) -> Vector:
    """E[s · gram · s]."""
    return (point.pure + point.concentration * point.mixed) / (point.concentration + 1.0)


@inline
def _objective(point: _Point, first: Vector, second: Vector) -> Vector:
    return first * point.linear - 0.5 * second * _square(point) - point.divergence


@inline
def _evaluate(
    gram: np.ndarray, projection: Table, mean: Table, concentration: Vector, prior: float, at: Table
) -> _Point:
    """Also leaves gram · mean in at[0], and the divergence's three slopes in at[1:4]."""
    count = len(mean)
    linear, pure, mixed, rest, shifted, ratio = 0.0, 0.0, 0.0, 0.0, 1.0, 1.0
    for i in range(count):
        row = 0.0
        for j in range(count):
            row += gram[i, j] * mean[j]
        at[0, i] = row
        linear += projection[i] * mean[i]
        pure += gram[i, i] * mean[i]
        mixed += row * mean[i]
        alpha = concentration * mean[i]
        parts = gamma_parts(alpha)
        at[1, i], at[2, i], at[3, i] = divergence_slopes(alpha, prior, parts)
        rest += divergence_rest(alpha, prior, parts)
        shifted *= parts.shifted
        ratio *= parts.ratio
    whole = gamma_parts(concentration)
    at[1, count] = divergence_slopes(concentration, count * prior, whole)[0]
    divergence = (
        (0.5 - prior) * log(shifted)
        - (0.5 - count * prior) * log(whole.shifted)
        + log(ratio / whole.ratio)
        + (rest - divergence_rest(concentration, count * prior, whole))
    )
    return _Point(concentration, divergence, double(linear), double(pure), double(mixed))


@inline
def _brightness(point: _Point, variance: float) -> tuple[Vector, Vector, Vector]:
    """E[c], E[c²] and the divergence of the best Gaussian q(c)."""
    if variance == 0:
        return double(1.0), double(1.0), double(0.0)
    spread = 1.0 / (_square(point) + 1 / variance)
    mean = larger(spread * (point.linear + 1 / variance), _LEAST_BRIGHTNESS)
    ratio = spread / variance
    divergence = 0.5 * ((mean - 1.0) * (mean - 1.0) / variance + ratio - log(ratio) - 1.0)
    return mean, mean * mean + spread, divergence


@inline
def _direction(
    gram: np.ndarray,
    projection: Table,
    mean: Table,
    point: _Point,
    at: Table,
    brightness: tuple[Vector, Vector, Vector],
    matrix: Table,
    vectors: tuple[Table, Table, Table],
) -> Vector:
    """Newton's step: in the mean, left in vectors[0], and in the log of the concentration."""
    count, (first, second, _), (step, ones, cross) = len(mean), brightness, vectors
    share = 1.0 / (point.concentration + 1.0)
    stiffness = second * (1.0 - share)
    bend = 0.5 * stiffness * share * larger(point.pure - point.mixed, 0.0)
    slope = bend + at[1, count]
    for i in range(count):
        inverse = 1.0 / mean[i]
        pull = first * projection[i] - 0.5 * second * share * gram[i, i] - stiffness * at[0, i]
        step[i], ones[i], cross[i] = pull - at[1, i] * inverse, 1.0, at[3, i] * inverse
        for j in range(i):
            matrix[i, j] = stiffness * gram[i, j]
        matrix[i, i] = stiffness * (gram[i, i] * (1 + 1e-9)) + at[2, i] * inverse * inverse + 1e-3
        slope -= at[1, i]
        bend += at[3, i]
    factorise(matrix, count)
    forward(matrix, step, count)
    forward(matrix, ones, count)
    forward(matrix, cross, count)

    # Take out what would change the sum of the mean, then eliminate the mean.
    norm, along_step, along_cross = 0.0, 0.0, 0.0
    for i in range(count):
        scaled = ones[i] * matrix[i, i]
        norm += scaled * ones[i]
        along_step += scaled * step[i]
        along_cross += scaled * cross[i]
    norm = 1.0 / norm
    reduced = bend
    for i in range(count):
        step[i] -= along_step * norm * ones[i]
        cross[i] -= along_cross * norm * ones[i]
        slope -= cross[i] * matrix[i, i] * step[i]
        reduced -= cross[i] * matrix[i, i] * cross[i]
    growth = smaller(larger(slope / larger(reduced, 0.1 * bend + 1e-9), -3.0), 0.9)
    for i in range(count):
        step[i] -= growth * cross[i]
    backward(matrix, step, count)
    return growth


@inline
def _climb(
    gram: np.ndarray,
    projection: Table,
    mean: Table,
    point: _Point,
    at: Table,
    prior: float,
    brightness: tuple[Vector, Vector, Vector],
    matrix: Table,
    vectors: tuple[Table, Table, Table],
) -> _Point:
    """One step that does not lower the objective. Updates `mean` and `at`."""
    count, (first, second, _), (step, trial, _) = len(mean), brightness, vectors
    growth = _direction(gram, projection, mean, point, at, brightness, matrix, vectors)
    shrink = double(0.0)
    for i in range(count):
        shrink = smaller(step[i] / mean[i], shrink)
    length = -0.9 / smaller(shrink, -0.9)  # stops short of the simplex's faces
    least = _objective(point, first, second) - _ROUNDING
    reached = point
    for attempt in range(_TRIES + 1):
        # 1 / (1 - growth) is exact where the objective goes as -a/concentration - log of it.
        concentration = smaller(point.concentration / (1.0 - length * growth), _MOST_CONCENTRATION)
        smallest, sums = _LEAST_ALPHA / concentration, 0.0
        for i in range(count):
            trial[i] = larger(mean[i] + length * step[i], smallest)
            sums += trial[i]
        sums = 1.0 / sums
        for i in range(count):
            trial[i] *= sums
        reached = _evaluate(gram, projection, trial, concentration, prior, at)
        fell = negation(_objective(reached, first, second) > least)
        if not any_lane(fell):
            break
        length = where(fell, length * (0.3 if attempt < _TRIES - 1 else 0.0), length)
    for i in range(count):
        mean[i] = trial[i]
    return reached


@kernel
def update_dirichlet(
    data: Likelihood,
    alpha: np.ndarray,
    prior: float,
    brightness_variance: float,
    steps: int,
    out: Moments,
) -> None:
    """Improve alpha (patch, endmember, pixel) in place, and report its moments."""
    patches, count, pixels = alpha.shape
    constant = count * math.lgamma(prior) - math.lgamma(count * prior)
    projection, mean, at = column(count), column(count), table(4, count + 1)
    vectors = column(count), column(count), column(count)
    matrix, sums = table(count, count), table(count, count)
    for k in range(patches):
        gram = data.gram[k]
        for p in range(0, pixels, WIDTH):
            load_projection(data, k, p, projection)
            concentration = double(0.0)
            for i in range(count):
                mean[i] = load(alpha, (k, i, p))
                concentration += mean[i]
            inverse = 1.0 / concentration
            for i in range(count):
                mean[i] *= inverse
            point = _evaluate(gram, projection, mean, concentration, prior, at)
            for _ in range(steps if count > 1 else 0):
                brightness = _brightness(point, brightness_variance)
                point = _climb(
                    gram, projection, mean, point, at, prior, brightness, matrix, vectors
                )

            first, second, divergence = _brightness(point, brightness_variance)
            spread = second / (point.concentration + 1.0)
            outer = second - spread - first * first
            for i in range(count):
                store(alpha, (k, i, p), point.concentration * mean[i])
                for j in range(i):
                    matrix[i, j] = outer * mean[i] * mean[j]
                matrix[i, i] = mean[i] * (outer * mean[i] + spread)
            for i in range(count):
                mean[i] *= first
            divergence += point.divergence + constant
            report_pixels(data, (k, p), projection, mean, matrix, divergence, sums, out)
        report_patch(k, sums, out)
