"""The scheduler's cost at 10,000 chunks, from chunks so small that little else costs anything."""

import time

import dask
import numpy as np
from distributed import get_task_stream

import helen_dask as hd
from pipelines.benchmarks.common import cluster

CHUNKS = 10_000

if __name__ == "__main__":
    cube = np.tile(
        hd.simulate(purest=1.0, landscape=8).reflectance.values[::4, ::4, ::16], (8, 8, 1)
    )
    with (
        cluster(2) as client,
        dask.config.set({"helen.chunk-bytes": 1}),
        get_task_stream(client) as stream,
    ):
        # The scheduler shares this process, so its CPU time is an upper limit on the scheduler's.
        began, used = time.perf_counter(), time.process_time()
        hd.fit(cube, 3, patch_size=2, model="field", sample_pixels=2000, full_iterations=1)
        seconds, used = time.perf_counter() - began, time.process_time() - used
    tasks = len(stream.data)
    print(f"{tasks} tasks over {CHUNKS} chunks in {seconds:.0f} s")
    print(f"client and scheduler: {used:.0f} s of CPU, {1e3 * used / tasks:.2f} ms a task")
