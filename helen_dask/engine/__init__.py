"""Dask: the chunk plan, the sample, the loop, its checkpoints, and the result."""
