"""The report's pictures. Each takes a result of any size and returns a Matplotlib figure."""

import math

import numpy as np
import xarray as xr
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from helen_dask.errors import InputError
from helen_dask.io.stores.overview import VARIATION, overview
from helen_dask.report.canvas import WIDTH, Picture, colour, draw, literal, map_row, panels, top_of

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


def _colour_bands(result: xr.Dataset) -> tuple[np.ndarray, str]:
    good = np.flatnonzero(result.good_band.values)
    if "wavelength" in result.coords:
        gaps = np.abs(result.wavelength.values[good, None] - _RED_GREEN_BLUE)
        if gaps.min(0).max() < 50:
            return good[gaps.argmin(0)], "True colour"
    return good[(len(good) * np.array([0.6, 0.3, 0.1])).astype(int)], "False colour"


def quicklook(result: xr.Dataset) -> Picture:
    """The scene as the fit rebuilds it, beside the materials in the colours of their spectra."""
    maps, (bands, kind) = overview(result), _colour_bands(result)
    abundance = np.moveaxis(maps["abundance"], 0, -1)
    valid = np.isfinite(abundance[..., :1])
    light = abundance @ result.endmembers.values[:, bands] * maps["brightness"][..., None]
    tops = top_of(light) if kind == "True colour" else [top_of(light[..., n]) for n in range(3)]
    painted = abundance @ [to_rgb(colour(n)) for n in range(abundance.shape[-1])]
    figure, axes = panels(2, valid.shape[:2])
    images = (light / tops).clip(0, 1) ** 0.7, painted
    for one, image, title in zip(
        axes, images, (f"{kind}, rebuilt from the fit", "Materials"), strict=True
    ):
        draw(one, np.dstack([np.nan_to_num(image).clip(0, 1), valid]), title)
    keys = [Patch(color=colour(n)) for n in range(abundance.shape[-1])]
    labels = [f" {literal(name)}" for name in result.endmember.values]
    axes[1].legend(
        keys,
        labels,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize=9,
        ncols=math.ceil(len(keys) / 16),
    )
    return figure


def abundances(result: xr.Dataset) -> Picture:
    return map_row(
        overview(result)["abundance"], result.endmember.values, "fraction", "viridis", 1.0
    )


def uncertainty(result: xr.Dataset) -> Picture:
    spread = overview(result)["abundance_std"]
    return map_row(spread, result.endmember.values, "standard deviation", "cividis", top_of(spread))


def variability(result: xr.Dataset) -> Picture:
    """How far each patch's spectrum is from the material's mean."""
    if "local_endmembers" not in result:
        raise InputError(
            "The result has no local endmembers. Unmix again with local_endmembers on."
        )
    percent = 100 * overview(result)[VARIATION]
    figure, axes = panels(len(percent), percent.shape)
    # A scale each, since a dark material varies by a far larger share than the others.
    for one, image, name in zip(axes, percent, result.endmember.values, strict=True):
        drawn = draw(one, image, literal(name), cmap="magma", vmin=0, vmax=max(top_of(image), 1))
        figure.colorbar(drawn, ax=one, fraction=0.05, pad=0.02, format="%g%%")
    return figure


def _band_axis(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray, str]:
    if "wavelength" not in result.coords:
        return np.arange(result.sizes["band"]), 1 + np.arange(result.sizes["band"]), "band"
    order = np.argsort(result.wavelength.values)
    return order, result.wavelength.values[order], "wavelength (nm)"


def endmembers(result: xr.Dataset) -> Picture:
    """Each mean spectrum, with two standard deviations of its spread between patches."""
    (order, axis, label), count = _band_axis(result), result.sizes["endmember"]
    rows = math.ceil(count / (3 if count in (5, 6, 9) else 4))
    figure = Picture((WIDTH, 2.3 * rows + 0.3), layout="constrained")
    for n, name in enumerate(result.endmember.values):
        axes = figure.add_subplot(rows, math.ceil(count / rows), n + 1)
        mean, spread = (result[key].values[n, order] for key in ("endmembers", "endmembers_std"))
        axes.fill_between(
            axis, mean - 2 * spread, mean + 2 * spread, color=colour(n), alpha=0.22, linewidth=0
        )
        axes.plot(axis, mean, color=colour(n), linewidth=1.3)
        axes.set_title(literal(name), fontsize=10)
        axes.set_ylim(bottom=min(0, np.nanmin(mean)))
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(label, fontsize=10)
    return figure


def misfit(result: xr.Dataset) -> Picture:
    """Outliers, residuals and brightness."""
    maps = overview(result)
    shown = (
        ("outlier_probability", "Outlier probability", "inferno", 1.0),
        ("residual_rmse", "Residual (RMSE)", "inferno", top_of(maps["residual_rmse"], 0.98)),
        ("brightness", "Brightness", "gray", 2.0),
    )
    figure, axes = panels(len(shown), maps["brightness"].shape)
    for one, (name, title, colours, top) in zip(axes, shown, strict=True):
        figure.colorbar(
            draw(one, maps[name], title, cmap=colours, vmin=0, vmax=top),
            ax=one,
            fraction=0.05,
            pad=0.02,
        )
    return figure


def convergence(result: xr.Dataset) -> Picture:
    """The objective by iteration, and the noise by band."""
    titles = {"sample_elbo": "Objective per pixel, warm start", "elbo": "Objective per pixel"}
    traces = [name for name in titles if name in result]
    figure = Picture((WIDTH, 2.7), layout="constrained")
    *axes, last = figure.subplots(1, len(traces) + 1)
    for one, name in zip(axes, traces, strict=True):
        one.plot(
            1 + np.arange(result[name].size),
            result[name].values,
            marker="o" if result[name].size < 30 else "",
            markersize=3,
        )
        one.set(xlabel="iteration")
        one.set_title(titles[name], fontsize=10)
        one.xaxis.set_major_locator(MaxNLocator(integer=True))
        one.ticklabel_format(useOffset=False)
    order, axis, label = _band_axis(result)
    last.plot(axis, result.band_noise_std.values[order])
    last.set(xlabel=label, ylim=(0, None))
    last.set_title("Noise and misfit by band", fontsize=10)
    for one in figure.axes:
        one.tick_params(labelsize=8)
        one.spines[["top", "right"]].set_visible(False)
    return figure
