"""What a mixture leaves of each pixel, measured while that is still in the processor's cache."""

from typing import Any, NamedTuple

import numpy as np

from helen_dask.kernels.compile import inline, kernel
from helen_dask.kernels.lanes import WIDTH, double, single, total
from helen_dask.kernels.memory import load, load_single, load_single_end, prefetch, store
from helen_dask.kernels.tiles import Four, add_four, four_zeros, rows_in_tile


class Mixture(NamedTuple):
    """A pixel's residual is the pixel less its amounts times its patch's spectra. All float32."""

    pixels: np.ndarray  # (patch, pixel, band)
    spectra: np.ndarray  # (patch, endmember, band)
    amounts: np.ndarray  # (patch, endmember, pixel)


class Misfit(NamedTuple):
    squares: np.ndarray  # (patch, pixel): Σ residual²
    whitened: np.ndarray  # (patch, pixel, direction) float32: the residual along each direction


@inline
def _repeated(values: np.ndarray, at: int) -> Four:
    """Each of values[at, :4] in all lanes."""
    return (
        single(values[at, 0]),
        single(values[at, 1]),
        single(values[at, 2]),
        single(values[at, 3]),
    )


@inline
def _fill_residuals(mixture: Mixture, k: int, p: Any, negated: np.ndarray, out: np.ndarray) -> None:
    """Of the four pixels `p`. The rows of `out` are padded with zeros to whole lanes."""
    pixels, spectra, amounts = mixture
    for n in range(len(negated)):
        for i in range(4):
            negated[n, i] = -amounts[k, n, p[i]]
    for band in range(0, pixels.shape[2], WIDTH):
        left = (
            load_single_end(pixels, (k, p[0], band)),
            load_single_end(pixels, (k, p[1], band)),
            load_single_end(pixels, (k, p[2], band)),
            load_single_end(pixels, (k, p[3], band)),
        )
        for n in range(len(negated)):
            left = add_four(left, _repeated(negated, n), load_single_end(spectra, (k, n, band)))
        store(out, (0, band), left[0])
        store(out, (1, band), left[1])
        store(out, (2, band), left[2])
        store(out, (3, band), left[3])


@inline
def _store_four(out: np.ndarray, k: int, rows: Any, first: int, sums: Four) -> None:
    for i in range(4):
        store(out, (k, rows[i], first), sums[i])


@inline
def _whiten_tile(pixels: Any, residuals: Any, axes: Any, out: Any, at: Any, vectors: int) -> None:
    k, rows, d, ahead = at
    first, second, third = four_zeros(), four_zeros(), four_zeros()
    for band in range(len(axes)):
        prefetch(pixels, ahead + 4 * band)
        values = (
            single(residuals[0, band]),
            single(residuals[1, band]),
            single(residuals[2, band]),
            single(residuals[3, band]),
        )
        first = add_four(first, values, load_single(axes, (band, d)))
        if vectors > 1:
            second = add_four(second, values, load_single(axes, (band, d + WIDTH)))
        if vectors > 2:
            third = add_four(third, values, load_single(axes, (band, d + 2 * WIDTH)))
    _store_four(out, k, rows, d, first)
    if vectors > 1:
        _store_four(out, k, rows, d + WIDTH, second)
    if vectors > 2:
        _store_four(out, k, rows, d + 2 * WIDTH, third)


@kernel
def measure_misfit(mixture: Mixture, axes: np.ndarray, step: int, out: Misfit) -> None:
    """Of one pixel in `step`. `axes` (band, direction) is float32, and padded to whole lanes."""
    last, bands = out.squares.shape[1] - 1, mixture.pixels.shape[2]
    negated = np.empty((mixture.spectra.shape[1], 4), np.float32)
    residuals = np.empty((4, -(-bands // WIDTH) * WIDTH), np.float32)
    for k in range(len(out.squares)):
        for first in range(0, last + 1, 4):
            rows = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
            p = rows[0] * step, rows[1] * step, rows[2] * step, rows[3] * step
            _fill_residuals(mixture, k, p, negated, residuals)
            for i in range(4):
                squares = double(0.0)
                for band in range(0, bands, WIDTH):
                    value = load(residuals, (i, band))
                    squares += value * value
                out.squares[k, rows[i]] = total(squares)
            d, ahead = 0, (k * mixture.pixels.shape[1] + p[3] + 1) * bands
            while d < axes.shape[1]:
                vectors, at = rows_in_tile((axes.shape[1] - d) // WIDTH), (k, rows, d, ahead)
                # Constants, so that each call is compiled without the branches inside.
                if vectors == 3:
                    _whiten_tile(mixture.pixels, residuals, axes, out.whitened, at, np.intp(3))
                elif vectors == 2:
                    _whiten_tile(mixture.pixels, residuals, axes, out.whitened, at, np.intp(2))
                else:
                    _whiten_tile(mixture.pixels, residuals, axes, out.whitened, at, np.intp(1))
                d += vectors * WIDTH
