"""The report's pictures. Each takes a result of any size and returns a Matplotlib figure."""

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, Normalize, to_rgb
from matplotlib.patches import Patch

from helen_dask.errors import InputError
from helen_dask.io.stores.overview import VARIATION
from helen_dask.report.canvas import (
    WIDTH,
    Picture,
    colour,
    draw,
    draw_scaled,
    entitle,
    legend,
    panels,
    plain,
    top_of,
)
from helen_dask.report.curves import convergence, endmembers
from helen_dask.report.curves import count_curve as count_curve
from helen_dask.report.curves import over_time as over_time
from helen_dask.report.lettering import literal
from helen_dask.report.views import View, step_of, table_dim, views

# Those that apply to results in general. `count_curve` and `over_time` apply to some.
__all__ = [
    "abundances",
    "convergence",
    "endmembers",
    "misfit",
    "quicklook",
    "uncertainty",
    "variability",
]

_RED_GREEN_BLUE = (640, 550, 470)


def _titled(title: str, view: View) -> str:
    return f"{title}, {literal(view.date)}" if view.date else title


def _colour_bands(result: xr.Dataset) -> tuple[np.ndarray, str]:
    good = np.flatnonzero(result.good_band.values)
    if "wavelength" in result.coords:
        gaps = np.abs(result.wavelength.values[good, None] - _RED_GREEN_BLUE)
        if gaps.min(0).max() < 50:
            return good[gaps.argmin(0)], "True colour"
    return good[(len(good) * np.array([0.6, 0.3, 0.1])).astype(int)], "False colour"


def quicklook(result: xr.Dataset) -> Picture:
    """The scene as the fit rebuilds it, beside the materials in the colours of their spectra."""
    shown, names = views(result), list(result.endmember.values)
    keys = [Patch(color=colour(n)) for n in range(len(names))]
    if table_dim(result):
        figure = _stacked_bars(shown[0].maps["abundance"], step_of(result))
        legend(figure.axes[0], keys, names)
        return figure
    bands, kind = _colour_bands(result)
    spectra = result.endmembers.transpose("endmember", "band").values[:, bands]
    abundance = np.moveaxis(np.array([view.maps["abundance"] for view in shown]), 1, -1)
    valid = np.isfinite(abundance[..., :1])
    light = abundance @ spectra * np.array([view.maps["brightness"] for view in shown])[..., None]
    tops = top_of(light) if kind == "True colour" else [top_of(light[..., n]) for n in range(3)]
    painted = abundance @ [to_rgb(colour(n)) for n in range(len(names))]
    images = np.concatenate([(light / tops).clip(0, 1) ** 0.7, painted])
    titles = (kind if shown[0].date else f"{kind}, rebuilt from the fit", "Materials")
    grid = (len(shown), 2) if len(shown) > 1 else (2, 1)
    figure, axes = panels(grid[0], valid.shape[1:3], grid[1])
    for n, (one, image) in enumerate(zip(axes, images, strict=True)):
        row, date = divmod(n, len(shown))
        title = _titled(titles[row], shown[date])
        draw(one, np.dstack([np.nan_to_num(image).clip(0, 1), valid[date]]), title)
    legend(axes[-1], keys, names)
    return figure


def _stacked_bars(abundance: np.ndarray, step: int) -> Picture:
    figure = Picture((WIDTH, 3.2), layout="constrained")
    axes, edges = figure.add_subplot(), (np.arange(abundance.shape[1] + 1) - 0.5) * step
    tops = np.nan_to_num(abundance).cumsum(0)
    for n in reversed(range(len(tops))):
        axes.stairs(tops[n], edges, fill=True, color=colour(n))
    axes.set(xlim=edges[[0, -1]], ylim=(0, 1), xlabel="row of the table", ylabel="fraction")
    axes.locator_params("x", integer=True)
    entitle(axes, "Materials")
    plain(axes)
    return figure


def _by_material(
    result: xr.Dataset, shown: list[View], name: str, label: str, colours: str, top: float
) -> Picture:
    names, scale = result.endmember.values, Normalize(0, top)
    figure, axes = panels(len(names), shown[0].maps[name].shape[1:], len(shown))
    maps = (
        (image, _titled(literal(material), view))
        for view in shown
        for image, material in zip(view.maps[name], names, strict=True)
    )
    for one, (image, title) in zip(axes, maps, strict=True):
        drawn = draw_scaled(one, image, title, colours, scale, step_of(result))
    if drawn:
        figure.colorbar(drawn, ax=axes, label=label, fraction=0.03, pad=0.015)
    else:
        figure.supylabel(label, fontsize=10)
    return figure


def abundances(result: xr.Dataset) -> Picture:
    """A map for each material. A result with dates has a row of them for each of up to four."""
    return _by_material(result, views(result), "abundance", "fraction", "viridis", 1.0)


def uncertainty(result: xr.Dataset) -> Picture:
    shown = views(result)[:1]
    top = top_of(shown[0].maps["abundance_std"])
    return _by_material(result, shown, "abundance_std", "standard deviation", "cividis", top)


def variability(result: xr.Dataset) -> Picture:
    """How far each patch's spectrum is from the material's mean."""
    if "local_endmembers" not in result:
        raise InputError(
            "The result has no local endmembers. Unmix again with local_endmembers on."
        )
    view = views(result)[0]
    percent = 100 * view.maps[VARIATION]
    figure, axes = panels(len(percent), percent.shape[1:])
    # A scale each, since a dark material varies by a far larger share than the others.
    for one, image, name in zip(axes, percent, result.endmember.values, strict=True):
        scale, title = Normalize(0, max(top_of(image), 1)), _titled(literal(name), view)
        if drawn := draw_scaled(one, image, title, "magma", scale, step_of(result)):
            figure.colorbar(drawn, ax=one, fraction=0.05, pad=0.02, format="%g%%")
        else:
            one.yaxis.set_major_formatter("{x:g}%")
    return figure


def _long_tailed(scores: np.ndarray) -> Normalize:
    """From the usual score to the highest, so that a few strange pixels stand out."""
    usual = top_of(scores[scores > 0], 0.5)
    return LogNorm(usual, max(top_of(scores, 1), 10 * usual), clip=True)


def misfit(result: xr.Dataset) -> Picture:
    """Anomalies, outliers, residuals and brightness."""
    view = views(result)[0]
    maps = dict(view.maps)
    shown = {
        "outlier_probability": ("Outlier probability", "inferno", Normalize(0, 1)),
        "residual_rmse": (
            "Residual (RMSE)",
            "inferno",
            Normalize(0, top_of(maps["residual_rmse"], 0.98)),
        ),
        "brightness": ("Brightness", "gray", Normalize(0, 2)),
    }
    if "anomaly_score" in maps:
        scale = _long_tailed(scores := maps["anomaly_score"])
        # A logarithm would blank a score of 0 as if it were no data.
        maps["anomaly_score"] = np.maximum(scores, scale.vmin or 0) if scores.ndim > 1 else scores
        shown = {"anomaly_score": ("Anomaly score", "inferno", scale)} | shown
    # Anomalies are a few pixels each, so four maps take two rows.
    groups = 2 if len(shown) == 4 else 1
    figure, axes = panels(len(shown) // groups, maps["brightness"].shape, groups)
    for one, (name, (title, colours, scale)) in zip(axes, shown.items(), strict=True):
        title = _titled(title, view)
        if drawn := draw_scaled(one, maps[name], title, colours, scale, step_of(result)):
            figure.colorbar(drawn, ax=one, fraction=0.05, pad=0.02)
    return figure
