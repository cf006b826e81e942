"""The pieces of a matrix product: a tile of up to three rows of four vectors, held in registers."""

from helen_dask.kernels.compile import inline
from helen_dask.kernels.lanes import Vector, single

Four = tuple[Vector, Vector, Vector, Vector]


@inline
def four_zeros() -> Four:
    return single(0.0), single(0.0), single(0.0), single(0.0)


@inline
def add_four(sums: Four, values: Four, factor: Vector) -> Four:
    return (
        sums[0] + values[0] * factor,
        sums[1] + values[1] * factor,
        sums[2] + values[2] * factor,
        sums[3] + values[3] * factor,
    )


@inline
def rows_in_tile(left: int) -> int:
    """Three rows by four vectors fill the registers; two and two beat three and one."""
    return 2 if left == 4 else min(left, 3)
