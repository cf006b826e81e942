"""A result at picture size. Stores carry one, so that a report need not read every chunk."""

from collections.abc import Container, Hashable

import numpy as np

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
