"""Each model on a real scene, against a published reference: `M` and `A` in a MATLAB file."""

import argparse
import warnings

import numpy as np
import xarray as xr
from scipy.io import loadmat
from scipy.optimize import linear_sum_assignment

import helen_dask as hd
from helen_dask.inference.starts.subspace import angles
from helen_dask.simulation.semi_real import reference_abundance
from pipelines.experiments.trials import Method

_METHODS: dict[str, Method] = {
    "default": {},
    "field, static": {"model": "field", "prior": "static"},
    "bundles": {"model": "bundles"},
    "mixed": {"model": "mixed"},
    "paper": {"model": "paper"},
}


def errors(result: xr.Dataset, spectra: np.ndarray, abundance: np.ndarray) -> str:
    """The reference's abundances are those of spectra that peak at 1, so ours are made so too."""
    good = result.good_band.values
    found, spectra = result.endmembers.values[:, good], spectra[:, good]
    apart = angles(spectra, found)
    order = linear_sum_assignment(apart)[1]
    local = result.local_endmembers.values[order][:, good].reshape(*spectra.shape, -1)
    strayed = [angles(one[None], patches.T) for one, patches in zip(spectra, local, strict=True)]
    ours = (result.abundance.values * found.max(1)[:, None, None])[order]
    rmse = np.sqrt(np.nanmean((ours / ours.sum(0) - abundance) ** 2))
    return f"{apart[:, order].diagonal().mean():.1f} | {np.nanmean(strayed):.1f} | {rmse:.3f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cube")
    parser.add_argument("reference")
    args = parser.parse_args()
    warnings.simplefilter("ignore", hd.HelenWarning)
    cube, truth = hd.open_cube(args.cube), loadmat(args.reference)["M"].T
    maps = reference_abundance(args.reference, (cube.sizes["y"], cube.sizes["x"]))
    print(f"estimated {hd.fit(cube).settings['n_endmembers']} materials, of {len(truth)}")
    print("| Model | Mean spectra (°) | Local spectra (°) | RMSE |\n|---|---|---|---|")
    for name, options in _METHODS.items():
        print(
            f"| {name} | {errors(hd.unmix(cube, len(truth), **options).compute(), truth, maps)} |"
        )
