import base64
import html
import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from defusedxml import ElementTree

import helen_dask as hd
from helen_dask.io.stores import overview
from helen_dask.report.curves import gaps_in
from helen_dask.report.views import views
from tests.scenes import mixture

QUICK = {"max_iter": 2, "tol": 0}


@pytest.fixture(scope="module")
def result():
    wavelength = np.r_[400:600:10, 900, 1200:1290:10].astype(float)
    return hd.unmix(
        mixture()[0].assign_coords(wavelength=("band", wavelength)), 3, **QUICK
    ).compute()


def page_of(result, folder, **options):
    hd.write_report(result, folder / "r.html", **options)
    return (folder / "r.html").read_text("utf-8")


def test_names_stay_text_in_any_script(result, tmp_path):
    names = ["草地 मिट्टी", "تربة", "<script>a</script> $\\x$"]
    page = page_of(result.assign_coords(endmember=names), tmp_path, title="<b>")
    assert "<script" not in page and "<b>" not in page and html.escape(names[2]) in page
    assert page.count('src="data:image/') == page.count("src=") == len(hd.plot.__all__)
    drawings = re.findall(r'svg\+xml;base64,([^"]+)', page)
    assert len(drawings) == 5
    for drawing in drawings:
        texts = ElementTree.fromstring(base64.b64decode(drawing)).findall(".//{*}text")
        assert set(names) <= {text.text.strip() for text in texts if text.text}


def test_no_line_crosses_a_gap(result):
    for axes in (*hd.plot.endmembers(result).axes, hd.plot.convergence(result).axes[-1]):
        x, y = axes.lines[0].get_data()
        assert np.nanmax(np.diff(x + 0 * y)) == 10
        assert list(x[axes.lines[0].get_markevery()]) == [900]
    assert not len(gaps_in(np.r_[400:1000:2, 1000:2500:15]))  # a coarser detector is no gap
    assert list(gaps_in(np.r_[400:500:5, 540:600:5])) == [20]


def test_anomalies_and_the_count_are_shown_where_there_are_any(result, tmp_path):
    old = result.drop_vars(["anomaly_score", "local_endmembers"], errors="ignore")
    assert "Anomaly score" not in [axes.get_title() for axes in hd.plot.misfit(old).axes]
    curve = {"counts": [2, 3, 4], "values": [9, 1, 1.1], "chosen": 3, "measure": "error in $"}
    new = old.assign(
        anomaly_score=(old.residual_rmse - old.residual_rmse.min()) ** 4,
        unknown=(("other", "y", "x"), old.abundance.values),
    ).assign_attrs(notes=json.dumps({"count_curve": curve}))
    scores = hd.plot.misfit(new).axes[0]
    assert scores.get_title() == "Anomaly score"
    assert not np.ma.is_masked(scores.images[0].norm(scores.images[0].get_array()))
    drawn, chosen = hd.plot.count_curve(new).axes[0].lines
    assert list(drawn.get_ydata()) == curve["values"] and chosen.get_xdata()[0] == 3
    page = page_of(new, tmp_path)
    assert "Number of materials" in page and "anomaly score" in page and "Variability" not in page


def test_dates(tmp_path):
    cube = mixture((10, 12))[0]
    dates = pd.date_range("2024-01-01", periods=5, name="time")
    stack = xr.concat([cube, cube[::-1], cube * np.nan, cube, cube], dates)
    with pytest.warns(hd.HelenWarning, match="No pixel is valid"):
        result = hd.unmix(stack, 3, **QUICK).compute().transpose()
    maps = hd.plot.abundances(result).axes
    assert maps[4].get_title() == "endmember_2, 2024-01-02"
    np.testing.assert_array_equal(maps[4].images[0].get_array(), result.abundance.T[1, 1])
    np.testing.assert_allclose(
        hd.plot.over_time(result).axes[0].lines[0].get_ydata(),
        result.abundance.isel(endmember=0).mean(("y", "x"), skipna=False),
        1e-5,
    )
    assert "5, 2024-01-01 to 2024-01-05" in page_of(result, tmp_path)


def test_a_table_of_spectra(tmp_path):
    rows = {"sample": [f"<core {n}>" for n in range(31)]}
    result = hd.unmix(xr.DataArray(mixture()[0].values[0], rows, ("sample", "band")), 3, **QUICK)
    bars = hd.plot.abundances(result).axes[1].patches[0].get_data()
    np.testing.assert_array_equal(bars.values, result.abundance[1])
    first = f"<td>&lt;core 0&gt;</td><td>{float(result.abundance[0, 0]):.2f} ± "
    assert first in page_of(result, tmp_path)


def test_a_stored_overview_equals_a_computed_one(tmp_path, small_chunks, monkeypatch):
    monkeypatch.setattr(overview, "_MOST_PIXELS", 40)
    result = hd.unmix(mixture()[0], 3, patch_size=3, output=tmp_path / "r.zarr", **QUICK)
    computed = views(result.compute())[0].maps
    (tmp_path / "r.zarr/abundance/c/0/0/0").unlink()
    stored = views(result)[0].maps
    assert set(stored) == set(computed) and stored["brightness"].shape == (5, 7)
    for name, values in computed.items():
        np.testing.assert_allclose(stored[name], values, 1e-6)


def test_what_was_done_to_pixels_and_spectra_is_said(result, tmp_path):
    notes = {"repairs": ["a step was taken out", "bands were replaced"], "rescaling": "Times 10."}
    page = page_of(result.assign_attrs(notes=json.dumps(notes)), tmp_path)
    assert "a step was taken out, and bands were replaced." in page and "Times 10." in page
