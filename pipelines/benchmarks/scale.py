"""Two workers against one, and ten times the pixels on workers of 1 GB. It needs 15 GB of disk."""

import argparse
import tempfile
from pathlib import Path

import helen_dask as hd
from pipelines.benchmarks.common import measure, stored_cube, tile

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="keeps the cubes between runs")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        small, large = (stored_cube(args.folder or Path(scratch), down, 6) for down in (1, 10))
        hd.unmix(tile(), 5).compute()  # compiles the kernels
        tenth, two, one = (
            measure(cube, Path(scratch, "result.zarr"), workers, "1GB")
            for cube, workers in ((small, 2), (large, 2), (large, 1))
        )
        size = hd.open_cube(large).reflectance.nbytes / 1e9
    print(
        f"{size:.1f} GB on two workers of 1 GB: {two.seconds:.0f} s, "
        f"peak {two.worker_peak / 1e6:.0f} MB, {two.restarts} restarts"
    )
    print(f"two workers against one: {one.seconds / two.seconds:.2f} ({one.seconds:.0f} s on one)")
    print(
        f"ten times the pixels: time {two.seconds / tenth.seconds:.1f}, "
        f"peak worker memory {two.worker_peak / tenth.worker_peak:.2f}"
    )
