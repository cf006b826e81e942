"""The values, names and labels in a sheet whose bands are known. Each spectrum is a column."""

import re

import numpy as np

from helen_dask.errors import InputError, warn
from helen_dask.io.libraries import headings
from helen_dask.io.libraries.spectra import NoSpectraError, Spectra, listed, numbered
from helen_dask.io.libraries.tables.cells import Row, check_marks, check_widths, not_a_number
from helen_dask.io.libraries.tables.sheet import Sheet

_NEARLY_A_NUMBER = re.compile(r"\W*\d[\d.,'\s]*([eEdD][+-]?\d+)?\W*[^\W\d]{0,3}\W*")
_NOTES = re.compile(r"notes?|comments?|remarks?", re.IGNORECASE)


def no_table(name: str) -> NoSpectraError:
    return NoSpectraError(
        f"{name} holds no table of spectra. Give a wavelength column and one column per spectrum."
    )


def counts_up(values: np.ndarray) -> bool:
    return bool(len(values) > 1 and values[0] in (0, 1) and (np.diff(values) == 1).all())


def spectrum_columns(sheet: Sheet, bands: np.ndarray, axes: list[int]) -> list[int]:
    """The columns that hold values, without notes, band numbers or band widths."""
    columns, empty, full = [], [], []
    if not len(bands):
        raise no_table(sheet.name)
    for column in range(sheet.cells.shape[1]):
        cells, values = sheet.cells[bands, column], sheet.values[bands, column]
        titles = [title for title in sheet.cells[: bands[0], column] if title]
        words = cells[sheet.text[bands, column]]
        spoiled = sum(bool(_NEARLY_A_NUMBER.fullmatch(word)) for word in words) > len(words) / 2
        if column in axes:
            full += [] if sheet.turned and len(words) else [column]
        elif not any(cells):
            empty += [(column, title) for title in titles[:1] if not _NOTES.fullmatch(title)]
        elif spoiled or not len(words) or not np.isnan(values).all():
            # A line above the headings, such as 'Plot,12', is about the whole table.
            if sheet.turned and column < min(axes, default=0) and np.isnan(values).mean() >= 0.5:
                continue
            full.append(column)
            if not _is_about_bands(titles, values, column < min(axes, default=0)):
                columns.append(column)
    if not columns:
        raise no_table(sheet.name)
    if len(axes) < 2:
        _check_shape(sheet, bands, full, empty)
    if empty := [
        one for one in empty if not sheet.turned or max(axes, default=-1) < one[0] < columns[-1]
    ]:
        warn(f"In {sheet.name}, {listed([title for _, title in empty])} has no values: left out.")
    return columns


def _is_about_bands(titles: list[str], values: np.ndarray, before_axis: bool) -> bool:
    if any(map(headings.describes_bands, titles)):
        return True
    counter = all(
        headings.names_axis(title) or title.lower() in (*headings.INDEX_WORDS, "#", "no", "id")
        for title in titles[-1:]
    )
    rising = not (values % 1).any() and (np.diff(values) > 0).all()
    return (counts_up(values) and len(values) > 9) or bool(
        counter and rising and (before_axis or (titles and values[0] < 100))
    )


def _check_shape(
    sheet: Sheet, bands: np.ndarray, columns: list[int], empty: list[tuple[int, str]]
) -> None:
    """A short or long line has lost or gained a cell, and nothing says which."""
    lines, places = (columns, bands) if sheet.turned else (bands, columns)
    rows = [sheet.rows[line] for line in lines]
    check_widths([Row(line, cells[: max(places) + 1]) for line, cells in rows], sheet.name)
    widest = max(len(row.cells) for row in rows)
    heading = sheet.rows[0 if sheet.turned else max(bands[0] - 1, 0)]
    spare = not sheet.turned and any(column >= widest for column, _ in empty)
    if spare and len(heading.cells) > widest:
        raise InputError(
            f"Line {heading.line} of {sheet.name} has more headings than there are columns. "
            "Put quotes round names that hold the delimiter."
        )


def read_block(
    sheet: Sheet,
    rows: np.ndarray,
    columns: list[int],
    key: int | None,
    all_bands: np.ndarray,
    paired: bool = False,
) -> Spectra:
    """The column `key` heads the labels. If `paired`, a name may stand over that column."""
    block = np.ix_(rows, np.array(columns))
    cells, lines = sheet.cells[block], sheet.lines[block]
    if (text := sheet.text[block]).any():
        raise not_a_number(lines[text][0], cells[text][0], sheet.name)
    # Wavelengths such as 400,5 show that the comma marks decimals.
    marks = (
        [] if key is None else [c for c in sheet.cells[rows, key] if re.fullmatch(r"\d+,\d+", c)]
    )
    if not any("," in cell for cell in cells.flat):
        marks = []
    check_marks([*cells.flat, *marks], np.resize(lines, lines.size + len(marks)), sheet.name)
    labels: list[Label] = []
    for row in np.setdiff1d(np.arange(len(sheet.cells)), all_bands):
        own = list(sheet.cells[row, columns])
        heading = "" if key is None else sheet.cells[row, key] or sheet.cells[row, 0]
        if paired and not any(own) and len(own) == 1:
            heading, own = "name", [heading]
        if any(own) and (sheet.turned or paired or _spans(sheet, row, all_bands[0], columns)):
            labels.append((heading, own, row < all_bands[0], any(sheet.text[row, columns])))
    names = (_names_of_rows if sheet.turned else _names_of_columns)(labels) or [""] * len(columns)
    names = [name or default for name, default in zip(names, numbered(len(names)), strict=True)]
    if names[-1].lower() in ("total", "sum"):
        raise InputError(
            f"{sheet.place(0, columns[-1])} {'is' if sheet.turned else 'heads'} a total, "
            "not a spectrum. Remove it."
        )
    about = {heading: cells for heading, cells, *_ in reversed(labels) if heading and not paired}
    return Spectra(sheet.values[block].T, names, None, dict(reversed(about.items())))


def _spans(sheet: Sheet, row: int, band: int, columns: list[int]) -> bool:
    """Whether a line is as wide as the table, as a title split at its commas is not."""
    width, filled = len(sheet.rows[row].cells), sum(map(bool, sheet.rows[row].cells))
    return (
        width > columns[-1] and filled <= max(len(one.cells) for one in sheet.rows[band:][:50]) + 1
    )


Label = tuple[str, list[str], bool, bool]  # heading, cells, whether before the bands, whether text


def _names_of_rows(labels: list[Label]) -> list[str] | None:
    """The first column that is no class, no date and no measurement."""

    def rank(label: Label) -> tuple[bool, bool, bool]:
        heading, cells, _, text = label
        named = headings.names_label(heading)
        counted = all(map(str.isdecimal, cells)) and heading.lower() not in headings.INDEX_WORDS
        leads = counted and (named or label is labels[0])
        identifies = (named or not headings.names_metadata(heading)) and (text or leads)
        usable = text or named or (label is labels[0] and heading in ("", "x"))
        return identifies, identifies and heading.lower() not in headings.CLASS_WORDS, usable

    best = max(labels, key=rank, default=None)
    return best[1] if best and any(rank(best)) else None


def _names_of_columns(labels: list[Label]) -> list[str] | None:
    """Of several lines of headings, such as names and then units, the names are the most varied."""

    def rank(label: Label) -> tuple[object, ...]:
        heading, cells, _, text = label
        expected = not heading or headings.names_axis(heading) or headings.names_label(heading)
        telling = not (text and all(map(headings.is_plain, cells)))
        return (
            heading.lower() not in headings.CLASS_WORDS and telling and bool(expected or text),
            expected,
            heading.lower() in headings.NAME_WORDS,
            text,
            len(set(cells)),
            not all(map(headings.is_plain, cells)),
            any(map(str.isalpha, "".join(cells))),
        )

    best = max((label for label in reversed(labels) if label[2]), key=rank, default=None)
    return best[1] if best else None
