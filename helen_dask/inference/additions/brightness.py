"""Brightness: a factor c of each pixel's own, so that y = c A s + v, with c Gaussian about 1.

The posteriors solve for the amounts c s. The brightness is their sum.
"""

from helen_dask.inference.statistics import Statistics

_LEAST_STD = 0.03


def update_variance(statistics: Statistics, most_std: float) -> float:
    """The inliers' mean of (c - 1)², within its limits."""
    squares = statistics.brightness_squares - 2 * statistics.amounts.sum() + statistics.inliers
    return float(min(max(squares / statistics.inliers, _LEAST_STD**2), most_std**2))
