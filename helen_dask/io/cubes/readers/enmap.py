"""EnMAP: the image's wavelengths and scale are in the METADATA.XML beside it."""

import re
from dataclasses import replace

import numpy as np
from defusedxml import ElementTree

from helen_dask.errors import InputError
from helen_dask.io.cubes.source import Source
from helen_dask.io.locations.paths import read_bytes, shown, sibling, split

_FIELDS = ("wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand")
_FILL = -32768.0


def image_beside(metadata: str) -> str:
    base = re.sub(r"METADATA\.XML$", "", split(metadata)[1], flags=re.IGNORECASE)
    found = sibling(
        metadata,
        [f"{base}SPECTRAL_IMAGE{end}" for end in (".TIF", "_COG.TIF", ".BSQ", ".BIL", ".BIP")],
    )
    if found is None:
        raise InputError(
            f"{shown(metadata)} has no SPECTRAL_IMAGE file beside it. Give the image's path."
        )
    return found


def with_enmap_metadata(source: Source) -> Source:
    """Other images come back as they are."""
    base, named, _ = split(source.files[0])[1].upper().partition("SPECTRAL_IMAGE")
    if not named or (location := sibling(source.files[0], [f"{base}METADATA.XML"])) is None:
        return source
    root = ElementTree.fromstring(read_bytes(location))
    bands = root.findall("specific/bandCharacterisation/bandID")
    if len(bands) != source.bands:
        raise InputError(
            f"{shown(location)} describes {len(bands)} bands, but the image has {source.bands}. "
            "Use the metadata that came with this image."
        )
    wavelength, fwhm, gain, offset = np.array(
        [[float(band.findtext(key)) for key in _FIELDS] for band in bands]
    ).T
    spreads = [
        band.findtext("stdDeviation") for band in root.findall("product/bandStatistics/bandID")
    ]
    good = source.good
    if len(spreads) == source.bands and None not in spreads:
        good = source.good_bands & (np.array(spreads, float) != 0)
    return replace(
        source,
        format="EnMAP",
        files=(*source.files, location),
        gain=gain,
        offset=offset,
        nodata=tuple({*source.nodata, _FILL}),
        wavelength=wavelength,
        fwhm=fwhm,
        good=good,
    )
