"""From parameters and state to the variables of a result, in the cube's units and final order."""

import numpy as np

from helen_dask.inference.grouping import Grouping, grouped
from helen_dask.inference.local import Batch, LocalFit
from helen_dask.inference.priors import PRIORS
from helen_dask.inference.types import Arrays, Patches
from helen_dask.kernels.mixture import Moments
from helen_dask.schema import PATCH_VARIABLES, PIXEL_VARIABLES, SINCE_FORMAT_2
from helen_dask.settings import Settings

# How much of each other material a spectrum may hold unnoticed: the data fix the simplex's span far
# better than its corners. Calibrated on simulated scenes.
_IMPURITY_STD = 0.025
_MOST_VARIANCE = 0.25  # of anything between 0 and 1


def describe(parameters: Arrays, settings: Settings) -> Arrays:
    scale, order = parameters["scale"], parameters["order"]
    mean, variance = PRIORS[settings.prior](parameters).spectra()
    learned = parameters.get("anomaly_rate", 0) if settings.outliers == "learned" else 0
    found = {
        "endmembers": mean[order] * scale,
        "endmembers_std": np.sqrt(variance[order]) * scale,
        "noise_std": np.asarray(np.sqrt(parameters["noise_variance"].mean()) * scale),
        "band_noise_std": np.sqrt(parameters["misfit"]) * scale,
        "outlier_rate": np.asarray(parameters["outlier_rate"] + learned),
    }
    return grouped(found, Grouping.of(parameters))


def map_names(parameters: Arrays, settings: Settings) -> tuple[str, ...]:
    """What `summarise` gives. A model of format 1 keeps to the maps that it had."""
    absent = () if "misfit_directions" in parameters else SINCE_FORMAT_2
    names = (*PIXEL_VARIABLES, *(PATCH_VARIABLES if settings.local_endmembers else ()))
    return tuple(name for name in names if name not in absent)


def summarise(patches: Patches, state: Arrays, parameters: Arrays, settings: Settings) -> Arrays:
    """Pixel variables as (patch, pixel[, endmember]), the others as (patch, endmember, band)."""
    fit = LocalFit(patches, state, parameters, settings)
    out: Arrays = {}
    for batch in fit.batches():
        _fill_maps(out, fit, batch)
    return out


def settle_and_summarise(
    patches: Patches, parameters: Arrays, settings: Settings
) -> tuple[Arrays, Arrays]:
    """The sums and the maps of a last sweep, with each batch summarised while it is in cache."""
    fit, parts = LocalFit(patches, None, parameters, settings), []
    out: Arrays = {}
    for batch in fit.batches():
        parts.append(fit.settle(batch))
        _fill_maps(out, fit, batch)
    return fit.added_up(parts), out


def _fill_maps(out: Arrays, fit: LocalFit, batch: Batch) -> None:
    found = _summarise_batch(fit, batch, fit.parameters["order"])
    for name, value in grouped(found, Grouping.of(fit.parameters)).items():
        if name not in out:
            out[name] = np.empty((len(fit.valid), *value.shape[1:]), np.float32)
        out[name][batch.where] = value


def _add_corner_covariance(covariance: np.ndarray, abundance: np.ndarray) -> None:
    """What abundances gain if each spectrum is off towards each other one."""
    squares = np.float32(_IMPURITY_STD**2) * abundance**2
    exchanged = squares[:, None] + squares[:, :, None]
    covariance -= exchanged
    np.einsum("knnp->knp", covariance)[:] += exchanged.sum(2)


def _covariance(
    fit: LocalFit, moments: Moments, abundance: np.ndarray, brightness: np.ndarray
) -> np.ndarray:
    """Of the abundances, as (patch, endmember, endmember, pixel)."""
    # Identical endmembers leave the amounts undetermined, and their covariance unbounded.
    covariance = np.nan_to_num(moments.covariance, copy=False, nan=1, posinf=1, neginf=-1)
    if fit.posterior.brightness_variance > 0:
        with_sum = covariance.sum(2)
        moved = (
            abundance[:, None] * (abundance * with_sum.sum(1)[:, None] / 2 - with_sum)[:, :, None]
        )
        covariance += moved + moved.swapaxes(1, 2)
        covariance /= np.maximum(brightness[:, None, None], np.float32(1e-6)) ** 2
    if fit.posterior.covariance_is_response and not fit.settings.fix_endmembers:
        _add_corner_covariance(covariance, abundance)
    return covariance


def _summarise_batch(fit: LocalFit, batch: Batch, order: np.ndarray) -> Arrays:
    moments = fit.posterior.kept_moments(batch.state)
    moments = moments or fit.update_pixels(batch, cold=False, detailed=True)
    if fit.posterior.covariance_is_response:
        fit.prior.propagate(batch.reduced, batch.state, moments)
    amounts = np.maximum(moments.mean, np.float32(1e-20))
    brightness = amounts.sum(1)
    abundance = amounts / brightness[:, None]
    covariance = _covariance(fit, moments, abundance, brightness)
    variance = np.maximum(np.einsum("knnp->knp", covariance), 0)
    out = {
        "abundance": abundance[:, order].mT,
        "abundance_std": np.sqrt(np.minimum(variance[:, order], _MOST_VARIANCE)).mT,
        "outlier_probability": 1 - moments.inlier,
        "residual_rmse": fit.prior.residual_rmse(batch.pixels, batch.state, amounts),
        "brightness": brightness if fit.posterior.brightness_variance else np.ones_like(brightness),
    }
    if fit.anomalies:
        first, second = order[np.array(np.triu_indices(len(order), 1), int)]
        capped = np.sqrt(_MOST_VARIANCE / np.maximum(variance, _MOST_VARIANCE))
        pairs = covariance[:, first, second] * capped[:, first] * capped[:, second]
        score = fit.anomalies.score(fit.misfit_scores(batch, amounts, fit.anomalies))
        if fit.posterior.brightness_variance:
            out["brightness"] = brightness * fit.prior.local_level(batch.state, abundance)
        out |= {"abundance_covariance": pairs.mT, "anomaly_score": score}
        if fit.settings.outliers == "learned":
            out["outlier_probability"] += moments.inlier * fit.anomalies.probability(score)
    invalid = ~fit.valid[batch.where]
    for value in out.values():
        value[invalid] = np.nan
    if fit.settings.local_endmembers:
        scale = np.float32(1 / fit.prior.unit)
        local, local_variance = fit.prior.local_spectra(batch.state)
        out["local_endmembers"] = local[:, order] * scale
        out["local_endmembers_std"] = np.sqrt(local_variance[:, order]) * scale
    return out
