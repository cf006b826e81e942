"""What one sweep of the published model costs under each prior, against the Beta prior."""

import time

import dask
import numpy as np

import helen_dask as hd
from helen_dask.settings import PRIORS

_FEW, _MANY = 10, 40


def seconds(cube: np.ndarray, prior: str, sweeps: int) -> float:
    began = time.process_time()
    hd.fit(cube, 5, model="paper", prior=prior, max_iter=sweeps, tol=0, sample_pixels=0)
    return time.process_time() - began


if __name__ == "__main__":
    scene = hd.simulate((300, 300)).reflectance.values
    costs = {}
    with dask.config.set(scheduler="synchronous"):
        for name in PRIORS:
            # The difference leaves out the start, and the better of two leaves out compiling.
            few, many = (min(seconds(scene, name, n) for _ in range(2)) for n in (_FEW, _MANY))
            costs[name] = (many - few) / (_MANY - _FEW)
    for name, cost in costs.items():
        print(f"{name}: {1e3 * cost:.0f} ms, {cost / costs['beta']:.2f} of Beta")
