"""Tables with one value to a row, as `melt` and `pivot_longer` write them."""

from collections import Counter

import numpy as np

from helen_dask.errors import InputError
from helen_dask.io.geometry.wavelengths import in_nanometres
from helen_dask.io.libraries.cells import (
    AXIS_WORD,
    INDEX_WORDS,
    Row,
    check_widths,
    is_number,
    to_numbers,
    unit_in,
)
from helen_dask.io.libraries.spectra import Spectra


def read_long(rows: list[Row], name: str) -> Spectra | None:
    """None unless the table has a column of wavelengths that starts over for each spectrum."""
    whole, rows = rows, [row for row in rows if len(row.cells) == len(rows[-1].cells)]
    if len(rows) > 1 and not any(map(is_number, rows[1].cells)):  # units
        del rows[1]
    columns = {
        heading: cells
        for heading, *cells in zip(*(row.cells for row in rows), strict=True)
        if heading.lower() not in INDEX_WORDS or not is_number("".join(cells[:1]))
    }
    numeric = [heading for heading, cells in columns.items() if any(map(is_number, cells))]
    axis = next((heading for heading in numeric if AXIS_WORD.search(heading)), None)
    if axis is None or not 2 < len(set(columns[axis])) <= len(columns[axis]) / 2:
        return None
    check_widths([row for row in whole if row.line >= rows[0].line], name)  # titles come before
    texts = {heading: cells for heading, cells in columns.items() if heading not in numeric}
    names = max(texts.values(), key=lambda cells: len(set(cells)), default=[])
    if len(numeric) != 2 or len(set(zip(names, columns[axis], strict=False))) < len(rows) - 1:
        raise InputError(
            f"{name} lists each wavelength several times. Give each spectrum a column, or give "
            "three columns: wavelength, a name for each spectrum, and value."
        )
    pairs = zip(rows[1:], columns[axis], columns[numeric[numeric[0] == axis]], strict=True)
    centres, values = np.array(to_numbers([Row(row.line, pair) for row, *pair in pairs], name)).T
    bands, band = np.unique(centres, return_inverse=True)
    places = {one: place for place, one in enumerate(dict.fromkeys(names))}
    table = np.full((len(places), len(bands)), np.nan)
    table[[places[one] for one in names], band] = values
    if (counts := Counter(names).most_common())[-1][1] < counts[0][1] / 4:
        line = rows[1 + names.index(counts[-1][0])].line
        raise InputError(
            f"Line {line} of {name} names {counts[-1][0]!r}, which has far fewer values than "
            f"{counts[0][0]!r}. Check its spelling."
        )
    first = [names.index(one) for one in places]
    labels = {heading: [cells[i] for i in first] for heading, cells in texts.items()}
    return Spectra(table, list(places), in_nanometres(bands, None, unit_in(axis))[0], labels)
