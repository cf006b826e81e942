"""The passes that follow a warm start."""

import json
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import helen_dask as hd
from helen_dask import inference
from helen_dask.engine import checkpoint, sample, writing
from tests.engine.test_stores import fail_on_call
from tests.files import write_envi
from tests.scenes import angles, mixture, spectra

FEW = {"max_iter": 4, "tol": 0, "patch_size": 4, "sample_pixels": 320}
pytestmark = pytest.mark.usefixtures("as_if_large")


def with_rare(corner):
    """A fourth material covers 0.2% of it."""
    cube, rare = mixture((300, 300), noise=0.01, concentration=0.2)[0], spectra(1, seed=7)
    window = slice(corner[0], corner[0] + 13), slice(corner[1], corner[1] + 14)
    cube[window] = rare[0] + 0.01 * np.random.default_rng(0).standard_normal((13, 14, 30))
    return cube, rare, window


@pytest.mark.usefixtures("streamed")
@pytest.mark.parametrize("iterations", [1, 3])
def test_each_iteration_is_one_pass_and_the_last_writes(tmp_path, monkeypatch, iterations):
    cube, reads = mixture((128, 128))[0], Counter()

    def counted(block, block_id):
        reads[block_id] += 1
        return block

    values = da.from_array(cube.values, (8, 16, -1)).map_blocks(
        counted, meta=np.empty((0,) * 3, "f4")
    )
    updates = fail_on_call(monkeypatch, inference, "update", 0)
    with dask.config.set({"helen.chunk-bytes": "44kB"}):
        result = hd.unmix(
            cube.copy(data=values), 3, output=tmp_path / "r.zarr", full_iterations=iterations, **FEW
        )
    assert len(reads) == 128 and iterations <= reads.total() / 128 < iterations + 0.4
    assert [sums["pixels"] for _, sums, _ in updates] == [128 * 128] * iterations
    assert result.elbo.size == iterations and np.isfinite(result.elbo).all()
    again = hd.load_model(tmp_path / "r.zarr").apply(cube)
    xr.testing.assert_allclose(again, result, atol=1e-6)


def test_the_sample_is_the_same_by_any_route(tmp_path, monkeypatch, request):
    cube = mixture((150, 122))[0]
    cube[:90, :100], cube[::3, ::2] = np.nan, np.nan
    starts = fail_on_call(monkeypatch, inference, "begin", 0)
    lone = fail_on_call(monkeypatch, sample, "pack_window", 0)
    first = hd.fit(cube.chunk(), 3, **FEW).summary
    assert not lone
    request.getfixturevalue("streamed"), request.getfixturevalue("small_chunks")
    for other in (cube.chunk(y=37, x=11), cube, hd.open_cube(write_envi(tmp_path, cube.values))):
        xr.testing.assert_allclose(hd.fit(other, 3, **FEW).summary, first, atol=1e-6)
    assert 0 < len(lone) < 2 * 38 * 31 / 10 and len(starts) == 4
    for patches, *_ in starts:
        np.testing.assert_array_equal(patches.pixels, starts[0][0].pixels)


@pytest.mark.parametrize(
    ("count", "iterations", "corner", "kept"),
    [(4, 2, (17, 250), True), ("auto", 2, (17, 250), False), (4, 1, (141, 36), False)],
)
def test_the_first_iteration_finds_a_rare_material(
    tmp_path, capsys, request, count, iterations, corner, kept
):
    if not kept:
        request.getfixturevalue("streamed")
    cube, rare, window = with_rare(corner)
    job = {"sample_pixels": 5000, "max_iter": 20, "tol": 0, "full_iterations": iterations}
    with dask.config.set({"helen.chunk-bytes": "3MB"}):
        result = hd.unmix(cube, count, output=tmp_path / "r.zarr", progress=True, **job)
    assert "the sample had missed" in capsys.readouterr().err
    apart = angles(rare, result.endmembers.values)[0]
    assert len(apart) == 4 and apart.min() < 2 and result.elbo.size == iterations
    assert float(result.abundance[(apart.argmin(), *window)].mean()) > 0.9


@pytest.mark.usefixtures("streamed")
@pytest.mark.parametrize(
    ("owner", "name", "number"),
    [(inference, "novelty", 3), (inference, "begin", 2), (writing, "save_groups", 3)],
)
def test_a_job_that_starts_again_resumes(tmp_path, monkeypatch, owner, name, number):
    cube = with_rare((203, 104))[0][140:, 50:210]
    job = {"sample_pixels": 1500, "max_iter": 5, "tol": 0, "model": "field"}
    with dask.config.set({"helen.chunk-bytes": "600kB"}):
        with monkeypatch.context() as patch:
            starts = fail_on_call(patch, inference, "begin", 0)
            expected = hd.unmix(cube, 4, **job).compute()
        with monkeypatch.context() as patch, pytest.raises(OSError):
            fail_on_call(patch, owner, name, number)
            hd.unmix(cube, 4, output=tmp_path / "r.zarr", **job)
        resumed = hd.unmix(cube, 4, output=tmp_path / "r.zarr", resume=True, **job)
    assert len(starts) == 2
    xr.testing.assert_equal(resumed, expected)


@pytest.mark.usefixtures("small_chunks")
def test_format_1_resumes_on_an_array_whose_name_has_changed(tmp_path, monkeypatch):
    cube, job = mixture()[0].chunk(y=9), FEW | {"output": tmp_path / "r.zarr"}
    with monkeypatch.context() as patch, pytest.raises(OSError):
        fail_on_call(patch, writing, "save_groups", 2)
        hd.unmix(cube, 3, **job)
    with pytest.raises(hd.InputError, match="other input"):
        hd.unmix(cube * 1, 3, resume=True, **job)
    groups = checkpoint.load_groups(path := str(tmp_path / "r.zarr.partial/checkpoint.npz"))
    facts = json.loads(str(groups["run"]["json"])) | {"helen_format": 1}
    del facts["searched"], facts["identity"]["rank"]
    checkpoint.save_groups(path, groups | {"run": {"json": np.array(json.dumps(facts))}})
    with pytest.raises(hd.InputError, match="other input"):
        hd.unmix(cube * 1.001, 3, resume=True, **job)
    resumed = hd.unmix(cube * 1, 3, resume=True, **job)
    np.testing.assert_allclose(resumed.abundance, hd.unmix(cube, 3, **FEW).abundance, atol=1e-5)
