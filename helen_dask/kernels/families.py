"""Patch endmembers under any prior of two-parameter densities on positive values.

The likelihood sees only each element's mean and variance. A family supplies its divergence and
slopes in the mean and in the log of a concentration; the Newton step per band is shared.
"""

from typing import Any, NamedTuple

import numpy as np

from helen_dask.kernels.compile import inline, inline_allocating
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
from helen_dask.kernels.linear import solve
from helen_dask.kernels.memory import Table, add_to, column, load, store, table
from helen_dask.kernels.patch_moments import Elements, ElementSums, Evidence, explained

LEAST_MEAN = 1e-5
MOST_CONCENTRATION = 1e12
_ROUNDING = 1e-7
_TRIES = 5


class Value(NamedTuple):
    variance: Vector
    divergence: Vector  # less what depends on the prior alone
    first_statistic: Vector
    second_statistic: Vector


class Slopes(NamedTuple):
    """Of cost = divergence + weight · variance / 2. Bends stand in for second derivatives."""

    divergence: Vector
    mean: Vector
    mean_bend: Vector
    growth: Vector  # in the log of the concentration
    growth_bend: Vector
    cross_bend: Vector


def newton_update(
    concentration_of: Any, value: Any, slopes: Any, most_mean: float, least_concentration: float
) -> Any:
    """The update for one family, from its three functions.

    concentration_of(mean, variance); value(mean, concentration, first, second) -> Value;
    slopes(mean, concentration, first, second, weight) -> Slopes. `first` and `second` are the
    prior's two parameters.
    """

    @inline
    def direction(
        second: np.ndarray, precision: Vector, at: Any, prior: Any, matrix: Table, steps: Any
    ) -> Vector:
        """Leaves Newton's steps in `steps`, and returns the present divergence."""
        (cross, mean, concentration), (step, growth, coupling) = at, steps
        count, divergence = len(mean), double(0.0)
        for i in range(count):
            weight = precision * second[i, i]
            here = slopes(mean[i], concentration[i], prior[0][i], prior[1][i], weight)
            divergence += here.divergence
            inverse = 1.0 / here.growth_bend
            growth[i], coupling[i] = 0.0 - here.growth * inverse, here.cross_bend * inverse
            force = cross[i]
            for j in range(count):
                force -= second[i, j] * mean[j]
            step[i] = precision * force - here.mean - here.cross_bend * growth[i]
            for j in range(i):
                matrix[i, j] = precision * second[i, j]
            bend = here.mean_bend - here.cross_bend * coupling[i]
            matrix[i, i] = weight * (1 + 1e-9) + larger(bend, 0.1 * here.mean_bend)
        solve(matrix, step, count)
        for i in range(count):
            growth[i] = smaller(larger(growth[i] - coupling[i] * step[i], -3.0), 0.9)
        return divergence

    @inline_allocating
    def update(data: Evidence, prior: np.ndarray, local: Elements, totals: ElementSums) -> None:
        patches, count, bands = local.mean.shape
        at = cross, mean, concentration = column(count), column(count), column(count)
        steps = step, growth, _ = column(count), column(count), column(count)
        parameters, statistics = (column(count), column(count)), table(2, count)
        trial, variance, matrix = column(count), column(count), table(count, count)
        for k in range(patches):
            second = data.second[k]
            for band in range(0, bands, WIDTH):
                precision = load(data.noise_precision, (band,))
                for i in range(count):
                    cross[i] = load(data.cross, (k, i, band)) * data.unit
                    mean[i] = load(local.mean, (k, i, band))
                    variance[i] = load(local.variance, (k, i, band))
                    sharpness = concentration_of(mean[i], variance[i])
                    concentration[i] = larger(sharpness, least_concentration)
                    parameters[0][i] = load(prior, (0, i, band))
                    parameters[1][i] = load(prior, (1, i, band))
                divergence = direction(second, precision, at, parameters, matrix, steps)
                fit = explained(second, cross, mean, variance)
                least = 0.5 * precision * fit - divergence - _ROUNDING

                reach = double(0.9)
                for i in range(count):
                    room = where(step[i] < 0.0, 0.0 - mean[i], most_mean + LEAST_MEAN - mean[i])
                    reach = larger(step[i] / room, reach)
                length = 0.9 / reach
                for attempt in range(_TRIES + 1):
                    divergence = double(0.0)
                    for i in range(count):
                        trial[i] = smaller(
                            larger(mean[i] + length * step[i], LEAST_MEAN), most_mean
                        )
                        sharpness = concentration[i] / (1.0 - length * growth[i])
                        sharpness = smaller(
                            larger(sharpness, least_concentration), MOST_CONCENTRATION
                        )
                        new = value(trial[i], sharpness, parameters[0][i], parameters[1][i])
                        variance[i], statistics[0, i], statistics[1, i] = new[0], new[2], new[3]
                        divergence += new.divergence
                    fit = explained(second, cross, trial, variance)
                    fell = negation(0.5 * precision * fit - divergence > least)
                    if not any_lane(fell):
                        break
                    length = where(fell, length * (0.3 if attempt < _TRIES - 1 else 0.0), length)

                for i in range(count):
                    store(local.mean, (k, i, band), trial[i])
                    store(local.variance, (k, i, band), variance[i])
                    add_to(totals.statistics, (0, i, band), statistics[0, i])
                    add_to(totals.statistics, (1, i, band), statistics[1, i])
                add_to(totals.divergence, (band,), divergence)
                add_to(totals.explained, (band,), fit)

    return update
