"""A check that needs no truth: how well local endmembers predict pixels left out of the fit.

A fifth of the pixels is masked. Each is then unmixed on every other band, and the remaining bands
are predicted: with its patch's spectra, with the model's means, and with the `static` prior's.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import nnls

import helen_dask as hd


def prediction_errors(
    cube: xr.Dataset, count: int, seed: int = 0, **options: Any
) -> dict[str, float]:
    """Mean squared errors."""
    good = cube.good_band.values
    pixels = cube.reflectance.values[..., good].astype(float)
    held = (np.random.default_rng(seed).random(pixels.shape[:2]) < 0.2) & np.isfinite(
        pixels[..., 0]
    )
    masked = cube.assign(reflectance=cube.reflectance.where(xr.DataArray(~held, dims=("y", "x"))))
    result = hd.unmix(masked, count, seed=seed, **{"model": "field"} | options).compute()
    static = hd.fit(
        masked, count, seed=seed, model="field", prior="static", hold_start=False
    ).endmembers
    local, side = result.local_endmembers.values[:, good], result.attrs["patch_size"]
    fixed = {"mean": result.endmembers.values[:, good], "static": static.values[:, good]}
    errors: dict[str, list[float]] = {"local": [], "mean": [], "static": []}
    for y, x in np.argwhere(held):
        own = local[..., y // side, x // side]
        for name, spectra in (fixed | {"local": own}).items() if np.isfinite(own).all() else ():
            amounts = nnls(spectra[:, ::2].T, pixels[y, x, ::2])[0]
            errors[name].append(np.mean((amounts @ spectra[:, 1::2] - pixels[y, x, 1::2]) ** 2))
    return {name: float(np.mean(values)) for name, values in errors.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cube", nargs="+")
    parser.add_argument("-n", type=int, required=True)
    parser.add_argument("--patch-size", type=int, default=10)
    args = parser.parse_args()
    warnings.simplefilter("ignore", hd.HelenWarning)
    found = prediction_errors(hd.open_cube(args.cube), args.n, patch_size=args.patch_size)
    for other in ("mean", "static"):
        print(f"local against {other}: {10 * np.log10(found['local'] / found[other]):+.1f} dB")
