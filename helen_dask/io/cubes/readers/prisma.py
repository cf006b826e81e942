"""PRISMA L2D: two cubes, each with descending wavelengths and its own stretch."""

import h5py
import numpy as np
from affine import Affine
from rasterio.crs import CRS

from helen_dask.io.cubes.readers.hdf5 import Hdf5Values, numbers
from helen_dask.io.cubes.source import EVERY, Source, Values
from helen_dask.io.geometry.grid import Grid

_FIELDS = "HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields"
_PIXEL = 30.0


class JoinedValues(Values):
    def __init__(self, parts: list[Hdf5Values]) -> None:
        self.parts, self.location = parts, parts[0].location
        self.shape = (*parts[0].shape[:2], sum(part.shape[2] for part in parts))

    def read(self, rows: slice, columns: slice, bands: slice = EVERY) -> np.ndarray:
        return np.concatenate([part.read(rows, columns) for part in self.parts], 2)[..., bands]


def read_prisma(file: h5py.File, location: str, variable: str | None) -> Source | None:
    if _FIELDS not in file or variable:
        return None

    def attribute(name: str) -> np.ndarray:
        return numbers(file.attrs[name])

    parts, bands = [], []
    for detector in ("Vnir", "Swir"):
        parts.append(Hdf5Values(location, file[f"{_FIELDS}/{detector.upper()}_Cube"], (0, 2, 1)))
        centre, low = attribute(f"List_Cw_{detector}"), attribute(f"L2Scale{detector}Min")
        gain = (attribute(f"L2Scale{detector}Max") - low) / 65535
        acquired = (centre > 0) & (numbers(file.attrs.get(f"List_Cw_{detector}_Flags", 1)) != 0)
        bands.append(
            np.broadcast_arrays(centre, attribute(f"List_Fwhm_{detector}"), gain, low, acquired)
        )
    wavelength, fwhm, gain, offset, good = np.concatenate(bands, axis=1)
    values = JoinedValues(parts)
    height, width, _ = values.shape
    west, east = (attribute(f"Product_{corner}corner_easting")[0] for corner in ("UL", "LR"))
    north = attribute("Product_ULcorner_northing")[0]
    # Readers disagree on whether corners are pixel centres or edges; the span between them tells.
    margin = _PIXEL / 2 if round((east - west) / _PIXEL) < width else 0
    transform = Affine(_PIXEL, 0, west - margin, 0, -_PIXEL, north + margin)
    return Source(
        "PRISMA",
        values,
        Grid(height, width, transform, CRS.from_epsg(int(attribute("Epsg_Code")[0]))),
        (location,),
        gain=gain,
        offset=offset,
        wavelength=np.where(wavelength > 0, wavelength, np.nan),
        fwhm=fwhm,
        good=good != 0,
        blank=0,
    )
