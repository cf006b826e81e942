"""Tables with one value to a row, as `melt` and `pivot_longer` write them."""

from collections import Counter

import numpy as np

from helen_dask.errors import InputError
from helen_dask.io.libraries import headings
from helen_dask.io.libraries.spectra import Spectra
from helen_dask.io.libraries.tables.axis import Axis, wavelengths_of
from helen_dask.io.libraries.tables.cells import Row, check_widths, is_number, to_numbers
from helen_dask.io.libraries.tables.sheet import Sheet

Columns = dict[str, list[str]]


def read_long(rows: list[Row], name: str) -> Spectra | None:
    """None unless the table has a column of wavelengths that starts over for each spectrum."""
    widths = Counter(len(row.cells) for row in rows).most_common(1)
    whole, rows = rows, [row for row in rows if len(row.cells) == widths[0][0]]
    # Titles may come before the headings, and units after them.
    start = next((i for i, row in enumerate(rows) if any(map(is_number, row.cells))), 0)
    tops = [row for row in rows[:start] if sum(map(bool, row.cells)) > 1]
    if not tops:
        return None
    top = max(tops, key=lambda row: (any(map(headings.names_axis, row.cells)), len({*row.cells})))
    rows = [top, *rows[start:]]
    columns = {
        heading: cells
        for heading, *cells in zip(*(row.cells for row in rows), strict=True)
        if heading.lower() not in headings.INDEX_WORDS or not is_number("".join(cells[:1]))
    }
    axis = _axis_of(columns)
    if axis is None:
        return None
    check_widths([row for row in whole if row.line >= rows[0].line], name)
    names, value = _names_and_value(columns, axis, name)
    body = [
        Row(row.line, [_plain(centre), cell])
        for row, centre, cell in zip(rows[1:], columns[axis], columns[value], strict=True)
    ]
    centres, values = to_numbers(body, name).T
    _check_rows(body, names, centres, name)
    bands, firsts, band = np.unique(centres, return_index=True, return_inverse=True)
    places = {one: place for place, one in enumerate(dict.fromkeys(names))}
    table = np.full((len(places), len(bands)), np.nan)
    table[[places[one] for one in names], band] = values
    first = [names.index(one) for one in places]
    labels = {
        heading: [cells[i] for i in first]
        for heading, cells in columns.items()
        if heading not in (axis, value)
    }
    sheet = Sheet.of([body[i] for i in firsts], name, tidied=False)
    found = Axis(sheet, 0, bands, [axis], headings.unit_in(axis))
    return Spectra(table, list(places), wavelengths_of(found, np.arange(len(bands))), labels)


def _plain(cell: str) -> str:
    """'450' for R's 'X450'."""
    found = None if is_number(cell) else headings.centre_in(cell)
    return repr(found[0]) if found else cell


def _axis_of(columns: Columns) -> str | None:
    """`melt` calls the column 'variable', and `pivot_longer` calls it 'name'."""
    for test in (headings.names_wavelength, headings.names_band, ("variable", "name").__contains__):
        for heading in filter(test, columns):
            cells = [_plain(cell) for cell in columns[heading] if cell]
            numbers = [cell for cell in cells if is_number(cell)]
            if len(numbers) > len(cells) / 2 and (
                headings.names_axis(heading) or "value" in columns
            ):
                return heading if 2 < len(set(numbers)) <= len(numbers) / 1.5 else None
    return None


def _names_and_value(columns: Columns, axis: str, name: str) -> tuple[list[str], str]:
    """The column that tells the spectra apart, and the one that varies within each."""

    def count(*keys: str) -> int:
        return len(set(zip(*(columns[key] for key in keys), strict=True)))

    others = [heading for heading in columns if heading != axis]
    numeric = [heading for heading in others if any(map(is_number, columns[heading]))]
    texts = sorted(set(others) - set(numeric), key=lambda key: (-count(key), others.index(key)))
    numbers = [heading for heading in numeric if all(map(str.isdecimal, columns[heading]))]
    for key in [*texts[:1], *sorted(numbers, key=count)]:
        if count(key, axis) < len(columns[axis]) or count(key) > len(columns[axis]) / 2:
            continue
        values = [heading for heading in numeric if heading != key]
        if len(values) > 1:
            values = [
                v for v in values if count(v, key) > count(key) and count(v, axis) > count(axis)
            ]
        if len(values) > 1:
            values = [heading for heading in values if headings.is_plain(heading)]
        if len(values) == 1:
            return columns[key], values[0]
    raise InputError(
        f"{name} lists each wavelength several times. Give each spectrum a column, or give "
        "three columns: wavelength, a name for each spectrum, and value."
    )


def _check_rows(body: list[Row], names: list[str], centres: np.ndarray, name: str) -> None:
    for row, one, centre in zip(body, names, centres, strict=True):
        if np.isnan(centre) or not one:
            lacking = "wavelength" if one else "name"
            raise InputError(f"Line {row.line} of {name} has no {lacking}. Fill it in.")
    if (counts := Counter(names).most_common())[-1][1] < counts[0][1] / 4:
        raise InputError(
            f"Line {body[names.index(counts[-1][0])].line} of {name} names {counts[-1][0]!r}, "
            f"which has far fewer values than {counts[0][0]!r}. Check its spelling."
        )
