"""A user's spectra: grouped into materials, and brought to the cube's units if need be."""

from typing import NamedTuple

import numpy as np
import scipy

from helen_dask.errors import InputError
from helen_dask.inference.starts.least_squares import nnls
from helen_dask.inference.starts.scene import Scene
from helen_dask.inference.starts.subspace import angles, square_norms, thinned
from helen_dask.inference.types import KnownSpectra

_SAME = 20.0  # degrees within which a spectrum and one found in the scene are compared in level
_SAME_UNITS = 2.0  # light and shade can make a factor this large; only a larger one is applied
_OTHER_UNITS = 30.0  # one material this far off the others' factor is in units of its own
_ROUND = 0.18  # in decades: a factor this near a power of ten is a change of unit, and made exact
_SHADE = 0.02  # of the brightest spectrum's level
_DARK = 4.0  # times darker than the brightest spectrum
_ONE_LIBRARY = 300.0  # the most by which materials in one unit differ in level
_FLAT = 0.01  # standard deviation over the bands, over the mean


class Placed(NamedTuple):
    bundles: list[np.ndarray]  # each material's spectra, in the scene's units
    factors: np.ndarray  # that took each material to the cube's units
    left_over: np.ndarray  # of the found scores, those that no given material stands for
    has_shade: bool


def materials_of(known: KnownSpectra) -> dict[str, np.ndarray]:
    names = np.array(known.names, object)
    materials = {name: known.spectra[names == name].astype(float) for name in known.names}
    for name, spectra in materials.items():
        if spectra.mean() < -_SHADE * known.spectra.max():
            raise InputError(
                f"The spectrum of {name!r} is negative on the cube's good bands. "
                "Remove it from the endmembers."
            )
    return materials


def _normalised(means: np.ndarray) -> bool:
    """Whether each spectrum was scaled by itself, to one peak, mean or length."""
    sizes = means.max(1), means.mean(1), np.sqrt(square_norms(means))
    return len(means) > 1 and any(np.ptp(size) < _FLAT * size.max() for size in sizes)


def _unit_factor(factor: float) -> float:
    if 1 / _SAME_UNITS < factor < _SAME_UNITS:
        return 1.0
    decades = np.log10(factor)
    return 10.0 ** round(decades) if abs(decades - round(decades)) < _ROUND else factor


def place_in_scene(
    materials: list[np.ndarray], scene: Scene, found: np.ndarray, factor: float | str
) -> Placed:
    """`found` are the scores of as many blind endmembers as are wanted in all.

    `factor` takes the materials to the cube's units, unless it is "auto".
    """
    means = np.array([spectra.mean(0) for spectra in materials]) / scene.level
    levels = np.sqrt(square_norms(means) / means.shape[1])
    flat = means.std(1) <= _FLAT * np.abs(means.mean(1))
    # Shade says nothing of the units. Given alone, it is judged against the cube.
    lit = (levels > _SHADE * (levels.max() if (~flat).any() else 1)) | ~flat
    given, factors = means[lit] @ scene.to_scores, np.ones(len(means))
    apart = angles(given, found)
    rows, partners = scipy.optimize.linear_sum_assignment(apart)
    is_complete = len(found) == len(materials)
    if not isinstance(factor, str):
        factors[:] = factor
    elif (
        lit.any() and is_complete and (unit := _evident_unit(scene, given, _normalised(means[lit])))
    ):
        factors[:] = unit
    elif lit.any():
        ratios = np.sqrt(square_norms(found[partners]) / square_norms(given))
        same = apart[rows, partners] < _SAME
        bright = levels[lit] > _SHADE * levels.max()
        judges = next(each for each in (same & bright, bright) if each.any())
        common = np.exp(np.median(np.log(ratios[judges])))
        limit = _SAME_UNITS if _normalised(means[lit]) else _OTHER_UNITS
        own = same & (np.abs(np.log(ratios / common)) > np.log(limit))
        if is_complete:
            common *= _usual_total(scene, given * np.where(own, ratios, common)[:, None])
        factors[:] = _unit_factor(float(common))
        factors[np.flatnonzero(lit)[own]] = ratios[own]
    others = np.delete(found, partners, 0)
    # Shade stands for the darkest.
    others = others[np.argsort(-square_norms(others))[: len(found) - len(materials)]]
    bundles = [spectra * (f / scene.level) for spectra, f in zip(materials, factors, strict=True)]
    return Placed(bundles, factors, others, bool((levels * factors < _SHADE).any()))


def _evident_unit(scene: Scene, given: np.ndarray, normalised: bool) -> float | None:
    """The power of ten that the materials which the pixels hold point to, if they do.

    The corners of a scene that lacks a material say nothing of that material's level.
    """
    levels, pixels = np.sqrt(square_norms(given)), _brighter_half(scene)
    if normalised or not levels.min() > levels.max() / _ONE_LIBRARY:
        return None
    amounts = nnls(pixels, given / levels[:, None])
    low, middle, high = np.log10(np.quantile(amounts @ (1 / levels), [0.25, 0.5, 0.75]) + 1e-30)
    is_dark = levels < levels.max() / _DARK
    mostly_dark = np.median(amounts @ is_dark / (amounts.sum(1) + 1e-30)) > 0.5
    if mostly_dark and is_dark.sum() < len(given) / 2:
        # One lake may be thirty times darker than another, so it tells only per cent or 10,000.
        return 1.0 if abs(middle) < 1.5 else 100.0 ** round(middle / 2)
    is_round = max(abs(low - round(middle)), abs(high - round(middle))) < _ROUND / 2
    return 10.0 ** round(middle) if is_round else None


def _brighter_half(scene: Scene) -> np.ndarray:
    pixels = thinned(scene.scores, 5000)
    return pixels[square_norms(pixels) >= np.median(square_norms(pixels))]


def _usual_total(scene: Scene, given: np.ndarray) -> float:
    """Of the amounts in the brighter pixels, without dark spectra, which take any amount."""
    levels = square_norms(given)
    amounts = nnls(_brighter_half(scene), given[levels > levels.max() / 25])
    return float(np.median(amounts.sum(1))) or 1.0


def rescaling_in_words(names: list[str], factors: np.ndarray) -> tuple[str, bool]:
    """What was done, and whether it was a guess and not a plain change of unit."""
    if (factors == factors[0]).all():
        listed = f"{factors[0]:.4g}"
    else:
        listed = ", ".join(f"{f:.4g} ({name})" for name, f in zip(names, factors, strict=True))
    exact = np.allclose(np.log10(factors), np.log10(factors[0]).round())
    return (
        f"The given spectra were rescaled to the cube's units: multiplied by {listed}."
        + " If that is wrong, give the factor as library_scale (--library-scale)." * (not exact),
        not exact,
    )
