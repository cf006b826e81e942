"""A table as arrays, which can be turned so that one reader serves rows and columns alike."""

from typing import NamedTuple

import numpy as np

from helen_dask.errors import InputError
from helen_dask.io.libraries.headings import names_label, names_wavelength
from helen_dask.io.libraries.tables.cells import Row, is_number
from helen_dask.io.locations.text import number


class Sheet(NamedTuple):
    cells: np.ndarray  # text, and "" where a row is short
    values: np.ndarray  # NaN for text, and for a missing value
    text: np.ndarray  # true for a cell that is neither a number nor a missing value
    lines: np.ndarray
    rows: list[Row]  # as the file has them
    name: str
    turned: bool = False

    @classmethod
    def of(cls, rows: list[Row], name: str, tidied: bool = True) -> "Sheet":
        rows = _aligned(_without_titles(rows), name) if tidied else rows
        shape = len(rows), max((len(row.cells) for row in rows), default=0)
        cells, values, text = np.full(shape, "", object), np.full(shape, np.nan), np.zeros(shape)
        for i, row in enumerate(rows):
            found = [number(cell, decimal_comma=True) for cell in row.cells]
            cells[i, : len(found)], values[i, : len(found)] = row.cells, np.array(found, float)
            text[i, : len(found)] = [value is None for value in found]
        values[np.isinf(values)] = np.nan
        lines = np.broadcast_to(np.array([row.line for row in rows])[:, None], shape)
        return cls(cells, values, text > 0, lines, rows, name)

    def turn(self) -> "Sheet":
        arrays = self.cells.T, self.values.T, self.text.T, self.lines.T
        return Sheet(*arrays, self.rows, self.name, not self.turned)

    @property
    def numeric(self) -> np.ndarray:
        return ~np.isnan(self.values)

    def place(self, row: int, column: int) -> str:
        return f"Line {self.lines[row, column]} of {self.name}"


def _without_titles(rows: list[Row]) -> list[Row]:
    """A title has one cell. So has a name over a pair of columns, and a band with no values."""
    wide = next((i for i, row in enumerate(rows) if sum(map(bool, row.cells)) > 1), 0)
    if wide and is_number(rows[wide].cells[0]):
        above = rows[wide - 1].cells
        wide -= len(above) > 1 and (not above[0] or is_number(above[0]))
    return rows[wide:]


def _aligned(rows: list[Row], name: str) -> list[Row]:
    """R writes no heading over its row names, so its first line is one cell short."""
    if len(rows) < 2 or {len(row.cells) for row in rows[1:]} != {len(rows[0].cells) + 1}:
        return rows
    top, first = rows[0], rows[1].cells
    cut_short = is_number(top.cells[0]) and is_number(first[0])
    if cut_short or not any(is_number(row.cells[-1]) for row in rows[1:]):
        return rows
    over_names = names_label(top.cells[0]) and is_number(first[1])
    over_bands = names_wavelength(top.cells[0]) and is_number(first[0]) and first[0] != first[1]
    if over_names or over_bands:
        raise InputError(
            f"Line {top.line} of {name} has {len(top.cells)} headings for {len(first)} columns. "
            "Give each column one."
        )
    return [Row(top.line, ["", *top.cells]), *rows[1:]]
