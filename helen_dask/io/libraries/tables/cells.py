"""Delimited text as rows of cells, whatever the delimiter and the decimal mark."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from helen_dask.errors import InputError
from helen_dask.io.libraries.headings import INDEX_WORDS, names_axis
from helen_dask.io.libraries.spectra import NoSpectraError
from helen_dask.io.locations.text import from_inert, number

_GROUPED = re.compile(r"[1-9]\d{0,2}[,.]\d{3}")


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return bool(cell) and number(cell, decimal_comma=True) is not None


def tidy(cell: str) -> str:
    return from_inert(cell.strip().strip("\N{ZERO WIDTH SPACE}\N{BYTE ORDER MARK}"))


def _split(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^ *#(?!N/A).*|^ +| +$", "", text.replace("\t", " "))
        text = re.sub(r" +(?=[(\[])", "\N{NO-BREAK SPACE}", text)  # a unit stays with its heading
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = (Row(reader.line_num, [tidy(cell) for cell in cells]) for cells in reader)
    return [row for row in rows if any(row.cells)]


def _fit(rows: list[Row]) -> tuple[int, int]:
    """Right splits give many numbers, and leave no other delimiter inside a cell."""
    cells = [cell for row in rows[-40:] if len(row.cells) > 1 for cell in row.cells if cell]
    torn = sum(bool(re.search(r"\d[;\t| ] *-?\d", cell)) for cell in cells)
    return sum(map(is_number, cells)) - 2 * torn, -len(cells)


def split_table(text: str, name: str, delimiters: str = ";\t,|") -> list[Row]:
    """Without empty rows and columns, or comment lines."""
    text = re.sub(r"(?im)\Asep=.$|^#(?!N/A)(?![^\n]*[,;\t][^\n]*[,;\t]).*$", "", text)
    try:
        rows = max((_split(text, delimiter) for delimiter in delimiters), key=_fit)
        if len(delimiters) > 1 and _fit(rows)[0] <= 0:  # last, since names have spaces in them
            rows = _split(text, " ")
    except csv.Error as error:
        raise NoSpectraError(f"{name} is not a table of text: {error}. Save it as CSV.") from None
    return without_empty_columns(rows)


def without_empty_columns(rows: list[Row]) -> list[Row]:
    width = max((len(row.cells) for row in rows), default=0)
    used = [i for i in range(width) if any(any(row.cells[i : i + 1]) for row in rows)]
    return [Row(line, [cells[i] for i in used if i < len(cells)]) for line, cells in rows]


def without_row_numbers(rows: list[Row]) -> list[Row]:
    """pandas and R put them first, under no heading."""
    first = next((i for i, row in enumerate(rows) if "".join(row.cells[:1]).isdecimal()), 0)
    # From 300 on they would be wavelengths.
    if not first or len(rows[first].cells) < 3 or float(rows[first].cells[0]) >= 300:
        return rows
    (line, heading), body = rows[first - 1], rows[first:]
    if float(body[0].cells[0]) >= 180 and not any(map(names_axis, heading)):
        return rows  # ultraviolet wavelengths
    short = len(heading) == len(body[0].cells) - 1
    if not (short or heading[0].lower() in INDEX_WORDS) or not all(
        "".join(row.cells[:1]).isdecimal() for row in body
    ):
        return rows
    top = Row(line, heading if short else heading[1:])
    return [*rows[: first - 1], top, *(Row(line, cells[1:]) for line, cells in body)]


def check_widths(rows: list[Row], name: str) -> None:
    """The usual width is the right one, and of two that are as usual, the first."""
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    model = next(row for row in rows if len(row.cells) == usual)
    for row in rows:
        if len(row.cells) != usual:
            raise InputError(
                f"Line {row.line} of {name} has {len(row.cells)} cells, where line {model.line} "
                f"has {usual}. Complete or remove it."
            )


def not_a_number(line: int, cell: str, name: str) -> InputError:
    return InputError(
        f"Line {line} of {name} has {cell!r} where a number should be. "
        "Write plain numbers, with no units or thousands separators."
    )


def check_marks(cells: Sequence[str], lines: np.ndarray, name: str) -> None:
    """Refuse numbers whose comma or point could mark either decimals or thousands."""
    commas, points = ([i for i, cell in enumerate(cells) if mark in cell] for mark in ",.")
    marked = commas or points
    doubtful = all(_GROUPED.fullmatch(cells[i].lstrip("+-")) for i in marked)
    if points and not commas:  # 987 beside 1.012, where no other number has a point
        doubtful = doubtful and any(len(cell) == 3 and cell.isdecimal() for cell in cells)
    if marked and (doubtful or (commas and points)):
        first = min(commas, points, key=lambda found: len(found) or len(cells) + 1)[0]
        raise InputError(
            f"Line {lines[first]} of {name} has {cells[first]!r}, whose "
            f"{'comma' if ',' in cells[first] else 'point'} could mark decimals or thousands. "
            "Save it with decimal points and no thousands separators."
        )


def to_numbers(rows: list[Row], name: str) -> np.ndarray:
    """Rows of one width, whose first column holds the wavelengths."""
    check_widths(rows, name)
    values = [[number(cell, decimal_comma=True) for cell in row.cells] for row in rows]
    for row, found in zip(rows, values, strict=True):
        if None in found:
            raise not_a_number(row.line, row.cells[found.index(None)], name)
    cells = [cell for row in rows for cell in row.cells[len(row.cells) > 1 :]]
    check_marks(cells, np.repeat([row.line for row in rows], len(cells) // len(rows)), name)
    return np.nan_to_num(np.array(values, float), False, np.nan, np.nan, np.nan)
