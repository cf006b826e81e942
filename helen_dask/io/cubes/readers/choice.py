"""Picking the cube among a file's variables."""

from collections.abc import Collection

from helen_dask.errors import InputError
from helen_dask.io.locations.paths import shown


def choose_variable(candidates: Collection[str], asked: str | None, location: str) -> str:
    listed = ", ".join(map(repr, candidates))
    if not candidates:
        raise InputError(
            f"{shown(location)} holds no image cube: no variable has rows, columns and bands. "
            "Give a cube here, and spectral libraries as endmembers."
        )
    if asked is not None:
        if asked.lstrip("/") not in candidates:
            raise InputError(
                f"{shown(location)} has no cube {asked!r}. Set variable to one of {listed}."
            )
        return asked.lstrip("/")
    if len(candidates) > 1 and "reflectance" not in candidates:
        raise InputError(
            f"{shown(location)} holds several cubes: {listed}. "
            "Choose one with variable (--variable)."
        )
    return "reflectance" if "reflectance" in candidates else next(iter(candidates))
