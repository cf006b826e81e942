"""ENVI header text, and the georeferencing in it."""

import math
import re

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError

from helen_dask.errors import InputError
from helen_dask.io.locations.paths import shown, sibling, split, stem
from helen_dask.io.locations.text import decode, number, read_text

MOST_HEADER_BYTES = 16 << 20
_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_DATA_ENDINGS = (
    "",
    ".img",
    ".dat",
    ".raw",
    ".bsq",
    ".bil",
    ".bip",
    ".bin",
    ".sli",
    ".rfl",
    ".tif",
    ".tiff",
)
_DATUMS = {
    "wgs84": "WGS84",
    "northamerica1983": "NAD83",
    "nad83": "NAD83",
    "northamerica1927": "NAD27",
    "nad27": "NAD27",
}


def looks_like_header(start: bytes) -> bool:
    return decode(start).lstrip().upper().startswith("ENVI")


def header_beside(location: str) -> str | None:
    name = split(location)[1]
    return sibling(location, [f"{name}.hdr", f"{stem(name)}.hdr"])


def data_beside(header: str) -> str:
    base = stem(split(header)[1])
    found = sibling(header, [base + ending for ending in _DATA_ENDINGS])
    if found is None:
        raise InputError(
            f"{shown(header)} is a header with no data file beside it. Put {base!r} or "
            f"'{base}.img' in its folder, or give the data file's path."
        )
    return found


class Header:
    """Keys in lower case; values as text, without their braces."""

    def __init__(self, text: str, location: str) -> None:
        self.location, self.fields = location, dict[str, str]()
        lines = (line.strip() for line in text.split("\n") if not line.lstrip().startswith(";"))
        for line in lines:
            key, equals, value = (part.strip() for part in line.partition("="))
            if not equals:
                if (
                    line.startswith("{")
                    and self.fields
                    and not self.fields[last := [*self.fields][-1]]
                ):
                    key, value = last, line  # the brace is on the line after its key
                else:
                    continue
            if value.startswith("{"):
                parts = [value[1:]]
                while "}" not in parts[-1]:
                    if (following := next(lines, None)) is None:
                        raise self.fault(f"{key!r} opens a brace that is never closed")
                    parts.append(following)
                value = "\n".join(parts).rpartition("}")[0]
            self.fields[" ".join(key.lower().replace("_", " ").split())] = value.strip()

    @classmethod
    def read(cls, location: str) -> "Header":
        return cls(read_text(location, MOST_HEADER_BYTES), location)

    def fault(self, problem: str) -> InputError:
        return InputError(f"In {shown(self.location)}, {problem}. Correct the header.")

    def text(self, key: str) -> str:
        return self.fields.get(key, "")

    def words(self, key: str) -> list[str]:
        text = self.text(key).strip(", \n")
        return [" ".join(word.split()) for word in text.split(",")] if text else []

    def numbers(self, key: str, count: int) -> np.ndarray | None:
        cells = re.findall(r"[^,\s]+", self.text(key))
        if not cells:
            return None
        values = [number(cell) for cell in cells]
        if None in values:
            raise self.fault(f"{key!r} holds {cells[values.index(None)]!r}, which is not a number")
        if len(values) != count:
            raise self.fault(f"{key!r} has {len(values)} values where {count} should be")
        return np.array(values, float)

    def value(self, key: str) -> float | None:
        found = self.numbers(key, 1)
        return None if found is None else float(found[0])

    def whole(self, key: str, default: int | None = None, least: int = 0) -> int:
        found = self.value(key)
        if found is None and default is not None:
            return default
        if found is None or not found.is_integer() or found < least:
            raise self.fault(
                f"{key!r} is {self.text(key) or 'missing'}, not a whole number from {least}"
            )
        return int(found)

    def dtype(self) -> np.dtype:
        code, order = self.whole("data type"), self.whole("byte order", 0)
        if code not in _TYPES or order > 1:
            raise self.fault(f"data type {code} with byte order {order} is not a real number type")
        return np.dtype("<>"[order] + _TYPES[code])

    def georeferencing(self) -> tuple[Affine | None, CRS | None]:
        try:
            transform, crs = parse_map_info(self.text("map info"))
        except ValueError:
            raise self.fault(
                f"'map info' cannot be understood: {self.text('map info')!r}"
            ) from None
        if self.text("coordinate system string"):
            try:
                stated = CRS.from_wkt(self.text("coordinate system string"))
                crs = CRS.from_epsg(code) if (code := stated.to_epsg()) else stated
            except CRSError:
                if crs is None:
                    raise self.fault("'coordinate system string' is not well-known text") from None
        return transform, crs


def parse_map_info(text: str) -> tuple[Affine | None, CRS | None]:
    if not text.strip():
        return None, None
    cells = [cell.strip().lower() for cell in text.split(",")]
    named = {
        key.strip(): value.strip()
        for key, equals, value in (c.partition("=") for c in cells)
        if equals
    }
    name, *plain = (cell for cell in cells if "=" not in cell)
    column, row, east, north, across, down = (float(cell) for cell in plain[:6])
    angle = math.radians(float(named.get("rotation", 0)))
    cosine, sine = round(math.cos(angle), 15), round(math.sin(angle), 15)
    if not (across and down and math.isfinite(column + row + east + north + across + down + angle)):
        raise ValueError(text)
    # The tie point is 1-based, and the grid turns about it.
    turned = Affine(across * cosine, down * sine, east, across * sine, -down * cosine, north)
    return turned @ Affine.translation(1 - column, 1 - row), _named_crs(name, plain[6:], named)


def _named_crs(name: str, rest: list[str], named: dict[str, str]) -> CRS | None:
    if name == "utm" and len(rest) >= 2:
        if not (1 <= float(rest[0]) <= 60 and rest[1][:1] in ("n", "s")):
            raise ValueError(rest)
        projection = f"+proj=utm +zone={int(float(rest[0]))}" + " +south" * rest[1].startswith("s")
        projection += " +units=ft" if named.get("units") == "feet" else ""
        rest = rest[2:]
    elif name.startswith("geographic"):
        projection = "+proj=longlat"
    else:
        return None
    datum = _DATUMS.get(re.sub(r"\W|_", "", rest[0] if rest else "") or "wgs84")
    if datum is None:
        return None
    crs = CRS.from_proj4(f"{projection} +datum={datum}")
    return CRS.from_epsg(code) if (code := crs.to_epsg()) else crs
