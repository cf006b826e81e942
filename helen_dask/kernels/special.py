"""Special functions on `Lanes`. Relative errors are about 1e-9 or less."""

import math
from typing import NamedTuple

import numpy as np

from helen_dask.kernels.compile import inline, kernel
from helen_dask.kernels.lanes import (
    EXPONENT_SHIFT,
    WIDTH,
    Vector,
    absolute,
    any_lane,
    double,
    floor,
    larger,
    mantissa,
    power_from_shifted,
    shifted_exponent,
    smaller,
    where,
)
from helen_dask.kernels.memory import load, store

LOG_2, LOG_2PI, ROOT_2 = math.log(2), math.log(2 * math.pi), math.sqrt(2)
_ATANH = np.array([2 / (2 * k + 1) for k in reversed(range(8))])
_EXP = np.array([1 / math.factorial(k) for k in reversed(range(12))])
_TAIL_SCALE = 4.0
_LARGE = 12.0


@inline
def _polynomial(coefficients: np.ndarray, x: Vector) -> Vector:
    """Highest power first, an even number of them. Two chains halve the latency."""
    square, odd, even = x * x, double(coefficients[0]), double(coefficients[1])
    for k in range(2, len(coefficients), 2):
        odd = odd * square + coefficients[k]
        even = even * square + coefficients[k + 1]
    return odd * x + even


@inline
def log(x: Vector) -> Vector:
    """For positive, normal x."""
    fraction = mantissa(x)
    high = fraction > ROOT_2
    exponent = shifted_exponent(x) - where(high, EXPONENT_SHIFT - 1, EXPONENT_SHIFT)
    centre = where(high, 2.0, 1.0)
    ratio = (fraction - centre) / (fraction + centre)
    return exponent * LOG_2 + ratio * _polynomial(_ATANH, ratio * ratio)


@inline
def exp(x: Vector) -> Vector:
    """Held within exp(±300), so that products of results stay normal."""
    held = smaller(larger(x, -300.0), 300.0)
    whole = floor(held * (1 / LOG_2) + 0.5)
    return _polynomial(_EXP, held - whole * LOG_2) * power_from_shifted(whole + EXPONENT_SHIFT)


class GammaParts(NamedTuple):
    """The gamma function and its derivatives at x, short of the logarithms, which callers pool.

    digamma(x) = log(shifted) + digamma_rest
    lgamma(x) = (x - 1/2) log(shifted) - log(ratio) - x + lgamma_rest
    """

    shifted: Vector
    ratio: Vector
    lgamma_rest: Vector
    digamma_rest: Vector
    trigamma: Vector
    tetragamma: Vector


@inline
def gamma_parts(x: Vector) -> GammaParts:
    """By Stirling's series, which needs few terms if every lane is large, as most are."""
    if any_lane(x < _LARGE):
        return _shifted_gamma_parts(x)
    r = 1.0 / x
    q = r * r
    return GammaParts(
        x,
        double(1.0),
        r * (1 / 12 - q * (1 / 360 - q * (1 / 1260))) + LOG_2PI / 2,
        -0.5 * r - q * (1 / 12 - q * (1 / 120 - q * (1 / 252))),
        r * (1.0 + 0.5 * r + q * (1 / 6 - q * (1 / 30 - q * (1 / 42)))),
        0.0 - q * (1.0 + r + q * (1 / 2 - q * (1 / 6 - q * (1 / 6)))),
    )


@inline
def _shifted_gamma_parts(x: Vector) -> GammaParts:
    """Stirling's series at x + 4, and the four steps back taken as two pairs."""
    shifted, outer = x + 4.0, x * (x + 3.0)
    inner = outer + 2.0
    rising = outer * inner
    shared = 1.0 / (shifted * rising)
    r, by_outer, by_inner = shared * rising, shared * shifted * inner, shared * shifted * outer
    q = r * r
    first, second = (x + x + 3.0) * by_outer, (x + x + 3.0) * by_inner
    squares = first * first + second * second - 2.0 * (by_outer + by_inner)
    cubes = first * (first * first - 3.0 * by_outer) + second * (second * second - 3.0 * by_inner)
    lgamma = r * (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * (1 / 1680 - q * (1 / 1188)))))
    digamma = q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * (1 / 240 - q * (1 / 132)))))
    trigamma = q * (1 / 6 - q * (1 / 30 - q * (1 / 42 - q * (1 / 30 - q * (5 / 66)))))
    tetragamma = q * (1 / 2 - q * (1 / 6 - q * (1 / 6 - q * (3 / 10))))
    return GammaParts(
        shifted,
        rising * q * q,
        lgamma + (LOG_2PI / 2 - 4),
        -0.5 * r - digamma - first - second,
        r * (1.0 + 0.5 * r + trigamma) + squares,
        -2.0 * cubes - q * (1.0 + r + tetragamma),
    )


@inline
def divergence_rest(x: Vector, prior: Vector, parts: GammaParts) -> Vector:
    """T(x) = (x - prior) digamma(x) - lgamma(x) - x, less (1/2 - prior) log(shifted) + log(ratio).

    The Dirichlet, Beta and Gamma divergences are sums of T. Written so, its large terms never meet.
    """
    return (x - prior) * parts.digamma_rest - parts.lgamma_rest


@inline
def divergence_slopes(x: Vector, prior: Vector, parts: GammaParts) -> tuple[Vector, Vector, Vector]:
    """x T'(x), a positive stand-in for x² T''(x), and the share of that which scaling x feels."""
    slope = x * ((x - prior) * parts.trigamma - 1.0)
    bend = x * x * (parts.trigamma + (x - prior) * parts.tetragamma)
    positive = absolute(bend)
    return slope, positive, smaller(larger(slope + bend, 0.0), positive)


@kernel
def gamma_functions(x: np.ndarray, out: np.ndarray) -> None:
    """Fill the three rows of `out` with lgamma, digamma and trigamma of the vector x."""
    for at in range(0, len(x), WIDTH):
        value = load(x, (at,))
        parts = gamma_parts(value)
        shifted = log(parts.shifted)
        store(out, (0, at), (value - 0.5) * shifted - log(parts.ratio) - value + parts.lgamma_rest)
        store(out, (1, at), shifted + parts.digamma_rest)
        store(out, (2, at), parts.trigamma)


def _fit_tail() -> np.ndarray:
    """g(a) = 2/(a + 3/(a + 4/...)), from the normal tail's continued fraction, as u·poly(u)."""

    def exact(u: float) -> float:
        a = _TAIL_SCALE * (1 / u - 1)
        if a < 3:
            hazard = math.sqrt(2 / math.pi) * math.exp(-a * a / 2) / math.erfc(a / ROOT_2)
            return (1 / (hazard - a) - a) / u
        fraction = 0.0
        for depth in range(120, 1, -1):
            fraction = depth / (a + fraction)
        return fraction / u

    nodes = (1 + np.cos(np.pi * (np.arange(14) + 0.5) / 14)) / 2
    return np.linalg.solve(np.vander(nodes), [exact(u) for u in nodes])


_TAIL = _fit_tail()


@inline
def truncated_normal(t: Vector) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """N(t, 1) cut to positive values: mean, variance, pdf(t)/cdf(t), and cdf(t) as f·exp(e).

    The mass comes as (f, e), and the far tail from a continued fraction, because outliers put
    t thousands of deviations below zero.
    """
    a = absolute(t)
    u = _TAIL_SCALE / (_TAIL_SCALE + a)
    fraction = u * _polynomial(_TAIL, u)
    excess = 1.0 / (a + fraction)
    mills = 1.0 / (a + excess)
    log_density = -0.5 * (t * t + LOG_2PI)
    density = exp(log_density)
    mass = 1.0 - density * mills
    below = t < 0.0
    hazard = (a + excess) * where(below, 1.0, density / (a + excess - density))
    mean = where(below, excess, t + hazard)
    variance = where(below, excess * (fraction - excess), 1.0 - hazard * mean)
    return mean, variance, hazard, where(below, mills, mass), where(below, log_density, 0.0)
