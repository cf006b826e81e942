"""A column that may hold a table's wavelengths, and the checks that they make sense."""

from typing import NamedTuple

import numpy as np

from helen_dask.errors import InputError
from helen_dask.io.geometry.wavelengths import in_nanometres
from helen_dask.io.libraries import headings
from helen_dask.io.libraries.tables.sheet import Sheet

_SHORTEST, _LONGEST = 150.0, 3e5  # nm


class Axis(NamedTuple):
    sheet: Sheet  # turned so that the axis runs down a column
    column: int
    centres: np.ndarray  # for each row of the sheet, in the file's unit; NaN where there is none
    titles: list[str]  # the text above them
    unit: str

    @property
    def found(self) -> np.ndarray:
        return self.centres[~np.isnan(self.centres)]

    @property
    def stated(self) -> bool:
        return any(map(headings.names_wavelength, self.titles))

    @property
    def numbers_bands(self) -> bool:
        """Whether it holds band numbers, and not wavelengths."""
        found = self.found
        if (found % 1).any():
            return False
        counting = found[0] <= 1 and (np.diff(found) == 1).all()
        return bool(counting or (found.min() < 100 and not self.stated and not self.unit))

    @property
    def plausible(self) -> bool:
        centres = nanometres(self.found, self.unit)
        if centres is None or self.numbers_bands or len(set(centres)) <= len(centres) / 2:
            return False
        return bool(np.median(centres) >= _SHORTEST and np.median(centres) <= _LONGEST)

    @property
    def stands_out(self) -> bool:
        """Whether it is far larger than the fractions or per cent beside it."""
        beside = self.sheet.values[~np.isnan(self.centres), self.column + 1 :][:, :50]
        if np.isnan(beside).all():
            return False
        usual = np.nanmedian(np.fmax.reduce(beside, 0)[~np.isnan(beside).all(0)])
        return bool(usual < 120 and np.median(self.found) > max(4 * usual, _SHORTEST))

    @property
    def typical(self) -> bool:
        """Whether the numbers alone look like a spectrometer's bands."""
        centres = nanometres(self.found, self.unit)
        if centres is None or not self.plausible or len(centres) < 3:
            return False
        low, high = centres.min(), centres.max()
        if self.stands_out:
            return bool(is_orderly(centres) or low >= 300)
        rising = np.mean(np.diff(centres) > 0) >= 0.9
        steady = is_steady(centres)
        sparse = high <= 2600 and (np.diff(centres) > 0).all()
        wide = len(centres) > 3 and low <= 520 and high >= 700 and (rising or high >= 2000)
        return bool(low >= 300 and is_orderly(centres) and wide and (steady or sparse))


def nanometres(centres: np.ndarray, unit: str) -> np.ndarray | None:
    if unit == "wavenumber":
        return 1e7 / np.where(centres > 0, centres, np.nan)
    if unit.startswith(("um", "µ", "μ", "micro")) and np.nanmin(centres) < 30 < np.nanmax(centres):
        return centres * 1e3  # the far infrared, which would pass for nanometres
    return in_nanometres(centres, None, unit)[0]


def is_orderly(values: np.ndarray) -> bool:
    """Rising or falling, but for the joins between detectors."""
    steps = np.diff(values)
    return bool(len(steps) and max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.8)


def is_steady(values: np.ndarray) -> bool:
    ratios = np.diff(values) / (np.median(np.diff(values)) or np.inf)
    return bool(np.mean((ratios > 0.3) & (ratios < 3)) >= 0.85)


def axis_at(sheet: Sheet, column: int) -> Axis | None:
    cells, centres = sheet.cells[:, column], sheet.values[:, column].copy()
    words = np.flatnonzero(sheet.text[:, column])
    bare = np.isnan(centres).all()
    shared = headings.shared_prefix(cells[words])
    spelled = {i: found for i in words if (found := headings.centre_in(cells[i], shared))}
    spelled = {i: found for i, found in spelled.items() if bare or cells[i][0].isdecimal()}
    unit = next((own for _, own in spelled.values() if own), "")
    for i, (centre, own) in spelled.items():
        centres[i] = centre if bool(own) == bool(unit) else np.nan
    if bare and not unit:  # 'B1' and 'pc2' are no wavelengths
        centres[(centres < _SHORTEST) & (np.nanmax(centres, initial=0) >= 350)] = np.nan
    # A number among headings, as in a title that starts with a year, is no band.
    others = np.arange(sheet.cells.shape[1]) != column
    for i in np.flatnonzero(~np.isnan(centres)):
        beside = sheet.cells[i, others & sheet.text[i]]
        if all(c[0].isdecimal() for c in beside) or not np.isnan(sheet.values[i, others]).all():
            break
        centres[i] = np.nan
    if np.isnan(centres).all():
        return None
    titles = [cells[i] for i in words if i < np.argmax(~np.isnan(centres))]
    units = (headings.unit_in(title) for title in titles if headings.names_wavelength(title))
    return Axis(sheet, column, centres, titles, unit or next(filter(None, units), ""))


def wavelengths_of(axis: Axis, rows: np.ndarray) -> np.ndarray | None:
    """In nm, or None for band numbers. A cell that is out of keeping with the rest is refused."""
    if axis.numbers_bands:
        return None
    sheet, given = axis.sheet, axis.centres[rows]
    centres = nanometres(given, axis.unit)
    # A band with no values needs no wavelength.
    used = ~np.isnan(given) & ((given > 0) | (sheet.numeric[rows].sum(1) > 1))
    firsts = np.unique(given[used], return_index=True)[1]
    if len(firsts) < used.sum() / 1.5:
        again = rows[used][np.setdiff1d(np.arange(used.sum()), firsts)[0]]
        raise InputError(
            f"{sheet.place(again, axis.column)} has {sheet.cells[again, axis.column]!r} again, and "
            "many wavelengths come several times. Give each spectrum a row or column of its own."
        )
    odd = _odd_one(given[used])
    if odd is None and centres is not None:
        outside = ~((centres[used] >= 100) & (centres[used] <= _LONGEST))
        odd = int(outside.argmax()) if outside.any() else None
    if odd is None and centres is not None:
        return centres
    row = rows[used][odd or 0]
    raise InputError(
        f"{sheet.place(row, axis.column)} has {sheet.cells[row, axis.column]!r} where a wavelength "
        "should be, which does not fit. Give all wavelengths in nm or all in µm, with no "
        "thousands separators."
    )


def _odd_one(values: np.ndarray) -> int | None:
    """The place of a value that is cut off from most of the others by a leap."""
    if (values <= 0).any():
        return int((values <= 0).argmax())
    ordered = np.sort(values)
    leaps = ordered[1:] / ordered[:-1]
    # Few bands may be far apart, as a thermal band is from the others.
    if not len(leaps) or leaps.max() < (20 if len(values) < 40 else 3):
        return None
    low = values <= ordered[leaps.argmax()]
    if leaps.max() < 20 and min(low.sum(), (~low).sum()) > 1:
        return None
    return int((low if low.mean() <= 0.5 else ~low).argmax())
