"""The tutorial's own code, run from top to bottom.

To redraw its pictures, run this with `--basetemp` and copy them from there to docs/tutorial/.
"""

import contextlib
import re
import shlex
from pathlib import Path
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import rasterio

from helen_dask.cli import build_parser

PAGE = Path(__file__).resolve().parents[2] / "docs" / "tutorial.md"


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE.read_text("utf-8"), re.S | re.M)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    names = {"folder": tmp_path_factory.mktemp("tutorial")}
    with contextlib.chdir(names["folder"]), dask.config.set(scheduler="synchronous"):
        for number, block in enumerate(blocks("python"), 1):
            exec(compile(block, f"block {number} of the tutorial", "exec"), names)
    return SimpleNamespace(**names)


def test_the_exported_map_is_the_true_cover_in_its_place(done):
    water, trees, grass, soil = np.moveaxis(done.true_cover, -1, 0)
    with rasterio.open(done.folder / "cover.tif") as exported:
        assert exported.descriptions == ("water", "vegetation", "bare")
        assert exported.crs.to_epsg() == 32633
        assert exported.transform == rasterio.Affine(30, 0, 380_000, 0, -30, 5_810_000)
        assert np.abs(exported.read() - [water, trees + grass, soil]).mean() < 0.03


def test_the_roof_is_the_outlier(done):
    roof = np.zeros((80, 120), bool)
    roof[12:14, 100:102] = True
    score = done.result.anomaly_score.values
    assert score[roof].min() > score[~roof].max()
    assert (done.result.outlier_probability.values[roof] > 0.5).all()


def test_the_library_agrees(done):
    assert set(done.matches.material.values.ravel()) == set(done.reflectance)
    for result in (done.shared_out, done.refitted):
        found = result.abundance.sel(endmember=list(done.reflectance)).transpose("y", "x", ...)
        assert np.abs(found.values - done.true_cover).mean() < 0.05


def test_the_model_carries_the_names(done):
    assert list(done.other.endmember.values) == ["water", "vegetation", "bare"]
    assert np.abs(done.other.abundance.values - done.cover.abundance[:, :40, :60]).mean() < 0.01


def test_each_picture_is_drawn_by_the_code(done):
    pictures = re.findall(r"!\[.*\]\((.*)\)", PAGE.read_text("utf-8"))
    assert pictures
    for picture in pictures:
        assert (PAGE.parent / picture).is_file()
        assert (done.folder / Path(picture).name).is_file()


def test_the_commands_parse():
    for line in "".join(blocks("sh")).splitlines():
        assert build_parser().parse_args(shlex.split(line)[1:])
