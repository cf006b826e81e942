"""Compile the kernels for the image: python -m deploy.compile_kernels

They are compiled by running them, so only for the levels that this machine's processor has.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

from deploy.kernel_cache import CACHE, levels_of, processor_flags, settings_for


def warm_up() -> None:
    """Small jobs of every model and prior, by each of the routes that a worker takes."""
    import dask

    import helen_dask as hd
    from helen_dask.settings import MODELS, RULES

    scene = hd.simulate((40, 40), 3, purest=1.0, outliers=4)
    cube = scene[["reflectance"]].load()
    pixels = cube.reflectance.isel(y=20, x=slice(0, 36, 3)).reset_coords(drop=True)
    library = pixels.rename(x="endmember").assign_coords(
        endmember=[f"spectrum {n}" for n in range(12)],
        material=("endmember", list("aaaabbbbcccc")),
        wavelength=("band", cube.wavelength.values),
    )
    jobs: list[dict[str, Any]] = [{"n_endmembers": "auto"}]
    for model in ("auto", *MODELS):
        jobs += [{"model": model, "n_endmembers": 3}, {"model": model, "endmembers": library}]
    jobs += [{"prior": prior, "n_endmembers": 3} for prior in RULES["prior"].words]
    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set(scheduler="synchronous"),
        warnings.catch_warnings(action="ignore", category=hd.HelenWarning),
    ):
        for number, job in enumerate(jobs):
            output = Path(folder, f"{number}.zarr")
            hd.unmix(cube, output=output, sample_pixels=800, max_iter=3, **job)
            hd.load_model(output).apply(cube).compute()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, default=CACHE, help="the folder to fill")
    parser.add_argument("levels", nargs="*", default=levels_of(processor_flags()))
    args = parser.parse_args()
    for level in args.levels:
        print(f"compiling for {level}", flush=True)
        # numba reads its settings once, so each level needs a process.
        subprocess.run(
            [sys.executable, "-c", "from deploy.compile_kernels import warm_up; warm_up()"],
            env=os.environ | settings_for(level, args.cache / level),
            check=True,
        )


if __name__ == "__main__":
    main()
