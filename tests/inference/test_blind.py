"""The blind default: its count, its choice of model, sensor artefacts and anomalies."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter
from scipy.special import softmax

import helen_dask as hd
from helen_dask.inference.additions.anomalies import Anomalies
from tests.scenes import (
    REAL,
    matched_angles,
    matched_rmse,
    mixture,
    quietly,
    reference_spectra,
    spectra,
)


def notes(result):
    return json.loads(result.attrs["notes"])


def test_the_count_is_the_lowest_point_of_its_curve():
    curve = notes(quietly(mixture((40, 40), 4, 60, 0.01, 0.3)[0]))["count_curve"]
    assert curve["chosen"] == curve["counts"][np.argmin(curve["values"])] == 4 < curve["counts"][-1]


@pytest.mark.parametrize("name", ["airport-4", "beach-2"])
def test_the_count_survives_turning_and_trimming(real_file, name):
    pixels = loadmat(real_file(f"anomalies/abu-{name}.mat"))["data"].astype("f4")
    views = pixels, np.rot90(pixels), pixels[6:, 4:], pixels[:-8, :-5]
    assert np.ptp([hd.fit(v, max_iter=1, tol=0).settings["n_endmembers"] for v in views]) <= 1


def test_real_chips_and_real_mixtures_are_not_taken_for_evenly_mixed(real_file):
    image = hd.open_cube(real_file(REAL["jasper"][0])).reflectance.values
    rng = np.random.default_rng(0)
    sources = (image[y : y + 8, x : x + 8].reshape(64, -1) for y, x in ((2, 2), (40, 35), (80, 85)))
    drawn = np.stack([rng.choice(pixels, (40, 40)) for pixels in sources], 2)
    mixed = np.einsum("yxn,yxnb->yxb", rng.dirichlet([1] * 3, (40, 40)), drawn)
    for cube in (mixed, image[:20, :20], image[40:60, 35:47], image[10:40, 60:90]):
        assert quietly(cube, 3, max_iter=1).attrs["model"] != "mixed"


@pytest.mark.parametrize("concentration", [0.3, 1.0])
def test_shaded_mixtures_get_a_model_with_brightness(concentration):
    cube, truth, _ = mixture((40, 40), 3, 50, 0.004, concentration)
    light = 1 + 0.2 * np.random.default_rng(5).standard_normal((40, 40, 1), "f4")
    result, unlit = quietly(cube * light, 3), quietly(cube * light, 3, model="mixed", max_iter=30)
    assert matched_rmse(truth, result.abundance) < matched_rmse(truth, unlit.abundance) / 2


def test_rough_shading_does_not_hide_materials_that_lie_in_fields():
    rng = np.random.default_rng(0)
    relief = gaussian_filter(rng.standard_normal((50, 50, 5)), 2, axes=(0, 1))
    truth = softmax(4 * relief / relief.std(), 2)
    cube = truth @ spectra(5, 50) * (1 + 0.25 * rng.standard_normal((50, 50, 1)))
    cube += 0.004 * rng.standard_normal(cube.shape)
    assert hd.fit(cube, max_iter=1, tol=0).settings["n_endmembers"] in (5, 6)


def test_a_few_pixels_are_not_each_a_material():
    assert quietly(mixture((3, 3), noise=0.004)[0]).sizes["endmember"] <= 4


def test_more_materials_than_spectra_leave_every_map_finite():
    labels = np.random.default_rng(0).integers(3, size=(6, 6)).repeat(5, 0).repeat(5, 1)
    result = quietly(spectra()[labels], 5)
    assert all(np.isfinite(values).all() for values in result.values())


def test_oversampled_real_ground_is_not_widened(real_file):
    image = hd.open_cube(real_file(REAL["jasper"][0])).reflectance.values[:, 40:]
    lines = image.repeat(3, 0).repeat(3, 1) * np.linspace(0.8, 1.2, 180, dtype="f4")[:, None]
    lines += 8 * np.random.default_rng(0).standard_normal(lines.shape, "f4")
    settings = hd.fit(lines, 4, max_iter=1, tol=0).settings
    assert (settings["model"], settings["initialiser"]) == ("field", "pure")


@pytest.mark.parametrize("side", [3, 6, 12])
@pytest.mark.parametrize("count", ["auto", 4])
def test_a_small_cloud_displaces_no_common_material(real_file, side, count):
    image = hd.open_cube(real_file(REAL["jasper"][0])).reflectance.values.copy()
    shading = np.linspace(0.9, 1, side**2).reshape(side, side, 1)
    image[80 : 80 + side, 80 : 80 + side] = np.linspace(9000, 6000, 198) * shading
    found = hd.fit(image, count, max_iter=1, tol=0).endmembers
    assert matched_angles(reference_spectra(real_file, "jasper"), found).max() < 6


def two_detectors(layout):
    """Above the join, each pixel is brighter or darker by an amount of its own."""
    below = np.arange(400.0, 1000, 10)
    above = np.arange(1000.0 if layout == "abutting" else 921.0, 1500, 10)
    wavelength = np.r_[below, above]
    rng, fine = np.random.default_rng(0), spectra(3, 200)
    matrix = np.array([np.interp(wavelength, np.linspace(400, 1500, 200), row) for row in fine])
    truth = rng.dirichlet([0.2] * 3, (50, 50))
    values = truth @ matrix + 0.002 * rng.standard_normal((50, 50, len(wavelength)))
    values[..., len(below) :] += 0.08 * rng.standard_normal((50, 50, 1))
    values[..., 30] += 0.3 + 0.3 * rng.standard_normal((50, 50))
    order = np.argsort(wavelength) if layout == "sorted" else slice(None)
    coords = {"wavelength": ("band", wavelength[order])}
    cube = xr.DataArray(values[..., order].astype("f4"), coords, ("y", "x", "band"))
    return cube, np.moveaxis(truth, -1, 0), matrix[:, order]


@pytest.mark.parametrize("layout", ["overlapping", "sorted", "abutting"])
def test_steps_and_noisy_bands_are_no_materials(layout, tmp_path):
    cube, truth, matrix = two_detectors(layout)
    result = hd.unmix(cube, output=tmp_path / "r.zarr")
    assert result.sizes["endmember"] == 3 and result.good_band.all()
    assert matched_rmse(truth, result.abundance) < 0.025
    faultless = np.moveaxis(truth, 0, -1) @ matrix
    faultless += 0.002 * np.random.default_rng(1).standard_normal(cube.shape)
    control = matched_angles(matrix, hd.fit(faultless).endmembers)
    assert (matched_angles(matrix, result.endmembers) < control + 0.5).all()
    assert len(notes(result)["repairs"]) == 2 and "700 nm" in notes(result)["repairs"][0]
    fewer = cube.assign_coords(good_band=("band", np.arange(cube.sizes["band"]) > 9))
    assert matched_rmse(truth, hd.load_model(tmp_path / "r.zarr").apply(fewer).abundance) < 0.04


def test_a_gap_in_the_wavelengths_is_no_step():
    cube = mixture((40, 40), 3, 80, 0.002, 0.2)[0].assign_coords(
        wavelength=("band", 400.0 + 10 * np.arange(80))
    )
    assert "repairs" not in notes(hd.unmix(cube.isel(band=np.r_[:35, 50:80]), 3))


@pytest.mark.parametrize("model", ["auto", "field"])
def test_enmap_shows_neither_its_step_nor_the_patches(real_file, model):
    cube = hd.open_cube(sorted(real_file("enmap").glob("*.tif")))
    result, values = hd.unmix(cube, model=model).compute(), cube.reflectance.values
    join = int(np.diff(cube.wavelength).argmin()) + 1
    step = values[..., join : join + 10].mean(-1) - values[..., join - 12 : join].mean(-1)
    there = np.isfinite(step)
    assert np.abs(np.corrcoef(step[there], result.abundance.values[:, there])[0, 1:]).max() < 0.4
    water = cube.reflectance.mean("band").values < 0.01
    jumps = np.where(water[:, 1:] & water[:, :-1], np.abs(np.diff(result.brightness)), np.nan)
    at_edge = np.arange(1, 96) % 10 == 0
    assert np.nanmean(jumps[:, at_edge]) < 1.5 * np.nanmean(jumps[:, ~at_edge])
    assert float(result.outlier_probability.values[water].max()) < 0.5


def test_the_score_is_the_mahalanobis_length_of_the_residual():
    rng = np.random.default_rng(0)
    factor = 0.01 * rng.standard_normal((8, 8))
    residuals = rng.standard_normal((20_000, 8)) @ factor
    residuals[:100] *= 30
    anomalies = Anomalies.start(residuals, 0)
    score = anomalies.score(residuals @ anomalies.axes)
    exact = np.sqrt((np.linalg.solve(factor.T, residuals.T) ** 2).mean(0))
    np.testing.assert_allclose(score, exact, 0.08)
    flagged = anomalies.probability(score) > 0.5
    assert flagged[:100].all() and not flagged[100:].any()


@pytest.mark.parametrize("model", ["bundles", "field", "mixed", "paper"])
def test_faint_objects_are_outliers_but_not_under_the_published_model(model):
    evenly = model in ("mixed", "paper")
    cube = mixture((40, 40), noise=0.01, concentration=1.0 if evenly else 0.3)[0]
    marks = np.random.default_rng(0).standard_normal((3, 30)) * [[0.035], [0.032], [100]]
    cube.values[[5, 20, 33], [7, 21, 9]] += marks.astype("f4")
    cube[10:14, 30:34] *= 1 if evenly else 0.5  # shadow
    result = quietly(cube, 3, model=model, max_iter=20)
    strangest = np.argsort(result.anomaly_score.values, axis=None)[::-1][:3]
    assert strangest[0] == 33 * 40 + 9 and set(strangest[1:]) == {5 * 40 + 7, 20 * 40 + 21}
    assert result.anomaly_score.max() > 100 and 0.7 < result.anomaly_score.median() < 1.3
    assert int((result.outlier_probability > 0.5).sum()) == (1 if model == "paper" else 3)
