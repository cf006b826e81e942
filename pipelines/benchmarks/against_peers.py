"""Pixels a second on one core. Ours is the whole blind fit; peers are given the true spectra."""

import time
from collections.abc import Callable

import dask
import numpy as np
from threadpoolctl import threadpool_limits

import helen_dask as hd
from pipelines import peers
from pipelines.benchmarks.common import tile


def rate(pixels: int, work: Callable[[], object]) -> float:
    """The better of two, so that nothing is timed while it compiles."""
    times = []
    for _ in range(2):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return pixels / min(times)


if __name__ == "__main__":
    peers.need("pysptools")
    from pysptools.abundance_maps.amaps import FCLS

    scene = tile().compute()
    cube, library = np.tile(scene.reflectance.values, (2, 3, 1)), scene.true_variants.values[:, :5]
    some = cube.reshape(-1, cube.shape[2])[::97].astype(float)
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        ours = rate(cube[..., 0].size, lambda: hd.unmix(cube, 5).compute())
        theirs = {
            "mesma, 25 spectra": rate(len(some), lambda: peers.mesma(some, library)),
            "pysptools FCLS": rate(2000, lambda: FCLS(some[:2000], library.mean(1, float))),
        }
    print(f"helen-dask: {ours:.0f} pixels a second")
    for name, speed in theirs.items():
        print(f"{name}: {speed:.0f} pixels a second; ours is {ours / speed:.0f} times that")
