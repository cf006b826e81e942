"""Compile the kernels for the image: python -m deploy.compile_kernels

They are compiled by running them, so only for the levels that this machine's processor has.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import dask
import xarray as xr

import helen_dask as hd
from deploy.kernel_cache import CACHE, levels_of, processor_flags, settings_for
from helen_dask.settings import MODELS, RULES


def _run(cube: Any, **job: Any) -> bool:
    """Fit, write and apply. False if these settings do not go together."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "result.zarr")
        try:
            hd.unmix(cube, output=output, sample_pixels=400, max_iter=3, **job)
        except hd.InputError:
            return False
        hd.load_model(output).apply(cube).compute()
    return True


def _fit_raw_files(cube: xr.Dataset) -> None:
    """They are unpacked by a kernel, which is compiled for each type and order of the values."""
    height, width, bands = cube.reflectance.shape
    types, orders = {2: "<i2", 12: "<u2", 4: "<f4", 5: "<f8"}, {"bip": (0, 1, 2), "bil": (0, 2, 1)}
    for (code, dtype), (interleave, axes) in itertools.product(types.items(), orders.items()):
        with tempfile.TemporaryDirectory() as folder:
            counts = (1e4 * cube.reflectance.values).clip(1)
            counts[:10, :10] = 0  # a patch without data, which another kernel drops
            counts.transpose(axes).astype(dtype).tofile(image := Path(folder, "line.img"))
            image.with_suffix(".hdr").write_text(
                f"ENVI\nsamples = {width}\nlines = {height}\nbands = {bands}\ndata type = {code}\n"
                f"interleave = {interleave}\nbyte order = 0\nreflectance scale factor = 10000\n"
            )
            hd.fit(hd.open_cube(image), 3, model="paper", max_iter=1)


def warm_up() -> None:
    """Small jobs of every model and prior, blind and from a library of classes."""
    cube = hd.simulate((30, 30), 3, purest=1.0, outliers=4)[["reflectance"]].load()
    library = xr.DataArray(
        cube.reflectance.values[15, :24:2],
        dims=("spectrum", "band"),
        coords={
            "material": ("spectrum", list("aaaabbbbcccc")),
            "wavelength": ("band", cube.wavelength.values),
        },
    )
    starts: list[dict[str, Any]] = [{"n_endmembers": 3}, {"endmembers": library}]
    with (
        dask.config.set(scheduler="synchronous"),
        warnings.catch_warnings(action="ignore", category=hd.HelenWarning),
    ):
        _fit_raw_files(cube)
        ran = {"auto": _run(cube)}
        for model in MODELS:
            ran[f"model {model}"] = sum(_run(cube, model=model, **start) for start in starts) > 0
        for prior in RULES["prior"].words:
            ran[f"prior {prior}"] = any(_run(cube, prior=prior, **start) for start in starts)
    if refused := [name for name, done in ran.items() if not done]:
        raise RuntimeError(f"No job ran for {', '.join(refused)}.")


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
