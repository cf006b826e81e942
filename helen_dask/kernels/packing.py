"""From an image's window to patches, in one pass that also finds the valid pixels."""

import numpy as np

from helen_dask.kernels.compile import inline, kernel
from helen_dask.kernels.lanes import WIDTH, absolute, double, total
from helen_dask.kernels.memory import load, store


@inline
def _copy_pixel(
    image: np.ndarray, y: int, x: int, runs: np.ndarray, pixels: np.ndarray, k: int, p: int
) -> bool:
    at = 0
    for run in range(len(runs)):
        start, length = runs[run, 0], runs[run, 1] - runs[run, 0]
        # A store may run past the end of its run; the next run then writes over that.
        for band in range(0, length, WIDTH):
            store(pixels, (k, p, at + band), load(image, (y, x, start + band)))
        at += length
    first, change = pixels[k, p, 0], double(0.0)
    for band in range(0, at, WIDTH):
        change += absolute(load(pixels, (k, p, band)) - first)
    varied = total(change)
    return np.isfinite(varied) and (varied > 0 or at == 1)


@kernel
def pack_patches(
    image: np.ndarray,
    runs: np.ndarray,
    side: int,
    pixels: np.ndarray,
    valid: np.ndarray,
    places: np.ndarray,
) -> int:
    """Fill in the patches that have a valid pixel, and return how many there are.

    `runs` holds the start and stop of each run of good bands. `places` gets each patch's row and
    column among the patches.
    """
    height, width, _ = image.shape
    k = 0
    for top in range(0, height, side):
        for left in range(0, width, side):
            used = False
            for p in range(side * side):
                y, x = top + p // side, left + p % side
                valid[k, p] = (
                    y < height and x < width and _copy_pixel(image, y, x, runs, pixels, k, p)
                )
                used |= valid[k, p]
                if not valid[k, p]:
                    for band in range(0, pixels.shape[2], WIDTH):
                        store(pixels, (k, p, band), double(0.0))
            places[k, 0], places[k, 1] = top // side, left // side
            k += used
    return k
