"""Endmembers from the sample alone."""

from typing import Any, NamedTuple

import numpy as np

from helen_dask.inference.starts.count import estimate_count
from helen_dask.inference.starts.faces import widened
from helen_dask.inference.starts.least_squares import nnls
from helen_dask.inference.starts.pure import pure, typical_pure
from helen_dask.inference.starts.rare import Group, groups, stray_pixels
from helen_dask.inference.starts.scene import Scene
from helen_dask.inference.starts.sisal import sisal
from helen_dask.inference.starts.subspace import square_norms, thinned
from helen_dask.inference.starts.vca import vca
from helen_dask.settings import FROM_PURE_PIXELS, MAX_ENDMEMBERS

INITIALISERS = {"sisal": sisal, "vca": vca, "pure": pure, "widened": pure}

_DISTINCT = 0.1  # misfit from which a spectrum is no variant of the others
_FAR_END_SHARE = 0.005
_BETWEEN = 0.15  # misfit of a vertex given the group, over that of the group given the vertices
_COUNTED_SHARE, _COUNTED_PIXELS = 0.001, 20  # what a rare material needs to raise the count


class Census(NamedTuple):
    """The materials to look for."""

    common: Scene  # without the stray pixels
    common_count: int
    rare: list[Group]
    evidence: dict[str, Any]


def misfit(points: np.ndarray, endmembers: np.ndarray) -> np.ndarray:
    """Between an angle and a distance: neither dark, noisy pixels nor bright ones are favoured."""
    residual = points - nnls(points, endmembers) @ endmembers
    return np.sqrt(square_norms(residual) / np.sqrt(square_norms(points) + 1e-12))


def _has_variant(scene: Scene, count: int, rng: np.random.Generator) -> bool:
    found = pure(thinned(scene.scores, 10_000), count, rng)
    each = (misfit(found[[n]], np.delete(found, n, 0))[0] for n in range(count))
    return min(each) < _DISTINCT


def take_census(scene: Scene, count: int | None, rng: np.random.Generator) -> Census:
    """A rare material gets a place only where a common one would merely split in two."""
    stray = stray_pixels(scene.scores)
    common, rare = scene.only(~stray) if stray.any() else scene, groups(scene.scores, stray)
    if count is not None and not rare:
        return Census(common, count, [], {})
    estimate, evidence = estimate_count(common)
    if count is None:
        least = max(_COUNTED_PIXELS, _COUNTED_SHARE * len(stray))
        room = min(MAX_ENDMEMBERS, *scene.pixels.shape)
        estimate = min(estimate, room)
        rare = [group for group in rare if len(group.members) >= least][: room - estimate]
        return Census(common, estimate, rare, evidence | {"rare_materials": len(rare)})
    kept = count
    while kept > max(estimate, count - len(rare)) and _has_variant(common, kept, rng):
        kept -= 1
    return Census(common, kept, rare[: count - kept], {})


def _explained(scene: Scene, found: np.ndarray) -> np.ndarray:
    errors = misfit(scene.scores, found)
    return errors <= max(_DISTINCT, 3 * float(np.quantile(errors, 0.75)))


def _with_far_ends(scene: Scene, found: np.ndarray) -> np.ndarray:
    """Where a distinct material's pure pixels were all strays, its vertex is a mixture of them."""
    found = found.copy()
    for group in groups(scene.scores, ~_explained(scene, found)):
        if len(group.members) < _FAR_END_SHARE * len(scene.scores):
            continue
        errors = [
            misfit(found[[n]], np.vstack([np.delete(found, n, 0), group.spectrum]))[0]
            for n in range(len(found))
        ]
        if min(errors) < _BETWEEN * min(misfit(group.spectrum[None], found)[0], 2 * _DISTINCT):
            found[np.argmin(errors)] = group.spectrum
    return found


def find_endmembers(
    scene: Scene, census: Census, initialiser: str, rng: np.random.Generator
) -> tuple[np.ndarray, Scene]:
    """As scores, with the pixels that they account for."""
    found = INITIALISERS[initialiser](census.common.scores, census.common_count, rng)
    found = np.vstack([found, *(group.spectrum for group in census.rare)])
    # Strays that the endmembers do explain were a material's far end, and belong to it.
    has_strays = census.common is not scene
    if has_strays and initialiser in FROM_PURE_PIXELS:
        found = _with_far_ends(scene, found)
        scene = scene.only(_explained(scene, found))
        found = typical_pure(scene.scores, found)
    elif has_strays:
        scene = scene.only(_explained(scene, found))
    if initialiser == "widened":
        found[: census.common_count], _ = widened(census.common, found[: census.common_count])
    return found, scene
