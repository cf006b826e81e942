"""A result at picture size. Stores carry one, so that a report need not read every chunk."""

from collections.abc import Container, Hashable

import numpy as np
import xarray as xr

from helen_dask.io.stores.store import read_arrays
from helen_dask.io.stores.strict_zarr import is_zarr, plain_store
from helen_dask.schema import PIXEL_VARIABLES

GROUP = "overview"
VARIATION = "variation"
_MOST_PIXELS, _MOST_SIDE = 250_000, 1500


def stride(height: int, width: int) -> int:
    return int(
        np.ceil(max(np.sqrt(height * width / _MOST_PIXELS), max(height, width) / _MOST_SIDE))
    )


def pictured(names: Container[Hashable]) -> list[str]:
    """The pixel variables among `names` that make a picture, or one for each endmember."""
    return [
        name for name, spec in PIXEL_VARIABLES.items() if name in names and "pair" not in spec.dims
    ]


def variation(local: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Each patch's distance from the mean, over the mean's length: (endmember, y, x)."""
    good = np.isfinite(mean[0])
    squares = (
        (local[:, good] - mean[:, good, None, None].astype(np.float32)).astype(float) ** 2
    ).sum(1)
    return np.sqrt(squares / np.maximum((mean[:, good] ** 2).sum(1), 1e-300)[:, None, None]).astype(
        np.float32
    )


def thin(block: np.ndarray, corner: tuple[int, int], step: int) -> np.ndarray:
    """The part of a block, which starts at `corner`, that lies on the overview's lattice."""
    return block[..., -corner[0] % step :: step, -corner[1] % step :: step].copy()


def overview(result: xr.Dataset) -> dict[str, np.ndarray]:
    """Every so many pixels of each map, and of `variation` where there are local endmembers."""
    origin, name = (result.encoding.get("files") or [""])[0], result.encoding.get("as_opened")
    if getattr(result.abundance.data, "name", "") == name:  # so it has not been cut since
        if GROUP in result.encoding:
            return result.encoding[GROUP]
        if origin and is_zarr(f"{origin}/{GROUP}"):
            return read_arrays(plain_store(origin), GROUP)
    every = slice(None, None, stride(result.sizes["y"], result.sizes["x"]))
    small = (
        result[pictured(result)].isel(y=every, x=every).transpose("endmember", "y", "x").compute()
    )
    maps = {name: small[name].values for name in pictured(result)}
    if "local_endmembers" in result:
        every = slice(None, None, stride(result.sizes["patch_y"], result.sizes["patch_x"]))
        local = result.local_endmembers.isel(patch_y=every, patch_x=every).transpose(
            "endmember", "band", "patch_y", "patch_x"
        )
        lazy = local.chunk(endmember=-1, band=-1).data
        maps[VARIATION] = lazy.map_blocks(
            variation,
            mean=result.endmembers.values,
            drop_axis=1,
            meta=np.empty((0, 0, 0), np.float32),
        ).compute()
    return maps
