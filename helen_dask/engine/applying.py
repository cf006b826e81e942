"""A fitted model on another cube, in one pass."""

from functools import partial
from itertools import cycle, islice

import numpy as np
import xarray as xr

from helen_dask import inference
from helen_dask.engine.blocks import Blocks
from helen_dask.engine.chunks import (
    origin_of,
    pack,
    window_of,
)
from helen_dask.engine.cluster import resources
from helen_dask.engine.fitted import Fitted, bands_of
from helen_dask.engine.passes import Visit
from helen_dask.engine.plan import Plan
from helen_dask.engine.reading import Reader
from helen_dask.engine.route import plan_for
from helen_dask.errors import NO_VALID_PIXELS, InputError, warn
from helen_dask.inference.types import Patches
from helen_dask.io.cubes.lazy import probes
from helen_dask.io.cubes.mosaic import check_same_bands
from helen_dask.io.cubes.series import Series
from helen_dask.io.cubes.source import Source

_WINDOWS = 4
_OTHER_UNITS = 30.0  # a scene of water is some ten times darker than one of land


def on_shared_bands(fitted: Fitted, cube: xr.Dataset) -> Fitted:
    ours, theirs = (
        (name, data.sizes["band"], data.wavelength.values if "wavelength" in data.coords else None)
        for name, data in (("the model", fitted.bands), ("The cube", cube))
    )
    check_same_bands(ours, theirs, "Apply a model to cubes of the sensor that it was fitted on.")
    good = fitted.good & cube.good_band.values
    if good.sum() < len(fitted.names):
        raise InputError(
            f"Only {good.sum()} bands are good in both the cube and the model. "
            "Fit a model to this cube."
        )
    bands = bands_of(cube).assign_coords(good_band=("band", good))
    return fitted._replace(
        parameters=inference.select_bands(fitted.parameters, good[fitted.good]), bands=bands
    )


def tried_on(fitted: Fitted, series: Series, may_compute: bool) -> Fitted:
    """Refuse other units, and warn if the model does not fit, from a few small windows."""
    origins = [origin_of(cube) for cube in series.cubes]
    if not (may_compute or isinstance(origins[0], Source)):
        return fitted
    windows = (
        pack(window_of(origin, window), fitted.good, fitted.settings.patch_size).patches
        for window, origin in zip(probes(series.first.reflectance.shape, most=20), cycle(origins))
    )
    found = list(islice((patches for patches in windows if len(patches.valid)), _WINDOWS))
    if not found:
        return fitted
    patches = Patches(*map(np.concatenate, zip(*found, strict=True)))
    ratio = inference.scale_mismatch(patches, fitted.parameters)
    if not 1 / _OTHER_UNITS < ratio < _OTHER_UNITS:
        raise InputError(
            f"The cube's values are about {ratio:.2g} times those that the model was fitted on. "
            "Open it in the same units, with scale (--scale)."
        )
    sums = inference.settle(patches, fitted.parameters, fitted.settings)
    if (outliers := 1 - sums["inliers"] / sums["pixels"]) <= 0.5:
        return fitted
    caution = (
        f"Most pixels ({outliers:.0%} of those tried) are outliers under this model. Check that "
        "the cube has the model's units, or fit a model to it."
    )
    warn(caution)
    return fitted._replace(warnings=[*fitted.warnings, caution])


def applied_maps(fitted: Fitted, series: Series) -> tuple[Blocks, Plan]:
    plan = plan_for(series, fitted.settings, resources())
    if plan.staged:
        warn(
            "The cube is stored in blocks that each chunk needs a small part of, so it will be "
            "read many times over. Convert it first with `helen ingest`.",
        )
    blocks = Reader(
        [origin_of(cube) for cube in series.cubes], plan, fitted.good, resources()
    ).packed()
    if not blocks.places:
        raise InputError(NO_VALID_PIXELS)
    visit = Visit(plan, fitted.parameters, fitted.settings, fitted.good)
    return blocks.map("apply", partial(visit.settle, with_maps=True)), plan
