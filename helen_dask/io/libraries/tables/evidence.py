"""Finding a table's wavelengths: each row and column that could hold them is weighed."""

from collections.abc import Iterator

import numpy as np

from helen_dask.io.libraries import headings
from helen_dask.io.libraries.tables.axis import Axis, axis_at, is_orderly, is_steady
from helen_dask.io.libraries.tables.sheet import Sheet


def find_axis(sheet: Sheet) -> Axis | None:
    """The column, or the row of the turned sheet, that most likely says which band is which."""
    if not sheet.numeric.any():
        return None
    weighed = [(_weight(axis), axis) for way in (sheet, sheet.turn()) for axis in _candidates(way)]
    weight, best = max(weighed, key=lambda pair: pair[0], default=(0, None))
    return best if weight else None


def _candidates(sheet: Sheet) -> Iterator[Axis]:
    """The columns up to the first few of numbers, and any whose heading names wavelengths."""
    numeric = sheet.numeric
    counts, tops = numeric.sum(0), numeric.argmax(0)
    leading = np.flatnonzero(counts >= counts.max() / 2)[:3].max()
    for column in range(len(counts)):
        titles = sheet.cells[: tops[column], column]
        considered = column <= leading or any(map(headings.names_wavelength, titles))
        if considered and (axis := axis_at(sheet, column)):
            yield axis


def _weight(axis: Axis) -> float:
    """How strongly the evidence says that this is the axis; 0 for not at all."""
    sheet, found, placed = axis.sheet, axis.found, ~np.isnan(axis.centres)
    spelled = bool(sheet.text[placed, axis.column].all())  # such as 'X450'
    bands = any(map(headings.names_band, axis.titles))
    alone = not np.delete(sheet.numeric[placed], axis.column, 1).any()
    if alone or (spelled and not _spells_wavelengths(axis)):
        return 0
    if any(map(headings.describes_bands, axis.titles)):
        return 0
    if axis.numbers_bands:
        heads = _is_heading_line(axis)
        return 2 - sheet.turned if axis.stated or bands else 0.5 * heads
    hinted = spelled or bands or _is_heading_line(axis) or _is_headed_like_an_axis(axis)
    first = not (sheet.numeric[placed, : axis.column].any() or _is_under_headings(axis))
    by_look = (axis.typical and (first or axis.stands_out)) or _steps_steadily(axis)
    if not (axis.stated or hinted or by_look):
        return 0
    evidence = (
        (4, axis.plausible),
        (4 - 2 * sheet.turned, axis.stated),
        (2, is_orderly(found)),
        (2, axis.stands_out or spelled),
        (1, np.ptp(found) > 0.2 * found.min()),
        (1, len(found) > 5),
        (1, hinted and not axis.stated),
        (0.5, sheet.turned),
        (-5, spelled and not headings.centre_in(sheet.cells[placed, axis.column][0])),  # 'plot 400'
        (-2, not axis.stated and _has_numbers_for_names(axis)),
    )
    return 3 + sum(weight for weight, holds in evidence if holds)


def _spells_wavelengths(axis: Axis) -> bool:
    """A few names, such as 'B401' or 'sand 250 um', can look the same."""
    found = axis.found
    many = len(found) >= max(2, len(axis.centres) / 4)
    unit = headings.unit_in(axis.sheet.cells[~np.isnan(axis.centres), axis.column][0])
    return bool(many and axis.plausible and (unit or np.ptp(found) > 0.1 * found.min()))


def _is_heading_line(axis: Axis) -> bool:
    """Whether it is the first full line of the file, and begins as headings do."""
    sheet, column, placed = axis.sheet, axis.column, ~np.isnan(axis.centres)
    above = sheet.cells[placed, :column] != ""
    if not sheet.turned or (above.mean(0) > 0.9).any():
        return False
    words, below = sheet.text[:, column] & ~placed, slice(column + 1, None)
    over_numbers = sheet.numeric[words, below].any()
    blank_over_names = not sheet.cells[0, column] and sheet.text[0, below].any()
    return bool(over_numbers or blank_over_names or any(map(headings.names_label, axis.titles)))


def _is_under_headings(axis: Axis) -> bool:
    """Whether it is a line of the file that has words above its numbers, and none before them."""
    above = axis.sheet.text[~np.isnan(axis.centres), : axis.column]
    return axis.sheet.turned and not axis.titles and bool((above.mean(0) > 0.5).any())


def _is_headed_like_an_axis(axis: Axis) -> bool:
    """In order, and under a unit or in the corner where the names begin."""
    found, titles = axis.found, axis.titles
    if not (axis.plausible and is_orderly(found)):
        return False
    corner = axis.column == 0 and any(map(headings.names_label, titles[:1]))
    return any(map(headings.unit_in, titles)) or (corner and np.ptp(found) > 0.2 * found.min())


def _steps_steadily(axis: Axis) -> bool:
    """In the first row or column, and in a range where spectrometers measure."""
    found, beside = axis.found, axis.sheet.values[~np.isnan(axis.centres), 1:]
    if axis.column or len(found) < 3 or not (axis.plausible and is_orderly(found)):
        return False
    low, high, steps = found.min(), found.max(), np.diff(found)
    if not is_steady(found) or (high > 30 and low < 150):
        return False
    if high > 2 * np.nanmax(beside, initial=0):
        return True
    even = bool(low >= 0.19 and high >= 0.3 and steps[0] > 0 and np.allclose(steps, steps[0], 1e-6))
    if all(title.lower() == "x" for title in axis.titles):
        return even or bool(low >= 0.3 and high >= 0.6 and len(found) > 3)
    return even and axis.sheet.turned


def _has_numbers_for_names(axis: Axis) -> bool:
    """As a column of elevations has, in a table whose first line holds the wavelengths."""
    first = int(np.argmax(~np.isnan(axis.centres)))
    sheet, beside = axis.sheet, slice(axis.column + 1, None)
    return bool(first and sheet.numeric[0, beside].sum() > sheet.text[0, beside].sum())
