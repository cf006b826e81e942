"""From a job's progress to its outcome, with whatever the user should be warned of."""

import numpy as np

from helen_dask import inference
from helen_dask.engine.checkpoint import Run
from helen_dask.engine.fitted import Fitted, bands_of
from helen_dask.errors import ConvergenceWarning, warn
from helen_dask.io.cubes.series import Series
from helen_dask.settings import Settings

_NAMED_DATES = 5


def fitted_so_far(run: Run, series: Series, pending: int = 0) -> Fitted:
    """`pending` iterations are still to come, and get a place in `elbo`."""
    start = run.start or {}
    settings, notes = Settings(**start["settings"]), dict(start["notes"])
    elbo = run.elbo + [np.nan] * pending
    history = {"elbo": np.array(elbo or run.sample_elbo)}
    if elbo and run.sample_elbo:
        history["sample_elbo"] = np.array(run.sample_elbo)
    converged = run.warm_converged if settings.sample_pixels else run.change < settings.tol
    cautions = list(notes.pop("cautions", ()))
    names, bands = tuple(start["names"]), bands_of(series.first)
    return Fitted(
        run.arrays["parameters"], settings, names, bands, history, converged, notes, cautions
    )


def _empty_dates(run: Run, series: Series) -> list[str]:
    empty = sorted({*range(series.dates)} - {*map(run.plan.date, run.places)})
    if not empty:
        return []
    named = ", ".join(map(series.date_label, empty[:_NAMED_DATES]))
    more = f" and {len(empty) - _NAMED_DATES} more" * (len(empty) > _NAMED_DATES)
    return [
        f"No pixel is valid on {named}{more}, so the maps are empty there. If a band is missing "
        "on such a date, flag it in good_band."
    ]


def with_cautions(run: Run, series: Series) -> Fitted:
    """The outcome of a finished job. Its warnings are issued too."""
    fitted = fitted_so_far(run, series)
    settings, bands = fitted.settings, fitted.bands
    labels = [
        f"{float(bands.wavelength[n]):.0f} nm" if "wavelength" in bands.coords else f"band {n + 1}"
        for n in np.flatnonzero(fitted.good)
    ]
    cautions = [
        *fitted.warnings,
        *inference.diagnose(fitted.parameters, run.arrays["sums"], settings, fitted.names, labels),
        *_empty_dates(run, series),
    ]
    for caution in cautions:
        warn(caution)
    if not fitted.converged and settings.tol:
        cautions.append(
            f"The fit did not converge in {settings.max_iter} iterations: the change did not "
            f"fall below {settings.tol:g}. Raise max_iter, or accept the result."
        )
        warn(cautions[-1], ConvergenceWarning)
    return fitted._replace(warnings=cautions)
