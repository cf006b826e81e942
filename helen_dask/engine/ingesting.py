"""Any cube or mosaic as a patch-aligned Zarr store."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from helen_dask.engine.chunks import is_composed, origin_of, staged, stored_blocks
from helen_dask.engine.cluster import check_workers, resources
from helen_dask.engine.passes import Visited
from helen_dask.engine.plan import make_plan
from helen_dask.engine.progress import Progress
from helen_dask.engine.reading import Reader, read_window
from helen_dask.engine.writing import empty_chunks, write_by_chunk
from helen_dask.io.cubes.composing import Dealt
from helen_dask.io.cubes.source import Source, valid_pixels
from helen_dask.io.geometry.grid import Window
from helen_dask.io.locations.paths import PathLike
from helen_dask.io.stores.output import claimed
from helen_dask.settings import Settings


def _masked(values: np.ndarray, good: np.ndarray, origins: np.ndarray | None = None) -> Visited:
    if not (valid := valid_pixels(values, good)).any():
        return Visited(None, {})
    maps = {"reflectance": np.where(valid[..., None], values, np.float32("nan"))}
    return Visited(maps if origins is None else maps | {"source": origins}, {})


def _read(source: Source, window: Window, dealt: Dealt, good: np.ndarray) -> Visited:
    values, origins = read_window(source, window, dealt, good)
    return _masked(values, good, origins)


def ingest(
    cube: xr.Dataset, output: PathLike, settings: Settings, overwrite: bool, progress: Progress
) -> None:
    files, good, origin = cube.encoding.get("files", ()), cube.good_band.values, origin_of(cube)
    with claimed(output, "cube", files, overwrite=overwrite) as claim:
        check_workers([*files, claim.mark])
        plan = make_plan(cube.reflectance.shape, stored_blocks(origin), settings, resources())
        if plan.staged:
            origin = staged(origin, plan, claim.work + "/staged", copy=True)
        blocks = Reader([origin], plan, good, resources()).chunks(
            partial(_read, good=good), partial(_masked, good=good)
        )
        layout = cube.copy()
        layout.reflectance.data = da.empty(
            cube.reflectance.shape, dtype=np.float32, chunks=(plan.rows, plan.columns, -1)
        )
        found = write_by_chunk(
            layout, ("reflectance",), "cube", blocks, plan, claim, progress, is_composed(cube)
        )
        claim.publish(**empty_chunks(found, plan))
