"""A user's spectra: grouped into materials, and brought to the cube's scale."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from helen_dask.errors import InputError
from helen_dask.inference.starts.least_squares import nnls
from helen_dask.inference.starts.scene import Scene
from helen_dask.inference.starts.subspace import angles, square_norms, thinned
from helen_dask.inference.types import KnownSpectra

_SAME = 20.0  # degrees within which a spectrum and one found in the scene are compared in level
_OWN_SCALE = 2.0  # a material this far from the library's common factor was normalised by itself
_ROUND = 0.1  # in decades: a factor this near a power of ten is a change of unit, and made exact


def materials_of(known: KnownSpectra) -> dict[str, np.ndarray]:
    names = np.array(known.names, object)
    materials = {name: known.spectra[names == name].astype(float) for name in known.names}
    for name, spectra in materials.items():
        if not spectra.mean() > 0:
            raise InputError(
                f"The spectrum of {name!r} is zero or negative on the cube's good bands. "
                "Remove it from the endmembers."
            )
    return materials


def place_in_scene(
    materials: list[np.ndarray], scene: Scene, found: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """The materials in the scene's units, and those of the `found` scores that they leave over."""
    given = np.array([spectra.mean(0) for spectra in materials]) @ scene.to_scores
    apart = angles(given, found)
    rows, partners = linear_sum_assignment(apart)
    ratios = np.sqrt(square_norms(found[partners]) / square_norms(given))
    same = apart[rows, partners] < _SAME
    common = np.exp(np.median(np.log(ratios[same] if same.any() else ratios)))
    own = same & (np.abs(np.log(ratios / common)) > np.log(_OWN_SCALE))
    others = np.delete(found, partners, 0)
    if not len(others):
        factors = np.where(own, ratios, common)[:, None]
        common *= np.median(nnls(thinned(scene.scores, 5000), given * factors).sum(1)) or 1.0
    decades = np.log10(common * scene.level)
    if abs(decades - round(decades)) < _ROUND:
        common = 10.0 ** round(decades) / scene.level
    factors = np.where(own, ratios, common)
    return [spectra * factor for spectra, factor in zip(materials, factors, strict=True)], others
