"""From stored values to rows of spectra, in one pass that scales them and finds the valid ones."""

import numpy as np

from helen_dask.kernels.compile import kernel


@kernel
def gather_spectra(
    stored: np.ndarray,
    picks: np.ndarray,
    bands: np.ndarray,
    scaling: np.ndarray,
    fills: np.ndarray,
    number: int,
    spectra: np.ndarray,
    origins: np.ndarray,
) -> None:
    """Each pick is a row and a column of `stored`, and a row of `spectra`, all unsigned.

    A pixel is taken if its row has no origin yet. If it is valid, `number` becomes that origin.
    `scaling` holds the gain and the offset of each of `bands`.
    """
    count = len(bands)
    raw, gain, offset = np.empty(count, np.float32), scaling[0], scaling[1]
    for n in range(len(picks)):
        row, column, slot = picks[n, 0], picks[n, 1], picks[n, 2]
        if origins[slot] >= 0:
            continue
        for band in range(count):
            raw[band] = stored[row, column, bands[band]]
        missing = 0
        for fill in fills:
            for band in range(count):
                missing += raw[band] == fill
        if missing:
            continue
        spectrum, first, varied = spectra[slot], raw[0] * gain[0] + offset[0], 0
        for band in range(count):
            spectrum[band] = value = raw[band] * gain[band] + offset[band]
            missing += not abs(value) < np.float32(np.inf)
            varied += value != first
        if not missing and (varied or count == 1):
            origins[slot] = number


@kernel
def move_to_front(rows: np.ndarray, kept: np.ndarray) -> None:
    """rows[: len(kept)] = rows[kept], for rising `kept`. A copy would cost fresh pages."""
    for n in range(len(kept)):
        if kept[n] != n:
            to, source = rows[n], rows[kept[n]]
            for at in range(len(to)):
                to[at] = source[at]
