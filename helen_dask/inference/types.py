"""What passes between the engine and the inference."""

from typing import Any, NamedTuple

import numpy as np

from helen_dask.settings import Settings

# Parameters, local state and sums are flat dicts of arrays: Dask sizes those correctly, and they
# can be stored and added without knowing what is in them.
Arrays = dict[str, np.ndarray]


class Patches(NamedTuple):
    """Whole patches, each with at least one valid pixel. Good bands only, in the cube's units."""

    pixels: np.ndarray  # (patch, pixel, band) float32, C order; zero where not valid
    valid: np.ndarray  # (patch, pixel) bool


class KnownSpectra(NamedTuple):
    """A user's library on the cube's good bands, at any scale. Equal names are one material."""

    spectra: np.ndarray  # (spectrum, band), finite
    names: tuple[str, ...]


class Start(NamedTuple):
    settings: Settings  # with nothing left to choose
    parameters: Arrays
    names: tuple[str, ...]  # in the order of the result
    notes: dict[str, Any]  # what was chosen and why, for the result's attributes; plain JSON


class Step(NamedTuple):
    """The outcome of one global update."""

    parameters: Arrays
    elbo: float  # per valid pixel
    change: float  # relative change of the mean spectra


class Iterate(NamedTuple):
    """One iteration on patches that are all in memory."""

    step: Step
    state: Arrays
    sums: Arrays
    run: int  # extrapolations in a row so far, which sets the weight of the next
