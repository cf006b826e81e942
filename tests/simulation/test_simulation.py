import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import helen_dask as hd
from tests.scenes import REAL


def true_spectra(scene):
    """(endmember, y, x, band), by SciPy's blur."""
    blocks = np.array(
        [v[c] for v, c in zip(scene.true_variants.values, scene.true_choice.values, strict=True)]
    )
    blocks = blocks.repeat(5, 1).repeat(5, 2)[:, : scene.sizes["y"], : scene.sizes["x"]]
    return gaussian_filter(blocks, (0, 1, 1, 0), mode="nearest", truncate=5)


@pytest.mark.parametrize("leaf", ["leaf", "prospect"])
def test_a_scene_follows_the_protocol(leaf):
    options = {"variability": ["hapke", "illumination", leaf], "outliers": 9, "seed": 3}
    scene = hd.simulate((103, 22), 3, **options).compute()
    xr.testing.assert_identical(
        scene.isel(y=slice(100, None)),
        hd.simulate((103, 22), 3, **options).isel(y=slice(100, None)).compute(),
    )
    clean = np.einsum("nyxb,nyx->yxb", true_spectra(scene), scene.true_abundance)[
        ~scene.true_outliers
    ]
    noise = scene.reflectance.values[~scene.true_outliers] - clean
    assert 10 * np.log10((clean**2).mean() / noise.var()) == pytest.approx(25, abs=0.1)
    assert scene.true_outliers.sum() == 9 and scene.true_abundance.max() <= 0.7 + 1e-6
    assert (scene.true_variants.std("variant").mean("band") > 0.003).all()


def test_a_scene_larger_than_memory_is_lazy():
    scene = hd.simulate((8000, 8000), outliers=10)
    assert scene.reflectance.nbytes > 50e9 and np.isfinite(scene.reflectance[-1, -1]).all()


def test_scores_are_the_papers():
    scene = hd.simulate((104, 23), 3, outliers=5).compute()
    result = hd.unmix(scene, 3, model="paper", patch_size=7, max_iter=3, tol=0).compute()
    scores = hd.score(result.isel(endmember=[2, 0, 1]), scene)
    keep, true = ~scene.true_outliers.values, scene.true_abundance.values
    order = ((true[:, None] - result.abundance.values) ** 2).sum((2, 3)).argmin(1)
    local = result.local_endmembers.values[order].repeat(7, 2).repeat(7, 3)[..., :104, :23]
    local, spectra = (
        local.transpose(0, 2, 3, 1)[:, keep].astype(float),
        true_spectra(scene)[:, keep],
    )
    cosine = (
        (local * spectra).sum(-1)
        / np.linalg.norm(local, axis=-1)
        / np.linalg.norm(spectra, axis=-1)
    )
    assert scores["sam"] == pytest.approx(np.degrees(np.arccos(cosine)).mean(), 1e-3)
    assert scores["mse_db"] == pytest.approx(10 * np.log10(((local - spectra) ** 2).mean()), 1e-4)
    assert scores["rmse"] == pytest.approx(
        np.sqrt(((result.abundance.values[order] - true) ** 2).mean(0))[keep].mean(), 1e-4
    )
    assert scores["outlier_precision"] == scores["outlier_recall"] == 1


def test_a_semi_real_scene_looks_like_its_source(real_file):
    cube, reference = map(real_file, REAL["samson"])
    scene = hd.simulate_from(cube, reference, outliers=0).compute()
    assert float(scene.true_abundance.max()) == pytest.approx(0.8)
    np.testing.assert_allclose(scene.true_abundance.sum("endmember"), 1, 1e-5)
    assert xr.corr(scene.reflectance[..., -1], hd.open_cube(cube).reflectance[..., -1]) > 0.8
