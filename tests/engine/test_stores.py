"""Outputs and checkpoints, with failures raised at chosen moments."""

import errno
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import helen_dask as hd
from helen_dask import inference
from helen_dask.engine import writing
from helen_dask.io.stores.output import claimed
from helen_dask.io.stores.store import save_dataset
from tests.scenes import mixture

CUBE = mixture()[0]
JOB = {"model": "paper", "max_iter": 12, "tol": 0, "checkpoint_seconds": 0}
pytestmark = pytest.mark.usefixtures("small_chunks")


def fail_on_call(patch, owner, name, number):
    original, calls = getattr(owner, name), []

    def failing(*args, **kwargs):
        calls.append(args)
        if len(calls) == number:
            raise OSError(errno.ENOSPC, "No space left on device")
        return original(*args, **kwargs)

    patch.setattr(owner, name, failing)
    return calls


@pytest.mark.parametrize(
    ("sample_pixels", "owner", "name", "number"),
    [
        (0, inference, "sweep", 20),
        (40_000, inference.momentum, "sweep", 9),
        (200, inference.momentum, "sweep", 9),
        (200, inference, "learn", 3),
        (200, inference, "settle_and_summarise", 3),
        (0, writing, "save_groups", 3),
        (0, Path, "rename", 1),
        (0, Path, "rename", 2),
    ],
)
def test_a_failed_job_loses_nothing_and_resumes(
    tmp_path, monkeypatch, sample_pixels, owner, name, number
):
    output, job = tmp_path / "r.zarr", JOB | {"sample_pixels": sample_pixels, "overwrite": True}
    with monkeypatch.context() as patch:
        needed = fail_on_call(patch, owner, name, 0)
        expected = hd.unmix(CUBE, 3, output=output, **job).compute()
    earlier = hd.unmix(CUBE, 2, output=output, **job).compute()
    with monkeypatch.context() as patch:
        made = fail_on_call(patch, owner, name, number)
        with pytest.raises(OSError, match="No space"):
            hd.unmix(CUBE, 3, output=output, **job)
    kept = output if output.exists() else tmp_path / "r.zarr.partial" / "replaced"
    xr.testing.assert_identical(hd.open_result(kept).compute(), earlier)
    repeated = fail_on_call(monkeypatch, owner, name, 0)
    xr.testing.assert_allclose(
        hd.unmix(CUBE, 3, output=output, resume=True, **job), expected, atol=1e-5
    )
    assert name == "rename" or len(made) + len(repeated) <= len(needed) + 2
    assert [path.name for path in tmp_path.iterdir()] == ["r.zarr"]


def test_only_the_same_job_resumes(tmp_path, monkeypatch):
    output = tmp_path / "r.zarr"
    fail_on_call(monkeypatch, writing, "save_groups", 2)
    with pytest.raises(OSError):
        hd.unmix(CUBE, 3, output=output, **JOB)
    for unfinished in (output, tmp_path / "r.zarr.partial" / "store"):
        with pytest.raises(hd.InputError, match="unfinished"):
            hd.open_result(unfinished)
    for cube, options, message in (
        (CUBE, {}, "--resume"),
        (CUBE * 1.01, {"resume": True}, "other input"),
        (CUBE, {"resume": True, "seed": 1}, "seed 0, not 1"),
    ):
        with pytest.raises(hd.InputError, match=message):
            hd.unmix(cube, 3, output=output, **JOB, **options)
    first = hd.unmix(CUBE, 3, output=output, resume=True, **JOB)
    xr.testing.assert_identical(first, hd.unmix(CUBE, 3, output=output, resume=True, **JOB))
    with pytest.raises(hd.InputError, match="seed 0, not 1"):
        hd.unmix(CUBE, 3, output=output, resume=True, seed=1, **JOB)


def test_only_our_own_store_is_replaced_and_only_when_asked(tmp_path):
    ours, theirs, source = (tmp_path / name for name in ("ours.zarr", "theirs.zarr", "cube.zarr"))
    hd.unmix(CUBE, 3, output=ours, **JOB)
    for path in (theirs, source):
        CUBE.to_dataset(name="reflectance").to_zarr(path, consolidated=False)
    for output, overwrite, message in (
        (ours, False, "--overwrite"),
        (theirs, True, "not a store of helen-dask"),
        (source, True, "the input"),
        (source / "inside", True, "the input"),
        (tmp_path, True, "the input"),
    ):
        with pytest.raises(hd.InputError, match=message):
            hd.unmix(hd.open_cube(source), 3, output=output, overwrite=overwrite, **JOB)
    with claimed(ours, "result", overwrite=True), pytest.raises(hd.InputError, match="Another job"):
        hd.unmix(CUBE, 3, output=ours, overwrite=True, **JOB)
    assert hd.open_result(ours).abundance.notnull().all()


def test_lost_or_damaged_chunks_are_errors(tmp_path):
    source = tmp_path / "cube.zarr"
    zarr.create_array(source, data=(CUBE.values * 1e4).astype("i2"), chunks=(10, 10, 10))
    chunk = source / "c/2/0/1"
    chunk.write_bytes(b"damaged")
    with pytest.raises(hd.InputError, match="Cannot read"):
        hd.fit(hd.open_cube(source), 3)
    chunk.unlink()
    with pytest.raises(hd.InputError, match=r"c/2/0/1 .* is missing"):
        hd.fit(hd.open_cube(source), 3)
    assert hd.open_cube(source, nodata=0).reflectance[20:, :10].isnull().all()

    hd.unmix(CUBE, 3, output=tmp_path / "r.zarr", **JOB)
    shutil.rmtree(tmp_path / "r.zarr/abundance/c/0/0")
    with pytest.raises(hd.InputError, match="is missing"):
        hd.open_result(tmp_path / "r.zarr").abundance.compute()


def test_a_later_format_is_refused(tmp_path):
    hd.unmix(CUBE, 3, output=tmp_path / "r.zarr", **JOB)
    zarr.open_group(tmp_path / "r.zarr", use_consolidated=False).attrs["helen_format"] += 1
    with pytest.raises(hd.InputError, match="Upgrade"):
        hd.open_result(tmp_path / "r.zarr")


def test_empty_chunks_are_neither_swept_nor_written(tmp_path, monkeypatch):
    cube = CUBE.pad(y=(0, 60))
    calls = fail_on_call(monkeypatch, inference, "sweep", 0)
    result = hd.unmix(cube, 3, output=tmp_path / "r.zarr", sample_pixels=0, **JOB)
    written = [path for path in (tmp_path / "r.zarr/brightness/c").rglob("*") if path.is_file()]
    assert len(calls) == 12 * len(written) and len(written) < result.brightness.data.npartitions / 2
    assert np.isnan(result.brightness[23:]).all()


def test_a_cube_is_not_replaced_by_its_result(tmp_path):
    save_dataset(mixture()[0].to_dataset(name="reflectance"), tmp_path / "c.zarr", "cube")
    array = hd.open_cube(tmp_path / "c.zarr").reflectance
    with pytest.raises(hd.InputError, match="holds a cube"):
        hd.unmix(array, 3, output=tmp_path / "c.zarr", overwrite=True)


def test_resuming_notices_a_chunk_rewritten_in_place(tmp_path):
    cube = mixture((80, 80))[0].to_dataset(name="reflectance").chunk(y=20)
    save_dataset(cube, tmp_path / "c.zarr", "cube")
    job = {"output": tmp_path / "r.zarr", "resume": True, "max_iter": 2, "tol": 0}
    for _ in range(2):
        hd.unmix(tmp_path / "c.zarr", 3, **job)
    zarr.open_array(tmp_path / "c.zarr/reflectance", mode="r+")[0, 0] = 0.5
    with pytest.raises(hd.InputError, match="other input"):
        hd.unmix(tmp_path / "c.zarr", 3, **job)


def test_a_damaged_model_is_refused(tmp_path):
    model = hd.fit(mixture()[0], 3, max_iter=2, tol=0)
    for name in ("flipped", "lost"):
        model.save(tmp_path / name)
    chunk = tmp_path / "flipped/model/noise_variance/c/0"
    data = bytearray(chunk.read_bytes())
    data[len(data) // 2] ^= 0x40
    chunk.write_bytes(data)
    (tmp_path / "lost/model/outlier_rate/c").unlink()
    for name, message in (("flipped", "Cannot read"), ("lost", "is missing")):
        with pytest.raises(hd.InputError, match=message):
            hd.load_model(tmp_path / name)


def test_apply_warns_where_the_model_does_not_fit():
    cube = mixture()[0]
    model = hd.fit(cube, 3, max_iter=5, tol=0)
    with pytest.warns(hd.HelenWarning, match="are outliers under this model"):
        assert "are outliers" in model.apply(3 * cube).attrs["warnings"]
