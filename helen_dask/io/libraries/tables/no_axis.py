"""Tables without wavelengths, whose spectra are matched to a cube's bands by position."""

import numpy as np

from helen_dask.errors import InputError
from helen_dask.io.libraries import headings
from helen_dask.io.libraries.spectra import NoSpectraError, Spectra
from helen_dask.io.libraries.tables.block import counts_up, no_table, read_block, spectrum_columns
from helen_dask.io.libraries.tables.sheet import Sheet


def read_without_axis(sheet: Sheet, headed: bool) -> Spectra:
    if not sheet.numeric.any() or (sheet.cells.shape[1] < 2 and not headed):
        raise no_table(sheet.name)
    _refuse_lost_axis(sheet)
    try:
        return _read(sheet, headed)
    except InputError as error:  # with no wavelengths, this may be a table of something else
        raise NoSpectraError(str(error)) from None


def _refuse_lost_axis(sheet: Sheet) -> None:
    """A heading promises wavelengths, or most headings are numbers that could not be read."""
    for way in (sheet, sheet.turn()):
        cells = way.cells[:, 0]
        digits = [i for i, cell in enumerate(cells) if way.text[i, 0] and cell[:1].isdecimal()]
        stated = any(map(headings.names_wavelength, cells[:3]))
        if len(digits) > len(cells) / 2 and (stated or (way.turned and way.text[:, 1].any())):
            raise InputError(
                f"{way.place(digits[0], 0)} has {cells[digits[0]]!r} where a wavelength should be. "
                "Write one plain number for each band, with no thousands separator."
            )
        own, rest = way.values[way.numeric[:, 0], 0], way.values[:, 1:]
        towers = len(own) > 2 and np.median(own) > 150 and 0 < np.nanmax(rest, initial=0) < 2
        if towers and not headings.names_metadata(cells[0]):
            raise InputError(
                f"{way.place(0, 0)} starts what seem to be wavelengths, since they are far larger "
                "than the other values, but they are out of range or order. Correct them."
            )
    for row, column in np.argwhere(sheet.text[:3]):
        cell = sheet.cells[row, column]
        if headings.names_wavelength(cell) and not _named_bands(sheet.cells[:, column]).any():
            raise InputError(
                f"{sheet.place(row, column)} has the heading {cell!r}, but no wavelengths follow "
                "it. Fill them in, or remove that heading and its cells."
            )


def _named_bands(cells: np.ndarray) -> np.ndarray:
    """Which cells are names such as 'B2', if enough of them are."""
    named = np.array([headings.is_band_name(cell) for cell in cells])
    return named if named.sum() >= max(3, len(cells) / 3) else np.zeros_like(named)


def _read(sheet: Sheet, headed: bool) -> Spectra:
    numeric = sheet.numeric
    # Headings end where a line has mostly numbers.
    top = int(np.argmax((numeric.sum(1) >= sheet.text.sum(1)) & numeric.any(1)))
    first = sheet.values[0][numeric[0]]
    numbered = top == 0 and counts_up(first) and bool((sheet.values[1:] % 1 > 0).any())
    if (top := max(top, headed, numbered)) == len(sheet.cells):
        raise no_table(sheet.name)
    titles = sheet.cells[top - 1] if top else np.full(sheet.cells.shape[1], "", object)
    counted = len(sheet.cells) - top > 1 and counts_up(sheet.values[top:, 0])
    names_lead = sheet.text[top:, 0].mean() > 0.5
    tall = sheet.cells.shape[1] - counted <= len(sheet.cells) - top
    if names_lead:
        down = headings.names_axis(titles[0]) and not _named_bands(titles).any()
        down |= not headings.names_label(titles[0]) and any(_named_bands(sheet.cells[:, 0]))
    elif top and sheet.text[top - 1, 1:].any():
        classed = headings.names_label(titles[0]) and not (
            counted and len(titles) < 3 * len(sheet.cells)
        )
        down = _named_bands(titles).sum() < 4 and not classed
    else:
        down = tall
    if down:
        bands, key = np.arange(top, len(sheet.cells)), 0 if names_lead or counted else None
        if names_lead:
            bands = bands[[not headings.names_metadata(cell) for cell in sheet.cells[top:, 0]]]
    else:
        bands, key = _band_columns(sheet, top, titles), top - 1 if top else None
        sheet = sheet.turn()
    columns = spectrum_columns(sheet, bands, [] if key is None else [key])
    return read_block(sheet, bands, columns, key, bands)


def _band_columns(sheet: Sheet, top: int, titles: np.ndarray) -> np.ndarray:
    if (named := _named_bands(titles)).any():
        return np.flatnonzero(named)
    holds_numbers = sheet.numeric[top:].sum(0) >= sheet.text[top:].sum(0)
    holds_numbers[0] &= not (sheet.text[top:, 0].any() or counts_up(sheet.values[top:, 0]))
    return np.flatnonzero(holds_numbers & [not headings.names_metadata(t) for t in titles])
