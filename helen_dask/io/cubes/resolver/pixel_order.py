"""Whether the pixels of a band-by-pixel matrix run row after row, or column after column."""

import numpy as np

from helen_dask.errors import InputError
from helen_dask.io.cubes.resolver.choices import warn
from helen_dask.io.cubes.statement import ImageSize, StoredArray

_LINES, _BANDS, _LEAST_PAIRS = 40, 8, 100
_CLEARLY_LESS = 0.7


def _order_shown(array: StoredArray, band_axis: int, size: ImageSize) -> str | None:
    """Neighbours are alike, and lie one row or one column apart. A square image cannot tell."""
    pixels, longest = size.height * size.width, max(size[:2])
    count = min(pixels, _LINES * longest)
    if size.height == size.width or count - longest < _LEAST_PAIRS:
        return None
    span = slice((pixels - count) // 2, (pixels + count) // 2)
    bands = slice(0, None, max(1, array.shape[band_axis] // _BANDS))
    some = array.fetch((span, bands)) if band_axis else array.fetch((bands, span)).T
    some = np.nan_to_num(some.astype(float), posinf=0, neginf=0)
    by_columns, by_rows = (np.abs(some[step:] - some[:-step]).mean() for step in size[:2])
    if min(by_columns, by_rows) < _CLEARLY_LESS * max(by_columns, by_rows):
        return "rows" if by_rows < by_columns else "columns"
    return None


def settle_order(
    array: StoredArray, band_axis: int, size: ImageSize, asked: str | None, name: str
) -> ImageSize:
    if asked or min(size[:2]) == 1:
        return size._replace(order=asked or "rows")
    shown = _order_shown(array, band_axis, size)
    if shown and size.order not in (None, shown):
        warn(
            f"Files like {name} usually hold their pixels in {size.order}, but {array.name!r} "
            f"only makes an image in {shown}, and is read so. To settle it, give pixel_order "
            "(--pixel-order)."
        )
    if not (shown or size.order):
        raise InputError(
            f"In {name}, {array.name!r} holds {size.height} by {size.width} pixels in an unknown "
            "order. Set pixel_order (--pixel-order) to 'columns' if they run column after column, "
            "as MATLAB reshapes them, or to 'rows' if they run row after row, as NumPy does."
        )
    return size._replace(order=shown or size.order)
