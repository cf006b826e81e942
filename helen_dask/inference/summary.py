"""From parameters and state to the variables of a result, in the cube's units and final order."""

import numpy as np

from helen_dask.inference.local import Batch, LocalFit
from helen_dask.inference.priors import PRIORS
from helen_dask.inference.types import Arrays, Patches
from helen_dask.kernels.residuals import residual_rmse
from helen_dask.settings import Settings

# How much of each other material a spectrum may hold unnoticed: the data fix the simplex's span far
# better than its corners. Calibrated on simulated scenes.
_IMPURITY_STD = 0.025


def describe(parameters: Arrays, settings: Settings) -> Arrays:
    scale, order = parameters["scale"], parameters["order"]
    mean, variance = PRIORS[settings.prior](parameters).spectra()
    return {
        "endmembers": mean[order] * scale,
        "endmembers_std": np.sqrt(variance[order]) * scale,
        "noise_std": np.asarray(np.sqrt(parameters["noise_variance"].mean()) * scale),
        "band_noise_std": np.sqrt(parameters["misfit"]) * scale,
        "outlier_rate": np.asarray(parameters["outlier_rate"]),
    }


def summarise(patches: Patches, state: Arrays, parameters: Arrays, settings: Settings) -> Arrays:
    """Pixel variables as (patch, pixel[, endmember]), the others as (patch, endmember, band)."""
    fit = LocalFit(patches, state, parameters, settings)
    out: Arrays = {}
    for batch in fit.batches():
        for name, value in _summarise_batch(fit, batch, parameters["order"]).items():
            if name not in out:
                out[name] = np.empty((len(patches.valid), *value.shape[1:]), np.float32)
            out[name][batch.where] = value
    return out


def _corner_variance(abundance: np.ndarray) -> np.ndarray:
    """Of abundances (patch, endmember, pixel), if each spectrum is off towards each other one."""
    squares, count = abundance**2, abundance.shape[1]
    return _IMPURITY_STD**2 * (squares.sum(1, keepdims=True) + (count - 2) * squares)


def _summarise_batch(fit: LocalFit, batch: Batch, order: np.ndarray) -> Arrays:
    moments = fit.update_pixels(batch, cold=False, detailed=True)
    if fit.posterior.covariance_is_response:
        fit.prior.propagate(batch.reduced, batch.state, moments)
    amounts = np.maximum(moments.mean, np.float32(1e-20))
    brightness = amounts.sum(1)
    abundance = amounts / brightness[:, None]
    # Identical endmembers leave the amounts undetermined, and their covariance unbounded.
    covariance = np.nan_to_num(moments.covariance, copy=False, nan=1, posinf=1, neginf=-1)
    variance = np.einsum("knnp->knp", covariance)
    if fit.posterior.brightness_variance > 0:
        with_sum = covariance.sum(2)
        variance = variance + abundance * (abundance * with_sum.sum(1)[:, None] - 2 * with_sum)
        variance /= np.maximum(brightness[:, None], np.float32(1e-6)) ** 2
    else:
        brightness = np.ones_like(brightness)
    if fit.posterior.covariance_is_response and not fit.settings.fix_endmembers:
        variance = variance + _corner_variance(abundance)

    scale = np.float32(1 / fit.prior.unit)
    local, local_variance = fit.prior.local_spectra(batch.state)
    local = np.ascontiguousarray(local * scale)
    residual = np.empty(brightness.shape, np.float32)
    residual_rmse(batch.pixels, local, amounts, residual)
    out = {
        "abundance": abundance[:, order].transpose(0, 2, 1),
        "abundance_std": np.sqrt(np.clip(variance[:, order], 0, 0.25)).transpose(0, 2, 1),
        "outlier_probability": 1 - moments.inlier,
        "residual_rmse": residual,
        "brightness": brightness,
    }
    invalid = ~fit.valid[batch.where]
    for value in out.values():
        value[invalid] = np.nan
    if fit.settings.local_endmembers:
        out["local_endmembers"] = local[:, order]
        out["local_endmembers_std"] = np.sqrt(local_variance[:, order]) * scale
    return out
