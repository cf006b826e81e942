"""Whole fits: what they choose, find and warn of."""

import json

import numpy as np
import pytest
from scipy.io import loadmat

import helen_dask as hd
from helen_dask.inference.starts.screening import typical
from helen_dask.inference.starts.sisal import sisal
from helen_dask.inference.starts.vca import vca
from helen_dask.settings import PRIORS
from tests.scenes import (
    REAL,
    angles,
    matched_angles,
    matched_rmse,
    mixture,
    named,
    quietly,
    reference_spectra,
    spectra,
)


@pytest.mark.parametrize(("start", "concentration"), [(sisal, 1.0), (vca, 0.2)])
def test_starts_are_not_thrown_by_outliers(start, concentration):
    cube, _, matrix = mixture((50, 50), 4, 60, 0.005, concentration)
    pixels, rng = cube.values.reshape(-1, 60), np.random.default_rng(0)
    pixels[:25] = rng.uniform(0, 2, (25, 60))
    keep = typical(pixels)
    assert not keep[:25].any() and keep[25:].all()
    assert matched_angles(matrix, start(pixels[keep], 4, rng)).max() < 2


@pytest.mark.parametrize(("concentration", "model"), [(1.0, "mixed"), (0.15, "field")])
def test_auto_chooses_and_counts(concentration, model):
    cube, truth, _ = mixture((50, 50), 4, 60, 0.01, concentration)
    result = quietly(cube)
    notes = json.loads(result.attrs["notes"])
    assert result.attrs["model"] == model and "clumping" in notes["model_reason"]
    assert notes["count_evidence"]["common_materials"] == result.sizes["endmember"] == 4
    assert matched_rmse(truth, result.abundance) < 0.03
    assert (np.diff(result.endmembers.mean("band")) < 0).all()


@pytest.mark.parametrize(("impurity", "initialiser"), [(0.0, "pure"), (0.07, "widened")])
def test_clumps_that_are_not_pure_are_seen_through(impurity, initialiser):
    rng, matrix = np.random.default_rng(0), spectra(4, 60)
    truth = np.eye(4)[rng.integers(4, size=(60, 60))] * (1 - 4 * impurity) + impurity
    pairs = np.eye(4)[rng.random((20, 60, 4)).argsort()[..., :2]]
    truth[:20] = np.einsum("yxk,yxkn->yxn", rng.dirichlet([8, 8], (20, 60)), pairs)
    result = quietly(truth @ matrix + 0.01 * rng.standard_normal((60, 60, 60)), 4)
    assert json.loads(result.attrs["settings"])["initialiser"] == initialiser
    assert matched_rmse(np.moveaxis(truth, -1, 0), result.abundance) < 0.025


def test_a_distinct_material_is_followed_to_its_pure_pixels():
    """They are few and far enough to be set aside, while its mixtures are not."""
    scene = hd.simulate((200, 300), purest=1.0, landscape=22, snr_db=30).compute()
    found = hd.fit(scene, 5, patch_size=5, max_iter=1, tol=0).endmembers
    assert matched_angles(scene.true_variants.values.mean(1), found).max() < 3


@pytest.mark.parametrize("model", ["paper", "field"])
@pytest.mark.parametrize("prior", PRIORS)
def test_each_prior_works_with_each_model_and_is_stored(prior, model, tmp_path, small_chunks):
    cube, truth, _ = mixture(concentration=1.0 if model == "paper" else 0.2)
    cube[3, 4] = np.random.default_rng(0).uniform(0, 2, 30)
    options = {"max_iter": 4, "sample_pixels": 0, "checkpoint_seconds": 0}
    result = quietly(
        3000 * cube, 3, model=model, prior=prior, output=tmp_path / "r.zarr", **options
    )
    assert matched_rmse(truth, result.abundance) < 0.07
    assert np.argwhere(result.outlier_probability.values > 0.5).tolist() == [[3, 4]]
    np.testing.assert_allclose(result.abundance.sum("endmember"), 1, atol=1e-5)
    assert float(result.noise_std) == pytest.approx(60 * (1.5 if model == "field" else 1), rel=0.25)
    again = hd.load_model(tmp_path / "r.zarr").apply(3000 * cube)
    assert matched_rmse(result.abundance.values, again.abundance) < 0.04


@pytest.mark.parametrize(
    "options", [{"model": "paper", "prior": "beta"}, {"model": "field"}, {"model": "mixed"}]
)
@pytest.mark.parametrize("factor", [1e-12, 7300.0])
def test_units_do_not_matter(options, factor):
    cube = mixture()[0]
    first, second = (quietly(c, 3, max_iter=12, tol=0, **options) for c in (cube, cube * factor))
    np.testing.assert_allclose(first.abundance, second.abundance, atol=1e-3)
    np.testing.assert_allclose(first.endmembers * factor, second.endmembers, atol=1e-3 * factor)


def odd_cubes():
    cube = mixture()[0]
    spiked = cube.copy()
    spiked[0, 0, 0], spiked[1, 1, 1], spiked[2, 2, 2] = np.inf, -3e38, 1e20
    return {
        "clean": mixture(noise=0)[0],
        "negative": cube - 0.35,
        "spiked": spiked,
        "tiny": cube[:1, :3],
        "zero band": cube.where(cube.band != 3, 0),
    }


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model": "field"},
        *({"model": "paper", "prior": p} for p in ("gaussian", "beta", "lognormal")),
    ],
)
@pytest.mark.parametrize("name", odd_cubes())
def test_odd_values_never_end_in_nan(name, options):
    cube = odd_cubes()[name]
    result = quietly(cube, 3, max_iter=15, **options)
    for variable in ("abundance", "abundance_std", "residual_rmse", "brightness"):
        assert (np.isfinite(result[variable]) == np.isfinite(cube).all("band")).all()
    assert np.isfinite(result.elbo).all()


def test_acceleration_needs_a_fifth_of_the_sweeps():
    cube = hd.simulate((50, 50), seed=1).reflectance.compute()
    job = {"model": "paper", "patch_size": 5, "tol": 0}
    traces = {
        accelerate: quietly(cube, 5, accelerate=accelerate, max_iter=count, **job).elbo.values
        for accelerate, count in ((False, 300), (True, 60))
    }
    assert traces[True][-1] >= traces[False][-1] and np.diff(traces[True]).min() > -1e-4


def test_the_default_beats_the_published_model():
    scene = hd.simulate((60, 60), outliers=20, seed=2).compute()
    ours, published = (
        hd.score(quietly(scene, 5, patch_size=5, model=m), scene) for m in ("auto", "paper")
    )
    assert ours["sam"] < 0.8 * published["sam"] and ours["rmse"] < published["rmse"]
    assert ours["outside_2_std"] < min(0.1, published["outside_2_std"] / 2)
    assert ours["outlier_precision"] == ours["outlier_recall"] == 1


def test_variability_does_not_inflate_the_count():
    models = (hd.fit(hd.simulate(seed=seed), max_iter=1, tol=0) for seed in range(10))
    assert sum(model.settings["n_endmembers"] == 5 for model in models) >= 8


def test_many_materials_are_counted_and_not_taken_for_pure():
    scene = hd.simulate((100, 100), 12, seed=1).compute()
    model = hd.fit(scene, max_iter=1, tol=0)
    assert model.settings["model"] == "mixed" and abs(model.settings["n_endmembers"] - 12) <= 1


def test_units_do_not_matter_to_a_whole_fit():
    cube = hd.simulate((60, 60), outliers=10).reflectance.compute()
    first, scaled = (hd.unmix(c, 5) for c in (cube, 3.7 * cube))
    # Where the last change lies just at `tol`, rounding decides on one more iteration.
    assert abs(first.elbo.size - scaled.elbo.size) <= 1
    if first.elbo.size != scaled.elbo.size:
        scaled = hd.unmix(3.7 * cube, 5, tol=0, max_iter=first.elbo.size)
    np.testing.assert_allclose(first.abundance, scaled.abundance, atol=1e-3)


def test_noise_is_learned_by_band():
    cube, _, _ = mixture((50, 50), noise=0)
    noise = np.linspace(0.005, 0.04, 30)
    result = quietly(
        cube + noise * np.random.default_rng(0).standard_normal(cube.shape), 3, model="mixed"
    )
    np.testing.assert_allclose(result.band_noise_std, noise, rtol=0.15)
    assert float(result.noise_std) == pytest.approx(np.sqrt((noise**2).mean()), rel=0.05)


@pytest.mark.parametrize(("name", "most"), [("samson", 1.5), ("jasper", 2.8)])
def test_real_scenes_need_no_tuning(real_file, name, most):
    cube, truth = hd.open_cube(real_file(REAL[name][0])), reference_spectra(real_file, name)
    for seed in (0, 1):
        model = hd.fit(cube, seed=seed)
        assert model.settings["n_endmembers"] == len(truth)
        assert matched_angles(truth, model.endmembers).mean() < most


def test_planted_spectra_stand_out_and_dark_pixels_stay(real_file):
    cube = hd.open_cube(real_file(REAL["jasper"][0])).reflectance.compute() / 1e4
    library = hd.open_library(real_file("usgs/USGS_1995_Library.mat"))
    bands = loadmat(real_file(REAL["jasper"][0]))["SlectBands"].ravel() - 1
    mineral = library.values[[name.startswith("Alunite GDS84") for name in library["name"].values]][
        0, bands
    ]
    water = cube.mean("band").values < 0.03
    cube[10:16, 5:11] = 0.7 * mineral
    cube[80:88, 80:88] = np.linspace(0.9, 0.6, 198) * np.linspace(0.9, 1, 64).reshape(
        8, 8, 1
    )  # cloud
    cube[50, 90, :60] = 1.6  # saturated
    cube[30:38, 80:88] *= 0.25  # shadow
    result = hd.unmix(cube, 4).compute()
    shows = (
        (result.outlier_probability > 0.5)
        | (result.residual_rmse > 5 * result.residual_rmse.median())
    ).values
    assert shows[10:16, 5:11].all() and shows[80:88, 80:88].all() and shows[50, 90]
    water[10:16, 5:11] = False
    assert not shows[30:38, 80:88].any() and shows[water].mean() < 0.002
    assert matched_angles(reference_spectra(real_file, "jasper"), result.endmembers).mean() < 3


def test_the_published_model_warns_on_a_real_scene(real_file):
    with pytest.warns(hd.HelenWarning, match="run far from their mean"):
        hd.fit(hd.open_cube(real_file(REAL["jasper"][0])), 4, model="paper", max_iter=60, tol=0)


@pytest.mark.parametrize("concentration", [1.0, 0.2])
def test_known_spectra_are_scaled_named_and_held(concentration):
    cube, truth, matrix = mixture((40, 40), concentration=concentration)
    result = quietly(cube, endmembers=named(1e4 * matrix, ["c", "a", "b"]), fix_endmembers=True)
    assert list(result.endmember.values) == ["c", "a", "b"]
    np.testing.assert_allclose(result.endmembers, matrix, 1e-6)
    assert np.abs(result.abundance - truth).mean() < 0.02
    partly = quietly(cube, 3, endmembers=named(37 * matrix[1:2], ["mine"]), fix_endmembers=True)
    assert list(partly.endmember.values) == ["mine", "endmember_2", "endmember_3"]
    assert angles(matrix[1:2], partly.endmembers.values[:1]) < 1e-3
    assert np.abs(partly.abundance[0] - truth[1]).mean() < 0.04


@pytest.mark.parametrize("prior", ["gaussian", "lowrank"])
def test_a_class_of_spectra_gives_mean_and_spread(prior):
    cube, _, matrix = mixture()
    library = named(np.vstack([0.95 * matrix, 1.05 * matrix]), ["a", "b", "c"] * 2)
    result = quietly(cube, endmembers=library, fix_endmembers=True, model="mixed", prior=prior)
    np.testing.assert_allclose(result.endmembers, matrix, 1e-6)
    np.testing.assert_allclose(result.endmembers_std, 0.05 * np.sqrt(2) * matrix, 0.05)


def test_each_way_of_going_wrong_is_named():
    cube, _, matrix = mixture(concentration=0.2)

    def cautions(cube, *count, **options):
        return " ".join(json.loads(quietly(cube, *count, **options).attrs["warnings"]))

    assert cautions(cube, 3) == ""
    twins = named(np.vstack([matrix, matrix[0] + 0.001]), list("abcd"))
    assert "'a' and 'd' are nearly the same" in cautions(
        cube, endmembers=twins, fix_endmembers=True
    )
    absent = named(np.vstack([matrix, 3 * np.eye(30)[::3].sum(0)]), list("abcd"))
    assert "'d' is unused" in cautions(
        mixture(noise=0.002)[0], endmembers=absent, fix_endmembers=True
    )
    assert "are outliers" in cautions(cube, 1, model="paper", outlier_std=0.5, noise_floor=10)
    noisy = cube.copy()
    noisy[..., 10:12] += np.random.default_rng(0).standard_normal((23, 31, 2)).astype("f4")
    assert "band 11 to band 12" in cautions(noisy, 3)
    with pytest.warns(hd.ConvergenceWarning, match="2 iterations"):
        assert not hd.unmix(cube, 3, model="paper", max_iter=2).attrs["converged"]


def test_a_material_that_a_real_scene_lacks_is_unused(real_file):
    cube = hd.open_cube(real_file(REAL["jasper"][0]))
    found = hd.fit(cube, 4).endmembers.values
    library = named(np.vstack([found, found.max() * spectra(1, 198)]), list("abcde"))
    with pytest.warns(hd.HelenWarning, match="'e' is unused"):
        hd.fit(cube, endmembers=library, fix_endmembers=True)


def test_matching_names_the_nearest_spectra():
    cube, _, matrix = mixture(concentration=0.2)
    library = named(np.vstack([spectra(5, seed=9), 100 * matrix]), [*"vwxyz", "a", "b", "c"])
    found = hd.match_endmembers(hd.fit(cube, 3), library, top=2)
    assert sorted(found.candidate.sel(rank=1).values) == ["a", "b", "c"]
    assert (found.angle.sel(rank=1) < 2).all() and (found.angle.diff("rank") > 0).all()
