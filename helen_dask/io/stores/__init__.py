"""Our own Zarr stores: cubes, models and results."""
