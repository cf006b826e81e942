"""ENVI images. GDAL is not used, because it misreads several ordinary headers in silence."""

import warnings
from dataclasses import replace

import numpy as np

from helen_dask.errors import HelenWarning, InputError
from helen_dask.io.cubes.readers.binary import BinaryValues
from helen_dask.io.cubes.readers.envi_header import Header
from helen_dask.io.cubes.source import Source
from helen_dask.io.geometry.grid import Grid
from helen_dask.io.geometry.wavelengths import from_band_names, in_nanometres
from helen_dask.io.locations.paths import shown

_AXES = {"bsq": (1, 2, 0), "bil": (0, 2, 1), "bip": (0, 1, 2)}


def binary_values(location: str, header: Header) -> BinaryValues:
    if header.whole("file compression", 0):
        raise InputError(
            f"{shown(location)} is gzipped. Unpack it, and drop 'file compression' from its header."
        )
    for key in ("major frame offsets", "minor frame offsets"):
        if any(word.strip("0") for word in header.words(key)):
            raise InputError(f"{shown(location)} has {key}. Save it again without them.")
    sizes = [header.whole(key, least=1) for key in ("lines", "samples", "bands")]
    interleave = header.text("interleave").lower() or (
        "bsq" if sizes[2] == 1 else location[-3:].lower()
    )
    if interleave not in _AXES:
        raise header.fault(
            f"'interleave' is {header.text('interleave') or 'missing'}, not bsq, bil or bip"
        )
    axes = _AXES[interleave]
    shape = tuple(sizes[axes.index(place)] for place in range(3))
    return BinaryValues(location, shape, axes, header.dtype(), header.whole("header offset", 0))


def read_envi(location: str, header: Header) -> Source:
    if "spectral library" in header.text("file type").lower():
        raise InputError(
            f"{shown(location)} is a spectral library, not an image. Give it as endmembers."
        )
    values = binary_values(location, header)
    if values.spare_bytes >= values.shape[1] * values.shape[2] * values.dtype.itemsize:
        warnings.warn(
            f"{shown(location)} has {values.spare_bytes} bytes more than its header describes. "
            "Check the header's sizes and data type.",
            HelenWarning,
            stacklevel=2,
        )
    grid = Grid(*values.shape[:2], *header.georeferencing())
    return with_header(Source("ENVI", values, grid, (location,)), header)


def with_header(source: Source, header: Header) -> Source:
    """What a header says about the bands and the scale, over what the source had."""
    count = source.bands
    wavelength, fwhm = in_nanometres(
        header.numbers("wavelength", count),
        header.numbers("fwhm", count),
        header.text("wavelength units"),
    )
    if wavelength is None and len(header.words("band names")) == count:
        wavelength = from_band_names(header.words("band names"))
    flags = header.numbers("bbl" if header.text("bbl") else "good wavelengths", count)
    gain, offset = source.gain, source.offset
    kind = "data reflectance" if header.text("data reflectance gain values") else "data"
    gains, offsets = (header.numbers(f"{kind} {what} values", count) for what in ("gain", "offset"))
    divisor = header.value("reflectance scale factor")
    if divisor is not None and not divisor > 0:
        raise header.fault(f"'reflectance scale factor' is {divisor:g}, not a positive number")
    if gains is not None or offsets is not None or divisor:
        gain, offset = 1.0 if gains is None else gains, 0.0 if offsets is None else offsets
        # Some writers state one scale both ways, and it must not be applied twice.
        if divisor and kind == "data" and not np.allclose(gain * divisor, 1):
            gain, offset = gain / divisor, offset / divisor
    fill = header.value("data ignore value")
    return replace(
        source,
        files=(*source.files, header.location),
        gain=gain,
        offset=offset,
        nodata=source.nodata if fill is None else (*source.nodata, fill),
        wavelength=source.wavelength if wavelength is None else wavelength,
        fwhm=source.fwhm if fwhm is None else fwhm,
        good=source.good if flags is None else flags != 0,
    )
