"""The expectation-propagation abundance posterior.

The amounts x are Gaussian. Their sum, the brightness, has a Gaussian prior about 1, and each
constraint x_i ≥ 0 is stood in for by a Gaussian site. A site may also carry a point mass at zero,
which lets a material be absent.
"""

from typing import NamedTuple

import numpy as np

from helen_dask.kernels.compile import inline, kernel
from helen_dask.kernels.lanes import WIDTH, Vector, double, larger, smaller, sqrt
from helen_dask.kernels.linear import factorise, invert
from helen_dask.kernels.memory import Table, column, load, store, table
from helen_dask.kernels.mixture import (
    Likelihood,
    Moments,
    load_projection,
    report_patch,
    report_pixels,
)
from helen_dask.kernels.special import log, truncated_normal

_RIGID = 1e4  # precision of the sum where there is no brightness, over the data's precision
_SHARPEST = 1e-5  # least variance after a site, over that before it; keeps cavities accurate


class AmountPrior(NamedTuple):
    brightness_variance: float
    absence: float  # weight of the point mass at zero, against a density of 1 above it
    log_volume: float  # of the whole prior, to normalise it
    step: float  # how much of each update to take


@inline
def _refit_site(
    i: int, mean: Table, covariance: Table, sites: Table, prior: AmountPrior, pulled: Table
) -> tuple[Vector, Vector, Vector]:
    """Match site i to its exact factor and update the Gaussian.

    Returns how the covariance's determinant changed, and the site's log scale as log(f) + e.
    """
    count, before, absence, step = len(mean), covariance[i, i], prior.absence, prior.step
    # Arranged so that few divisions wait for each other: their latency sets this loop's pace.
    precision, left = 1.0 / before, larger(1.0 - sites[0, i] * before, 1e-9)
    cavity_precision, cavity_shift = left * precision, mean[i] * precision - sites[1, i]
    deviation = sqrt(before / left)
    t = cavity_shift * deviation
    centre, spread, hazard, factor, exponent = truncated_normal(t)
    if absence > 0:
        odds = absence * hazard * (deviation * cavity_precision)
        present = 1.0 / (1.0 + odds)
        spread = present * (spread + (1.0 - present) * centre * centre)
        centre *= present
        factor *= 1.0 + odds
    # A site that widened the cavity could leave the Gaussian improper.
    spread = smaller(larger(spread, _SHARPEST), 1.0)
    narrowing = 1.0 / spread
    if step < 1:
        # Part of the way only, in natural parameters: sites with a point mass can chase each other.
        old = precision * deviation * deviation
        old_shift = mean[i] * precision * deviation
        narrowing = step * narrowing + (1 - step) * old
        scale = 1.0 / (step + (1 - step) * old * spread)
        centre = (step * centre + (1 - step) * old_shift * spread) * scale
        spread *= scale
    sites[0, i] = cavity_precision * (narrowing - 1.0)
    sites[1, i] = (centre * narrowing - t) * (deviation * cavity_precision)

    kept = spread * deviation * deviation * precision
    move, cut = (centre * deviation - mean[i]) * precision, (1.0 - kept) * precision
    for j in range(count):
        pulled[j] = covariance[max(i, j), min(i, j)]
    for j in range(count):
        mean[j] += move * pulled[j]
        scaled = cut * pulled[j]
        for n in range(j + 1):
            covariance[j, n] -= scaled * pulled[n]
    return kept, factor * sqrt(narrowing), exponent + 0.5 * (t * t - centre * centre * narrowing)


@kernel
def update_sites(
    data: Likelihood, sites: np.ndarray, prior: AmountPrior, passes: int, out: Moments
) -> None:
    """Improve sites (patch, precision and shift, endmember, pixel) in place, and report moments."""
    patches, _, count, pixels = sites.shape
    projection, mean, pulled, site = column(count), column(count), column(count), table(2, count)
    matrix, covariance, sums = table(count, count), table(count, count), table(count, count)
    for k in range(patches):
        gram, stiffness = data.gram[k], 0.0
        for i in range(count):
            stiffness = max(stiffness, _RIGID * (1 + gram[i, i]))
        if prior.brightness_variance > 0:
            stiffness = min(stiffness, 1 / prior.brightness_variance)
        ridge = 1e-2 + 1e-12 * stiffness  # for endmembers that the bands cannot tell apart
        constant = prior.log_volume - 0.5 * (np.log(stiffness) + (count - 1) * np.log(2 * np.pi))
        for p in range(0, pixels, WIDTH):
            load_projection(data, k, p, projection)
            for i in range(count):
                site[0, i], site[1, i] = load(sites, (k, 0, i, p)), load(sites, (k, 1, i, p))
                for j in range(i):
                    matrix[i, j] = gram[i, j] + stiffness
                matrix[i, i] = site[0, i] + (gram[i, i] + stiffness + ridge)
                # About the point where all is endmember 0, which keeps `stiffness` out of it.
                pulled[i] = projection[i] + site[1, i] - gram[i, 0]
            pulled[0] -= site[0, 0] + ridge
            factorise(matrix, count)
            invert(matrix, covariance, count)
            for i in range(count):
                entry = double(1.0 if i == 0 else 0.0)
                for j in range(count):
                    entry += covariance[i, j] * pulled[j]
                mean[i] = entry

            # Minus the divergence: entropy, the brightness prior, and each site's expected log.
            gain = double(0.0)
            for done in range(passes):
                for i in range(count):
                    kept, factor, exponent = _refit_site(i, mean, covariance, site, prior, pulled)
                    matrix[i, i] *= kept
                    if done == passes - 1:
                        gain += 0.5 * log(matrix[i, i] * factor * factor) + exponent
            excess, spread = double(-1.0), double(0.0)
            for i in range(count):
                store(sites, (k, 0, i, p), site[0, i])
                store(sites, (k, 1, i, p), site[1, i])
                square = covariance[i, i] + mean[i] * mean[i]
                gain += site[1, i] * mean[i] - 0.5 * site[0, i] * square
                excess += mean[i]
                spread += covariance[i, i]
                for j in range(i):
                    spread += 2.0 * covariance[i, j]
            gain += 0.5 * (count - stiffness * (excess * excess + spread))
            report_pixels(data, (k, p), projection, mean, covariance, constant - gain, sums, out)
        report_patch(k, sums, out)
