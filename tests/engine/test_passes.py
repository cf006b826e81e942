"""The passes that follow a warm start."""

from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import helen_dask as hd
from tests.files import write_envi
from tests.scenes import angles, mixture, quietly, spectra

FEW = {"max_iter": 4, "tol": 0, "patch_size": 4, "sample_pixels": 320}
pytestmark = pytest.mark.usefixtures("as_if_large")


def with_rare(corner):
    """A fourth material covers 0.2% of it."""
    cube, rare = mixture((300, 300), noise=0.01, concentration=0.2)[0], spectra(1, seed=7)
    window = slice(corner[0], corner[0] + 13), slice(corner[1], corner[1] + 14)
    cube[window] = rare[0] + 0.01 * np.random.default_rng(0).standard_normal((13, 14, 30))
    return cube, rare, window


@pytest.mark.usefixtures("streamed")
@pytest.mark.parametrize(("asked", "passes"), [("auto", 1), (1, 1), (3, 3)])
def test_each_iteration_is_one_pass_and_the_last_writes(tmp_path, asked, passes):
    cube, reads = mixture((128, 128), concentration=0.2)[0], Counter()

    def counted(block, block_id):
        reads[block_id] += 1
        return block

    values = da.from_array(cube.values, (16, 32, -1)).map_blocks(
        counted, meta=np.empty((0,) * 3, "f4")
    )
    job = FEW | {"patch_size": 16, "sample_pixels": 1024, "full_iterations": asked}
    with dask.config.set({"helen.chunk-bytes": "90kB", "helen.local-copy": False}):
        result = hd.unmix(cube.copy(data=values), 3, output=tmp_path / "r.zarr", **job)
    assert len(reads) == 32 and passes <= reads.total() / 32 < passes + 0.6
    assert result.elbo.size == passes and np.isfinite(result.elbo).all()
    again = hd.load_model(tmp_path / "r.zarr").apply(cube)
    xr.testing.assert_allclose(again, result, atol=1e-6)


def test_another_pass_is_made_if_the_first_one_changes_the_maps(tmp_path):
    """The sample is stopped far from convergence."""
    cube = mixture((40, 40), noise=0.08)[0]
    job = {
        "model": "mixed",
        "initialiser": "vca",
        "max_iter": 1,
        "patch_size": 4,
        "sample_pixels": 320,
    }
    result = quietly(cube, 3, output=tmp_path / "r.zarr", **job)
    assert result.elbo.size > 1
    xr.testing.assert_equal(result, quietly(cube, 3, full_iterations=result.elbo.size, **job))
    xr.testing.assert_allclose(hd.load_model(tmp_path / "r.zarr").apply(cube), result, atol=1e-6)


def test_every_iteration_of_a_default_job_is_a_dask_pass_over_several_chunks():
    solved = Counter()

    def noted(key, *_):
        solved[key[0]] += key[0].startswith("solve")

    with Callback(pretask=noted), dask.config.set({"helen.chunk-bytes": "1MB"}):
        result = hd.unmix(mixture((210, 210), concentration=0.2)[0], 3)
    passes = [chunks for chunks in solved.values() if chunks]
    assert len(passes) == result.sample_elbo.size + result.elbo.size and min(passes) > 1


def test_the_sample_is_the_same_by_any_route(tmp_path, request):
    cube = mixture((150, 122))[0]
    cube[:90, :100], cube[::3, ::2] = np.nan, np.nan
    job = FEW | {"full_iterations": 1}  # so that the model is the sample's alone
    first = hd.fit(cube.chunk(), 3, **job).summary.drop_vars("elbo")
    request.getfixturevalue("streamed")
    for other in (cube.chunk(y=37, x=11), cube, hd.open_cube(write_envi(tmp_path, cube.values))):
        with dask.config.set({"helen.chunk-bytes": "150kB"}):
            xr.testing.assert_equal(hd.fit(other, 3, **job).summary.drop_vars("elbo"), first)


@pytest.mark.usefixtures("streamed")
@pytest.mark.parametrize(
    ("count", "iterations", "corner"), [(4, "auto", (141, 36)), ("auto", 2, (17, 250))]
)
def test_the_first_pass_finds_a_rare_material(tmp_path, capsys, count, iterations, corner):
    cube, rare, window = with_rare(corner)
    job = {"sample_pixels": 5000, "max_iter": 20, "tol": 0, "full_iterations": iterations}
    with dask.config.set({"helen.chunk-bytes": "3MB"}):
        result = hd.unmix(cube, count, output=tmp_path / "r.zarr", progress=True, **job)
    assert "the sample had missed" in capsys.readouterr().err
    apart = angles(rare, result.endmembers.values)[0]
    assert len(apart) == 4 and apart.min() < 2
    assert float(result.abundance[(apart.argmin(), *window)].mean()) > 0.9


@pytest.mark.usefixtures("streamed")
def test_a_job_that_starts_again_resumes(tmp_path, failing_write):
    cube = with_rare((203, 104))[0][140:, 50:210]
    job = {"sample_pixels": 1500, "max_iter": 5, "tol": 0, "model": "field", "resume": True}
    with dask.config.set({"helen.chunk-bytes": "900kB"}):
        marks = failing_write(0, "pass-1")
        expected = hd.unmix(cube, 4, output=tmp_path / "whole.zarr", **job)
        assert sum("laid-out" in name for name in marks) == 2
        # It stops in the pass that finds the material, before the new start, and after it.
        for stop in ((3, "pass-1"), (1, "sample-with-rare"), (3, "pass-1")):
            failing_write(*stop)
            with pytest.raises(OSError, match="No space"):
                hd.unmix(cube, 4, output=tmp_path / "r.zarr", **job)
        resumed = hd.unmix(cube, 4, output=tmp_path / "r.zarr", **job)
    xr.testing.assert_equal(resumed, expected)


@pytest.mark.parametrize(("varies", "saves"), [(False, True), (True, False)])
def test_sweeps_are_saved_only_where_the_maps_stay_the_same(varies, saves):
    cube = mixture((40, 40), noise=0.01, concentration=0.2)[0]
    cube = hd.simulate((40, 40), 3).reflectance[..., ::6].compute() if varies else cube
    job = FEW | {"model": "mixed", "max_iter": 30, "full_iterations": 1}
    large = hd.fit(cube, 3, **job)
    with dask.config.set({"helen.small-cube-bytes": "1GB"}):
        small = hd.fit(cube, 3, **job)
    sweeps = [each._fitted.parameters.final_sweeps for each in (large, small)]
    assert (sweeps[0] < sweeps[1]) == saves
    assert float(abs(large.apply(cube).abundance - small.apply(cube).abundance).mean()) < 0.004
