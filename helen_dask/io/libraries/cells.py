"""Delimited text as rows of cells, whatever the delimiter and the decimal mark."""

import csv
import io
import re
from typing import NamedTuple

from helen_dask.errors import InputError
from helen_dask.io.locations.text import from_inert, number

AXIS_WORD = re.compile(
    r"wave|wellenl|longueur|\bd[ei'] ?onda|golfl|波长|波長|lambda|λ|^wv?l\b|\b(nm|[uµμ]m)\b"
    r"|micron|^bands?\b|^channel",
    re.IGNORECASE,
)
INDEX_WORDS = ("", "index", "unnamed: 0")
_GROUPED = re.compile(r"[1-9]\d{0,2},\d{3}")


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return bool(cell) and number(cell, decimal_comma=True) is not None


def unit_in(heading: str) -> str:
    found = re.search(r"\b(nm|[uµμ]m)\b|nanom|micro|wavenumber", heading.lower())
    return found[0] if found else ""


def _split(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = (Row(reader.line_num, [from_inert(cell.strip()) for cell in cells]) for cells in reader)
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
        raise InputError(f"{name} is not a table of text: {error}. Save it as CSV.") from None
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
    short = len(heading) == len(body[0].cells) - 1
    if not (short or heading[0].lower() in INDEX_WORDS) or not all(
        "".join(row.cells[:1]).isdecimal() for row in body
    ):
        return rows
    top = Row(line, heading if short else heading[1:])
    return [*rows[: first - 1], top, *(Row(line, cells[1:]) for line, cells in body)]


def without_trailing_text(rows: list[Row]) -> tuple[list[Row], list[dict[int, str]]]:
    """Take out notes and empty columns that follow the numbers; each comes back by line."""
    width = max((len(row.cells) for row in rows), default=0)
    numeric = [any(any(map(is_number, row.cells[i : i + 1])) for row in rows) for i in range(width)]
    taken = [i for i in range(width) if any(numeric[:i]) and not numeric[i]]
    kept = [Row(line, [c for i, c in enumerate(cells) if i not in taken]) for line, cells in rows]
    return kept, [{line: cells[i] for line, cells in rows if i < len(cells)} for i in taken]


def check_widths(rows: list[Row], name: str) -> None:
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise InputError(
                f"Line {row.line} of {name} has {len(row.cells)} cells, where line {rows[0].line} "
                f"has {width}. Complete or remove it."
            )


def to_numbers(rows: list[Row], name: str) -> list[list[float]]:
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    for line, cell in cells:
        if number(cell, decimal_comma=True) is None:
            raise InputError(
                f"Line {line} of {name} has {cell!r} where a number should be. "
                "Write plain numbers, with no units or thousands separators."
            )
    commas = [(line, cell) for line, cell in cells if "," in cell]
    if commas:
        grouped = all(_GROUPED.fullmatch(cell) for _, cell in commas)
        if grouped or any("." in cell for _, cell in cells):
            raise InputError(
                f"Line {commas[0][0]} of {name} has {commas[0][1]!r}, whose comma could mark "
                "decimals or thousands. Save it with decimal points and no thousands separators."
            )
    return [[number(cell, decimal_comma=True) or 0.0 for cell in row.cells] for row in rows]
