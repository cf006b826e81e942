"""Analytic spectra, and the physical models that make variants of a spectrum."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from helen_dask.errors import InputError

WAVELENGTH = np.linspace(400, 2500, 224)
VARIANTS = 25


def _dip(wavelength: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((wavelength - centre) / width) ** 2)


def mineral(wavelength: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A sloping continuum with an iron edge, broad electronic bands and narrow vibrational ones."""
    edge = 1 - rng.uniform(0, 0.8) * expit(
        (rng.uniform(450, 800) - wavelength) / rng.uniform(30, 120)
    )
    continuum = np.interp(wavelength, (400, 2500), rng.uniform(0.2, 0.85, 2)) * edge
    broad = [
        rng.uniform(0, 0.7) * _dip(wavelength, rng.uniform(700, 2300), rng.uniform(90, 250))
        for _ in range(2)
    ]
    narrow = [
        rng.uniform(0, 0.6) * _dip(wavelength, rng.uniform(1300, 2450), rng.uniform(15, 50))
        for _ in range(4)
    ]
    return continuum * np.exp(-sum(broad + narrow))


def hapke(spectrum: np.ndarray, wavelength: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The simplified Hapke model at random angles; the spectrum is taken as seen from above."""

    def reflectance(albedo: np.ndarray, cosines: np.ndarray) -> np.ndarray:
        return albedo / np.prod(1 + 2 * cosines * np.sqrt(1 - albedo), axis=0)

    albedos = 1 - np.linspace(1, 0, 2001) ** 2
    albedo = np.interp(spectrum, reflectance(albedos, np.ones((2, 1))), albedos)
    return reflectance(albedo, np.cos(rng.uniform(0, np.pi / 3, (2, VARIANTS, 1))))


def illumination(
    spectrum: np.ndarray, wavelength: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A slope, compensated as if it were flat: direct light falls off and skylight stays."""
    diffuse = 0.05 + 0.25 * (400 / wavelength) ** 3
    direct = np.cos(np.radians(rng.uniform(0, 50, (VARIANTS, 1))))
    return spectrum * (1 - (1 - direct) / (1 + diffuse))


def leaf(spectrum: np.ndarray, wavelength: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An analytic leaf with varying pigment, water and structure. It needs no extra."""
    pigment, water, plateau = (
        rng.uniform(*span, (VARIANTS, 1)) for span in ((1.6, 2.6), (0.7, 1.3), (0.42, 0.52))
    )
    green = expit((715 - wavelength) / 14) * (1 - 0.4 * _dip(wavelength, 550, 32))
    wet = (
        0.9 * _dip(wavelength, 1450, 60)
        + 1.6 * _dip(wavelength, 1930, 75)
        + 0.9 * expit((wavelength - 2000) / 300)
    )
    return plateau * np.exp(-pigment * green - water * (wet + 0.7 * _dip(wavelength, 2550, 130)))


def prospect(spectrum: np.ndarray, wavelength: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """PROSPECT-D leaves of random structure, chlorophyll, carotenoids, water and dry matter."""
    try:
        from prosail import run_prospect
    except ImportError:
        raise InputError(
            "PROSPECT-D needs the 'prospect' extra. Install it, or use 'leaf'."
        ) from None
    draws = rng.uniform(
        (1.3, 25, 5, 0, 0.008, 0.004), (1.9, 60, 12, 0.1, 0.02, 0.01), (VARIANTS, 6)
    )
    return np.array(
        [np.interp(wavelength, *run_prospect(*draw, prospect_version="D")[:2]) for draw in draws]
    )


def constant(spectrum: np.ndarray, wavelength: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.tile(spectrum, (VARIANTS, 1))


VARIABILITY: dict[str, Callable[..., np.ndarray]] = {
    "hapke": hapke,
    "illumination": illumination,
    "leaf": leaf,
    "prospect": prospect,
    "none": constant,
}
