"""From a sample to resolved settings and first parameters."""

from dataclasses import replace
from typing import Any

import numpy as np

from helen_dask.errors import InputError
from helen_dask.inference.first_parameters import first_parameters
from helen_dask.inference.starts.blind import find_endmembers, take_census
from helen_dask.inference.starts.choice import Choice, choose_model
from helen_dask.inference.starts.known import materials_of, place_in_scene
from helen_dask.inference.starts.pure import typical_pure
from helen_dask.inference.starts.scene import Scene, prepare
from helen_dask.inference.starts.subspace import angles
from helen_dask.inference.types import KnownSpectra, Patches, Start
from helen_dask.settings import MAX_ENDMEMBERS, Settings

_CONSTANT = 1e-6  # of the level


def begin(sample: Patches, settings: Settings, known: KnownSpectra | None = None) -> Start:
    materials = materials_of(known) if known else {}
    count = wanted_count(settings, len(materials))
    check_room(count, bands=sample.pixels.shape[2], pixels=int(sample.valid.sum()))
    rng = np.random.default_rng(settings.seed)
    asked = settings.for_model("field" if settings.model == "auto" else settings.model)
    scene = prepare(sample, weigh_bands=asked.noise == "band")

    if (count or 1) > 1 and not materials and scene.scores.std(0).max() < _CONSTANT:
        raise InputError(
            "Every pixel has the same spectrum, so there is nothing to unmix. Check the cube."
        )

    census = take_census(scene, count, rng)
    count = census.common_count + len(census.rare)
    notes: dict[str, Any] = {"count_evidence": census.evidence} if census.evidence else {}
    choice = Choice(settings.model, "it was asked for")
    if settings.model == "auto":
        choice = choose_model(census.common, census.common_count, rng)
    notes["model_reason"], initialiser = choice.reason, settings.initialiser or choice.initialiser
    settings = replace(settings, n_endmembers=count, initialiser=initialiser)
    settings = settings.for_model(choice.model)

    found, scene = find_endmembers(scene, census, settings.initialiser, rng)
    given: list[np.ndarray] = []
    if materials:
        given, found = place_in_scene(list(materials.values()), scene, found)
    means = np.vstack([*(spectra.mean(0) for spectra in given), found @ scene.to_bands])
    if given and settings.initialiser == "pure" and not settings.fix_endmembers:
        means = _moved_to_pure_pixels(means, given, scene)
    rare = np.zeros(count, bool)
    for group in census.rare:
        rare[angles(group.spectrum[None], means @ scene.to_scores).argmin()] = True
    parameters = first_parameters(scene, means, given, rare, settings)
    return Start(settings, parameters, _names(list(materials), count), notes)


def _moved_to_pure_pixels(means: np.ndarray, given: list[np.ndarray], scene: Scene) -> np.ndarray:
    """A single spectrum is only a start. Several of one class are its prior, and stay."""
    scores = means @ scene.to_scores
    moved = typical_pure(scene.scores, scores)
    stay = (moved == scores).all(1)
    stay[: len(given)] |= [len(spectra) > 1 for spectra in given]
    return np.where(stay[:, None], means, moved @ scene.to_bands)


def wanted_count(settings: Settings, known: int) -> int | None:
    """The number of endmembers, or None where it is to be estimated."""
    if settings.fix_endmembers and not known:
        raise InputError("fix_endmembers holds given spectra fixed; give them with endmembers.")
    if settings.fix_endmembers and settings.prior == "uniform":
        raise InputError("The uniform prior has no mean for fix_endmembers to hold. Use another.")
    if known > MAX_ENDMEMBERS:
        raise InputError(
            f"The endmembers hold {known} materials, and at most {MAX_ENDMEMBERS} can be unmixed. "
            "Choose some, or give spectra of one material the same name or class."
        )
    if settings.n_endmembers == "auto":
        return known or None
    if settings.n_endmembers < known:
        raise InputError(
            f"The endmembers hold {known} materials, but n_endmembers is {settings.n_endmembers}. "
            "Raise it, or leave it out."
        )
    return int(settings.n_endmembers)


def check_room(count: int | None, **available: int) -> None:
    for what, number in available.items():
        if number < (count or 2):
            kind = "good bands" if what == "bands" else "valid pixels"
            raise InputError(
                f"The cube has {number} {kind}, too few for {count or 'two or more'} endmembers. "
                f"Ask for fewer endmembers, or give a cube with more {kind}."
            )


def _names(known: list[str], count: int) -> tuple[str, ...]:
    free = (f"endmember_{n}" for n in range(len(known) + 1, count + len(known) + 1))
    return (*known, *(name for name in free if name not in known))[:count]
