"""The passes over pixels. Two are matrix products too thin for BLAS to be good at."""

from typing import Any

import numpy as np

from helen_dask.kernels.compile import inline, kernel
from helen_dask.kernels.lanes import WIDTH, double, single, total, where
from helen_dask.kernels.memory import (
    first_lanes,
    load,
    load_single,
    load_single_end,
    prefetch,
    store,
)
from helen_dask.kernels.tiles import Four, add_four, four_zeros, rows_in_tile

_LINE = 16  # values in a cache line
_AHEAD = 8  # pixels; the processor's own prefetching falls behind


def _projection_step(read: Any) -> Any:
    @inline
    def step(pixels: Any, filters: Any, at: Any, band: int, rows: int, sums: Any) -> Any:
        k, source, n, p = at
        values = (
            read(pixels, (k, p[0], band)),
            read(pixels, (k, p[1], band)),
            read(pixels, (k, p[2], band)),
            read(pixels, (k, p[3], band)),
        )
        first, second, third = sums
        first = add_four(first, values, read(filters, (source, n, band)))
        if rows > 1:
            second = add_four(second, values, read(filters, (source, n + 1, band)))
        if rows > 2:
            third = add_four(third, values, read(filters, (source, n + 2, band)))
        return first, second, third

    return step


_project_bands = _projection_step(load_single)
_project_last_bands = _projection_step(load_single_end)


@inline
def _store_totals(out: np.ndarray, k: int, n: int, p: Any, sums: Four) -> None:
    out[k, n, p[0]], out[k, n, p[1]] = total(sums[0]), total(sums[1])
    out[k, n, p[2]], out[k, n, p[3]] = total(sums[2]), total(sums[3])


@inline
def _project_tile(pixels: Any, filters: Any, out: Any, at: Any, rows: int) -> None:
    k, _, n, p = at
    whole = pixels.shape[2] // WIDTH * WIDTH
    sums = four_zeros(), four_zeros(), four_zeros()
    ahead = (k * pixels.shape[1] + p[0] + _AHEAD) * pixels.shape[2]
    for band in range(0, whole, WIDTH):
        prefetch(pixels, ahead + 4 * band)
        prefetch(pixels, ahead + 4 * band + _LINE)
        sums = _project_bands(pixels, filters, at, band, rows, sums)
    if whole < pixels.shape[2]:
        sums = _project_last_bands(pixels, filters, at, whole, rows, sums)
    _store_totals(out, k, n, p, sums[0])
    if rows > 1:
        _store_totals(out, k, n + 1, p, sums[1])
    if rows > 2:
        _store_totals(out, k, n + 2, p, sums[2])


@kernel
def project(pixels: np.ndarray, filters: np.ndarray, out: np.ndarray) -> None:
    """out[k, n, p] = filters[k, n] · pixels[k, p]. One set of filters may serve every patch."""
    last, count = pixels.shape[1] - 1, filters.shape[1]
    for k in range(len(pixels)):
        source = k if len(filters) > 1 else 0
        for first in range(0, last + 1, 4):
            p = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
            n = 0
            while n < count:
                rows = rows_in_tile(count - n)
                # Constants, so that each call is compiled without the branches inside.
                if rows == 3:
                    _project_tile(pixels, filters, out, (k, source, n, p), np.intp(3))
                elif rows == 2:
                    _project_tile(pixels, filters, out, (k, source, n, p), np.intp(2))
                else:
                    _project_tile(pixels, filters, out, (k, source, n, p), np.intp(1))
                n += rows


@inline
def _store_four(out: np.ndarray, k: int, n: int, bands: Any, sums: Four) -> None:
    for i in range(4):
        store(out, (k, n, bands[i]), sums[i])


@inline
def _accumulate_tile(pixels: Any, weights: Any, out: Any, at: Any, rows: int) -> None:
    k, n, bands = at
    first, second, third = four_zeros(), four_zeros(), four_zeros()
    ahead = ((k + 1) * pixels.shape[2] + bands[0]) * pixels.shape[1]
    for p in range(pixels.shape[1]):
        prefetch(pixels, ahead + 2 * _LINE * p)
        prefetch(pixels, ahead + 2 * _LINE * p + _LINE)
        values = (
            load_single(pixels, (k, p, bands[0])),
            load_single(pixels, (k, p, bands[1])),
            load_single(pixels, (k, p, bands[2])),
            load_single(pixels, (k, p, bands[3])),
        )
        first = add_four(first, values, single(weights[k, n, p]))
        second = add_four(second, values, single(weights[k, n + 1, p]))
        if rows > 2:
            third = add_four(third, values, single(weights[k, n + 2, p]))
    _store_four(out, k, n, bands, first)
    _store_four(out, k, n + 1, bands, second)
    if rows > 2:
        _store_four(out, k, n + 2, bands, third)


@kernel
def accumulate(pixels: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[k, n] = Σ_p weights[k, n, p] pixels[k, p]."""
    count, last = weights.shape[1], pixels.shape[2] - WIDTH
    for k in range(len(pixels)):
        if last < 0 or count == 1:
            for n in range(count):
                for band in range(0, pixels.shape[2], WIDTH):
                    sums = double(0.0)
                    for p in range(pixels.shape[1]):
                        sums += load(pixels, (k, p, band)) * weights[k, n, p]
                    store(out, (k, n, band), sums)
            continue
        for band in range(0, pixels.shape[2], 4 * WIDTH):
            # The last vectors overlap rather than run over the end.
            bands = (
                min(band, last),
                min(band + WIDTH, last),
                min(band + 2 * WIDTH, last),
                min(band + 3 * WIDTH, last),
            )
            n = 0
            while n < count:
                rows = rows_in_tile(count - n)
                if rows == 3:
                    _accumulate_tile(pixels, weights, out, (k, n, bands), np.intp(3))
                else:
                    _accumulate_tile(pixels, weights, out, (k, n, bands), np.intp(2))
                n += rows


@kernel
def sum_squares(
    pixels: np.ndarray, weights: np.ndarray, plain: np.ndarray, out: np.ndarray
) -> None:
    """plain[k, p] = Σ_band pixels², and out the same with a weight for each band."""
    bands = pixels.shape[2]
    for k in range(len(pixels)):
        for p in range(pixels.shape[1]):
            unweighted, weighted = double(0.0), double(0.0)
            for band in range(0, bands, WIDTH):
                value = load(pixels, (k, p, band))
                if band + WIDTH > bands:
                    value = where(first_lanes(bands - band), value, 0.0)
                square = value * value
                unweighted += square
                weighted += square * load(weights, (band,))
            plain[k, p], out[k, p] = total(unweighted), total(weighted)


@kernel
def add_band_squares(pixels: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[band] += Σ_k Σ_p weights[k, p] pixels[k, p, band]²."""
    for k in range(len(pixels)):
        for p in range(pixels.shape[1]):
            weight = weights[k, p]
            for band in range(pixels.shape[2]):
                out[band] += weight * np.float64(pixels[k, p, band]) ** 2
