"""Spectra from CSV and ENVI ASCII plot files, in rows or in columns."""

import re
from itertools import zip_longest

import numpy as np

from helen_dask.errors import InputError
from helen_dask.io.geometry.wavelengths import from_band_names, in_nanometres
from helen_dask.io.libraries.cells import (
    AXIS_WORD,
    Row,
    check_widths,
    is_number,
    split_table,
    to_numbers,
    unit_in,
    without_row_numbers,
    without_trailing_text,
)
from helen_dask.io.libraries.long import read_long
from helen_dask.io.libraries.spectra import CLASS_WORDS, Spectra, numbered

_LABEL_WORDS = ("", "name", "names", "spectrum", "spectra names", "id", "label", *CLASS_WORDS)


def _looks_like_axis(values: np.ndarray) -> bool:
    """Steady steps, but for joins and gaps."""
    steps = np.diff(values)
    if len(steps) < 2 or not np.isfinite(values).all() or values.max() < 0.3 or values.min() < 0:
        return False
    usual = np.median(steps)
    return bool(usual != 0 and np.mean((steps / usual > 0.3) & (steps / usual < 3)) >= 0.85)


def read_table(text: str, name: str) -> Spectra:
    if text.upper().split(maxsplit=2)[:2] == ["ENVI", "ASCII"]:
        return _read_plot_file(text, name)
    rows = without_row_numbers(split_table(text, name))
    if long := read_long(rows, name):
        return long
    rows, trailing = without_trailing_text(rows)
    first = next(
        (i for i, row in enumerate(rows) if len(row.cells) > 1 and is_number(row.cells[-1])), None
    )
    if first is None:
        raise InputError(
            f"{name} holds no table of spectra. Give a wavelength column and one column per "
            "spectrum."
        )
    # A first row of data can end in a missing value.
    while (
        first and sum(map(is_number, rows[first - 1].cells[:2])) and len(rows[first - 1].cells) > 1
    ):
        first -= 1
    body = rows[first:]
    width = len(body[0].cells)
    check_widths(body, name)
    headings = [
        row.cells
        for row in rows[:first]
        if sum(map(bool, row.cells)) >= max(width - 1, 1) and len(row.cells) >= width - 1
    ]
    labelled = [not is_number(row.cells[0]) for row in body]
    if sum(labelled[1:]) > len(body[1:]) / 2 or labelled == [True]:
        return _in_rows(body, headings, trailing, name)
    if labelled[0]:
        if not AXIS_WORD.search(body[0].cells[0]):
            return _in_rows(body, headings, trailing, name)  # spectra that are named by numbers
        body, headings = body[1:], [body[0].cells]
    return _in_columns(body, headings, name)


def _in_columns(body: list[Row], headings: list[list[str]], name: str) -> Spectra:
    values = np.array(to_numbers(body, name))
    width = values.shape[1]
    headings = [[""] * (width - len(cells)) + cells for cells in headings]
    if any(len(cells) > width for cells in headings[-1:]):
        raise InputError(
            f"{name} has more headings than columns. "
            "Put quotes round names that hold the delimiter."
        )
    if not headings and width > len(values):
        values, width = values.T, len(values)
    labels = {cells[0]: cells for cells in headings if cells[0].lower() in CLASS_WORDS}
    named = [cells for cells in headings if cells not in labels.values() and len(cells) == width]
    # Of several heading rows, such as names and then units, the names are the most varied.
    names = max(
        reversed(named or [*labels.values()] or [[""] * width]), key=lambda cells: len(set(cells))
    )
    axes = [
        i for i in range(width) if AXIS_WORD.search(names[i]) and _looks_like_axis(values[:, i])
    ]
    if (
        not axes
        and (
            AXIS_WORD.search(names[0])
            or (names[0].lower() in (*_LABEL_WORDS, "x") and _looks_like_axis(values[:, 0]))
        )
    ) or (
        not axes
        and _looks_like_axis(values[:, 0])
        and values[:, 0].max() > 2 * np.nanmax(values[:, 1:])
    ):
        axes = [0]
    found = (in_nanometres(values[:, i], None, unit_in(names[i]))[0] for i in axes)
    kept = [
        i
        for i in range(width)
        if i not in axes and names[i].lower() not in ("fwhm", "good_band", "bbl")
    ]
    return Spectra(
        values[:, kept].T,
        [names[i] or default for i, default in zip(kept, numbered(len(kept)), strict=True)],
        next((centres for centres in found if centres is not None), None),
        {heading: [cells[i] for i in kept] for heading, cells in labels.items()},
    )


def _in_rows(
    body: list[Row], headings: list[list[str]], trailing: list[dict[int, str]], name: str
) -> Spectra:
    numeric = (
        i
        for i, column in enumerate(zip(*(row.cells for row in body), strict=True))
        if i and any(map(is_number, column)) and column[0].lower() not in _LABEL_WORDS[1:]
    )
    lead = next(numeric, 1)
    values = np.array(to_numbers([Row(line, cells[lead:]) for line, cells in body[:1]], name))
    rest = to_numbers([Row(line, cells[lead:]) for line, cells in body[1:]], name)
    corner = body[0].cells[0]
    stated = corner.lower() in _LABEL_WORDS or bool(AXIS_WORD.search(corner))
    top = headings[-1] if headings and len(headings[-1]) == len(body[0].cells) else [""] * lead
    if rest and (stated or (_looks_like_axis(values[0]) and not any(top))):
        wavelength = in_nanometres(values[0], None, unit_in(corner))[0]
        top, body, values = body[0].cells, body[1:], np.array(rest)
    else:
        wavelength, values = from_band_names(top[lead:]), np.vstack([values, *rest])
    columns = [(top[i], [row.cells[i] for row in body]) for i in range(lead)]
    columns += [
        (next(iter(cells.values())), [cells.get(row.line, "") for row in body])
        for cells in trailing
    ]
    names = next(
        (cells for heading, cells in columns if heading.lower() not in CLASS_WORDS), columns[0][1]
    )
    names = [given or default for given, default in zip(names, numbered(len(names)), strict=True)]
    if names[-1].lower() in ("total", "sum"):
        raise InputError(f"Line {body[-1].line} of {name} is a total, not a spectrum. Remove it.")
    return Spectra(values, names, wavelength, dict(columns))


def _read_plot_file(text: str, name: str) -> Spectra:
    columns = re.compile(r"(?im)^\s*column\s+\d+\s*:(.*)$")
    names = [heading.split("~~")[0].strip() for heading in columns.findall(text)]
    lines = enumerate(text.split("\n"), 1)
    rows = [
        Row(n, line.split())
        for n, line in lines
        if line.strip() and not (columns.match(line) or "ENVI" in line.upper())
    ]
    for row in rows:
        if len(row.cells) != len(names):
            raise InputError(
                f"Line {row.line} of {name} has {len(row.cells)} values for {len(names)} columns. "
                "Complete or remove it."
            )
    if not rows or len(names) < 2:
        raise InputError(f"{name} holds no spectra. Save the plot again.")
    values = np.array(to_numbers(rows, name)).T
    return Spectra(values[1:], names[1:], in_nanometres(values[0], None, unit_in(names[0]))[0])


def read_labels(text: str, name: str) -> dict[str, list[str]]:
    """The columns of a table of text, by their headings."""
    lines = [line for line in text.split("\n") if line.strip()]
    delimiter = max(",;\t", key=lines[0].count) if lines else ","
    rows = [row.cells for row in split_table(text, name, delimiter)]
    return {heading: cells for heading, *cells in zip_longest(*rows, fillvalue="")}
