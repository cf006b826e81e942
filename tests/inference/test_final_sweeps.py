from dataclasses import replace

import numpy as np
import xarray as xr

import helen_dask as hd
from tests.scenes import spectra


def test_two_sweeps_find_local_spectra_as_well_as_four():
    rng = np.random.default_rng(0)
    truth = spectra(3) * (1 + 0.1 * rng.standard_normal((6, 6, 3, 1)))
    pixels = np.einsum("yixjn,yxnb->yixjb", rng.dirichlet([0.1] * 3, (6, 10, 6, 10)), truth)
    pixels += 0.005 * rng.standard_normal(pixels.shape)
    cube = xr.DataArray(pixels.reshape(60, 60, -1), dims=("y", "x", "band"))
    fitted = hd.fit(cube, 3, model="field")._fitted

    def error(sweeps):
        model = fitted._replace(parameters=replace(fitted.parameters, final_sweeps=sweeps))
        local = hd.Model(model).apply(cube).local_endmembers.transpose(..., "endmember", "band")
        squares = (local.values[:, :, None] - truth[:, :, :, None]) ** 2
        return np.sqrt(squares.mean((0, 1, 4)).min(1).mean())

    assert error(2) <= error(4) < error(1)
