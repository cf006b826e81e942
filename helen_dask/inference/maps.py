"""From solved pixels to the variables of a result, in the cube's units and the result's order."""

import math
from typing import Any

import numpy as np

from helen_dask.inference.corrections import Calibrated
from helen_dask.inference.method import Batch, Estimate, Method
from helen_dask.inference.parameters import Parameters
from helen_dask.inference.types import Arrays, Patches
from helen_dask.kernels.abundances import Abundances, ErrorModel, to_abundances
from helen_dask.schema import PATCH_VARIABLES, PIXEL_VARIABLES
from helen_dask.settings import Settings


def global_variables(method: Method[Any]) -> Arrays:
    """The variables of a result that are no maps."""
    parameters = method.parameters
    scale, order, anomalies = parameters.scale, parameters.materials.order, parameters.anomalies
    mean, variance = method.spectra()
    mean, std = mean[order].T * scale, np.sqrt(variance[order]).T * scale
    for correction in parameters.corrections:
        mean, std = correction.spectra(mean, std)
    learned = anomalies.rate if anomalies and method.settings.outliers == "learned" else 0
    return {
        "endmembers": mean.T,
        "endmembers_std": std.T,
        "noise_std": np.asarray(np.sqrt(parameters.noise.variance.mean()) * scale),
        "band_noise_std": np.sqrt(parameters.noise.misfit) * scale,
        "outlier_rate": np.asarray(parameters.outlier_rate + learned),
    }


def map_names(parameters: Parameters, settings: Settings) -> tuple[str, ...]:
    """Those that `result_maps` gives."""
    absent = set() if settings.local_endmembers else set(PATCH_VARIABLES)
    absent |= set() if parameters.anomalies else {"abundance_covariance", "anomaly_score"}
    if any(isinstance(each, Calibrated) for each in parameters.corrections):
        absent.add("abundance_covariance")
    return tuple(name for name in PIXEL_VARIABLES | PATCH_VARIABLES if name not in absent)


def result_maps(method: Method[Any], batch: Batch, as_read: Patches) -> Arrays:
    """Pixel variables as (patch, pixel[, endmember]); the others as (patch, endmember, band)."""
    estimate = method.estimate(batch)
    maps = _abundance_maps(method, batch, estimate) | _misfit_maps(method, batch, estimate)
    for correction in method.parameters.corrections:
        maps = correction.maps(maps, as_read)
    if not batch.valid.all():
        for values in maps.values():
            values[~batch.valid] = np.nan
    return maps | _patch_maps(method, batch) if method.settings.local_endmembers else maps


def _abundance_maps(method: Method[Any], batch: Batch, estimate: Estimate) -> Arrays:
    parameters, (patches, count, pixels) = method.parameters, estimate.amounts.shape
    amounts, start_errors = np.maximum(estimate.amounts, np.float32(1e-20)), parameters.start_errors
    errors = ErrorModel(
        bool(parameters.brightness_variance),
        method.corner_std**2,
        np.empty((0, 0, 0)) if start_errors is None else start_errors,
        parameters.largest_std**2,
    )
    layers = count, count, math.comb(count, 2)
    found = Abundances(*(np.empty((patches, n, pixels), np.float32) for n in layers))
    to_abundances(amounts, estimate.covariance, parameters.materials.order, errors, found)
    if not parameters.brightness_variance:
        brightness = np.ones((patches, pixels), np.float32)
    else:  # models of format 1, which have no anomalies, leave out the level of the patch
        brightness = method.brightness(batch, amounts) if parameters.anomalies else amounts.sum(1)
    maps = {"abundance": found.mean.mT, "abundance_std": found.std.mT, "brightness": brightness}
    return maps | {"abundance_covariance": found.covariance.mT} if parameters.anomalies else maps


def _misfit_maps(method: Method[Any], batch: Batch, estimate: Estimate) -> Arrays:
    squares, whitened = method.misfit(batch, estimate.amounts)
    rmse = np.sqrt(squares / batch.pixels.shape[2])
    maps = {"outlier_probability": 1 - estimate.inlier, "residual_rmse": rmse}
    if anomalies := method.parameters.anomalies:
        maps["anomaly_score"] = score = anomalies.score(whitened)
        if method.settings.outliers == "learned":
            maps["outlier_probability"] += estimate.inlier * anomalies.probability(score)
    return maps


def _patch_maps(method: Method[Any], batch: Batch) -> Arrays:
    order, scale = method.parameters.materials.order, np.float32(method.parameters.scale)
    mean, variance = method.local_spectra(batch)
    mean, std = mean[:, order].mT * scale, np.sqrt(variance[:, order]).mT * scale
    for correction in method.parameters.corrections:
        mean, std = correction.spectra(mean, std)
    return {"local_endmembers": mean.mT, "local_endmembers_std": std.mT}


def fit_maps(method: Method[Any], batch: Batch, as_read: Patches) -> Arrays:
    """What `reconstruct` gives, as (patch, pixel, band or spectrum).

    The sensor's artefacts that were repaired count as fitted.
    """
    pixels, spectra, mixed = method.mixture(batch, method.estimate(batch).amounts)
    residuals = pixels - mixed.mT @ spectra
    maps = {"fitted": as_read.pixels - residuals, "residual": residuals}
    if (amounts := method.library_amounts(batch)) is not None:
        maps["spectrum_abundance"] = amounts / (amounts.sum(2, keepdims=True) + np.float32(1e-20))
    return {name: np.where(batch.valid[..., None], values, np.nan) for name, values in maps.items()}
