import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import helen_dask as hd
from helen_dask.cli import build_parser, main
from helen_dask.cli.job_file import fill_from_job_file
from tests.files import write_tiff
from tests.processes import helen
from tests.scenes import mixture


def test_a_real_tile_on_a_real_cluster(real_file, tmp_path):
    done = helen(
        "unmix",
        real_file("enmap/enmap_potsdam_tile_96_96.tif"),
        "-o",
        "result.zarr",
        "-n",
        4,
        cwd=tmp_path,
    )
    assert done.returncode == 0
    assert "model bundles, because" in done.stderr and "change" in done.stderr
    result = xr.open_zarr(tmp_path / "result.zarr")
    assert result.rio.crs.to_epsg() == 32633 and result.rio.transform()[:6] == (
        30,
        0,
        365055,
        0,
        -30,
        5807085,
    )
    np.testing.assert_allclose(result.abundance.sum("endmember"), 1, atol=1e-5)


def test_the_commands_work_together(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for line in (
        "simulate -o scene.zarr --shape 40 50 -n 3 --purest 0.9 --outliers 5",
        "ingest scene.zarr -o cube.zarr --bbox 0 0 30 20 --workers 1",
        "unmix scene.zarr -o result.zarr -n 3 --patch-size 5 --workers 1",
        "apply result.zarr cube.zarr -o applied.zarr --no-local-endmembers --workers 1",
        "export applied.zarr -o maps.tif --variables abundance,brightness",
        "export result.zarr -o spectra.csv",
        "report applied.zarr -o report.html",
        "match result.zarr spectra.csv --top 1",
    ):
        assert main(line.split()) == 0, line
    assert "0.0°  endmember_3" in capsys.readouterr().out
    applied, result = hd.open_result("applied.zarr"), hd.open_result("result.zarr")
    assert float(abs(applied.abundance - result.abundance[:, :20, :30]).mean()) < 0.01
    main(["score", "result.zarr", "scene.zarr", "--json"])
    assert json.loads(capsys.readouterr().out)["rmse"] < 0.05
    main(["info", "scene.zarr", "-n", "3", "--json"])
    maps = sum(
        array.nbytes for array in result.data_vars.values() if {"y", "patch_y"} & set(array.dims)
    )
    facts = json.loads(capsys.readouterr().out)
    assert (
        facts["shape"] == [40, 50, 224] and facts["output_bytes"] < maps < 4 * facts["output_bytes"]
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("unmix gone.tif -o r.zarr", "There is no file"),
        ("unmix c.tif", "needs an input and an output"),
        ("unmix c.tif -o c.tif --overwrite", "the input"),
        ("unmix c.tif -o r.zarr -n 31", "30 good bands"),
        ("unmix c.tif -o r.zarr -n many", "'auto' or a whole number"),
        ("unmix c.tif -o r.zarr --workers 0", "1 or more"),
        ("unmix c.tif -o c.tif/r.zarr", "the input"),
        ("export c.tif -o x.png", "End it in"),
        ("report c.tif -o x.html", "not a Zarr store"),
    ],
)
def test_bad_input_is_one_line_and_exit_2(tmp_path, monkeypatch, capsys, line, message):
    monkeypatch.chdir(tmp_path)
    write_tiff(tmp_path / "c.tif", mixture()[0].values)
    assert main(line.split()) == 2
    (said,) = capsys.readouterr().err.splitlines()
    assert message in said and [path.name for path in tmp_path.iterdir()] == ["c.tif"]


def test_help_imports_nothing_heavy():
    code = (
        "import sys, helen_dask.cli as c; c.build_parser().format_help(); "
        "sys.exit('numpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_flags_override_the_job_file(tmp_path, encoding):
    def read(text):
        (tmp_path / "job.toml").write_text(text, encoding, newline="\r\n")
        args = build_parser().parse_args(
            ["unmix", "--config", str(tmp_path / "job.toml"), "--seed", "0"]
        )
        fill_from_job_file(args)
        return args

    args = read('input = "été.hdr"\n[fit]\nn-endmembers = 4\nseed = 3\nlocal_endmembers = false\n')
    assert (args.input, args.n_endmembers, args.seed, args.local_endmembers) == (
        [str(tmp_path / "été.hdr")],
        4,
        0,
        False,
    )
    for text, message in (
        ("patch_sise = 5", "Did you mean 'patch_size'"),
        ('tol = "0,1"', "give a number"),
        ("tol = 0,1", "line 1"),
    ):
        with pytest.raises(hd.InputError, match=message):
            read(text)
