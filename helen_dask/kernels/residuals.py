"""Each pixel's misfit, from the residual itself: the expanded square would cancel."""

import numpy as np

from helen_dask.kernels.compile import kernel
from helen_dask.kernels.lanes import WIDTH, double, total, where
from helen_dask.kernels.memory import first_lanes, load


@kernel
def residual_rmse(
    pixels: np.ndarray, spectra: np.ndarray, amounts: np.ndarray, out: np.ndarray
) -> None:
    """spectra is (patch, endmember, band); amounts is (patch, endmember, pixel)."""
    patches, count, bands = spectra.shape
    for k in range(patches):
        wide = spectra[k].astype(np.float64)
        for p in range(pixels.shape[1]):
            sums = double(0.0)
            for band in range(0, bands, WIDTH):
                residual = load(pixels, (k, p, band))
                for n in range(count):
                    residual -= load(wide, (n, band)) * amounts[k, n, p]
                if band + WIDTH > bands:
                    residual = where(first_lanes(bands - band), residual, 0.0)
                sums += residual * residual
            out[k, p] = np.sqrt(total(sums) / bands)
