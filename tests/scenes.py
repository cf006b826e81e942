"""Small scenes for tests, built without the product."""

import warnings

import numpy as np
import xarray as xr
from scipy.io import loadmat
from scipy.optimize import linear_sum_assignment

import helen_dask as hd
from helen_dask.engine.chunks import pack


def spectra(count=3, bands=30, seed=0):
    rng = np.random.default_rng(seed)
    knots = rng.uniform(0.1, 0.9, (count, 8))
    return np.array([np.interp(np.linspace(0, 7, bands), range(8), row) for row in knots])


def mixture(shape=(23, 31), count=3, bands=30, noise=0.02, concentration=1.0, seed=0):
    """A cube, its abundances as (endmember, y, x), and its spectra."""
    rng = np.random.default_rng(seed + 1)
    matrix, abundance = spectra(count, bands, seed), rng.dirichlet([concentration] * count, shape)
    values = abundance @ matrix + noise * rng.standard_normal((*shape, bands))
    cube = xr.DataArray(values.astype("float32"), dims=("y", "x", "band"))
    return cube, np.moveaxis(abundance, -1, 0), matrix


def quietly(cube, *count, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hd.HelenWarning)
        return hd.unmix(cube, *count, **options).compute()


def named(values, names):
    return xr.DataArray(values, {"endmember": names}, ("endmember", "band"))


def patches_of(cube, side=5):
    return pack(cube.values, np.ones(cube.sizes["band"], bool), side).patches


def angles(first, second):
    cosine = (
        first @ second.T / np.outer(np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1))
    )
    return np.degrees(np.arccos(cosine.clip(-1, 1)))


def matched_angles(truth, found):
    apart = angles(truth, np.asarray(found))
    return apart[linear_sum_assignment(apart)]


def matched_rmse(truth, found):
    errors = np.nanmean((truth[:, None] - np.asarray(found)[None]) ** 2, (2, 3))
    return np.sqrt(errors[linear_sum_assignment(errors)].mean())


REAL = {
    "samson": ("samson/samson_1.mat", "samson/Samson_GT.mat"),
    "jasper": ("jasper/jasperRidge2_R198.mat", "jasper/Jasper_GT.mat"),
}


def reference_spectra(real_file, name):
    return loadmat(real_file(REAL[name][1]))["M"].T
