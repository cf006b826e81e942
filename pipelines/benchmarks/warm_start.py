"""What the warm start and the extrapolation cost in accuracy, and save in sweeps."""

import warnings

import numpy as np

import helen_dask as hd
from pipelines.benchmarks.common import tile

if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.HelenWarning)
    pure, mixed = (
        tile().reflectance.compute(),
        hd.simulate((400, 400), outliers=160).reflectance.compute(),
    )
    for cube, model in ((pure, "field"), (mixed, "mixed"), (mixed, "paper")):
        # With a sample as large as the cube, every iteration sees all of it.
        warm, whole = (
            hd.unmix(cube, 5, model=model, sample_pixels=size).abundance.values
            for size in (40_000, 400**2)
        )
        print(
            f"{model}: abundance RMSE, warm start against whole cube: "
            f"{np.sqrt(np.mean((warm - whole) ** 2)):.4f}"
        )
    for prior in ("gaussian", "beta"):
        plain, fast = (
            hd.fit(
                mixed[:100, :100],
                5,
                model="paper",
                prior=prior,
                patch_size=5,
                tol=0,
                max_iter=count,
                accelerate=on,
            ).summary.elbo.values
            for on, count in ((False, 300), (True, 100))
        )
        print(
            f"{prior}: the bound of 300 plain sweeps after {np.searchsorted(fast, plain[-1]) + 1} "
            "iterations"
        )
