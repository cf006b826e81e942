"""What each library reader returns."""

from typing import NamedTuple

import numpy as np

from helen_dask.errors import InputError

CLASS_WORDS = ("class", "material", "category", "level_1")


class Spectra(NamedTuple):
    values: np.ndarray  # (spectrum, band)
    names: list[str]
    wavelength: np.ndarray | None = None  # nm
    labels: dict[str, list[str]] | None = None  # further text about each spectrum, by heading

    def materials(self, column: str | None) -> list[str]:
        labels = {
            heading.strip().lower(): values for heading, values in (self.labels or {}).items()
        }
        if column is None:
            column = next((word for word in CLASS_WORDS if word in labels), "name")
        if column.lower() not in labels and column.lower() != "name":
            known = ", ".join(map(repr, ["name", *labels]))
            raise InputError(
                f"The library has no column {column!r}. Set class_column to one of {known}."
            )
        found = labels.get(column.lower(), self.names)
        return [label or name for label, name in zip(found, self.names, strict=True)]


def numbered(count: int) -> list[str]:
    return [f"spectrum_{n + 1}" for n in range(count)]
