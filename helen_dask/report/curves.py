"""Pictures of lines: spectra, the course of the fit, the choice of the count, and the dates."""

import json
import math
import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import LogLocator, MaxNLocator

from helen_dask.errors import InputError
from helen_dask.io.exports.names import dates_of
from helen_dask.report.canvas import WIDTH, Picture, colour, entitle, legend, plain
from helen_dask.report.lettering import lettered, literal
from helen_dask.report.views import is_dated, mean_by_date

_GAP_RATIO = 2.5  # a step this many times as long as those around it is a gap
_LEAST_GAP, _WIDE_GAP = 10.0, 100.0  # nm


def gaps_in(wavelength: np.ndarray) -> np.ndarray:
    """The places in sorted wavelengths that follow a gap. Spacing may differ between detectors."""
    steps, found = np.diff(wavelength), []
    for n in np.flatnonzero(steps > _LEAST_GAP) if len(steps) > 1 else ():
        sides = [side for side in (steps[max(n - 4, 0) : n], steps[n + 1 : n + 5]) if len(side)]
        near = max(np.median(side) for side in sides)
        usual = min(near, np.median(steps)) if steps[n] > _WIDE_GAP else near
        if steps[n] > _GAP_RATIO * usual:
            found.append(n + 1)
    return np.array(found, int)


def _along_bands(array: xr.DataArray) -> tuple[np.ndarray, np.ndarray, str]:
    """The axis, the values along it and its label. A NaN in each gap breaks the line."""
    values = array.transpose(..., "band").values.astype(float)
    if "wavelength" not in array.coords:
        return 1.0 + np.arange(array.sizes["band"]), values, "band"
    centres = array.wavelength.values.astype(float)
    order = np.argsort(centres)
    order = order[centres[order] > 0]
    gaps = gaps_in(centres[order])
    axis, values = (np.insert(along[..., order], gaps, np.nan, -1) for along in (centres, values))
    return axis, values, "wavelength (nm)"


def _line(axes: Any, axis: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """A band that has a gap on both sides is drawn as a dot."""
    there = np.pad(np.isfinite(values), 1)
    alone = there[1:-1] & ~there[:-2] & ~there[2:]
    axes.plot(axis, values, marker="o", markersize=2.5, markevery=alone.tolist(), **style)


def endmembers(result: xr.Dataset) -> Picture:
    """Each mean spectrum, with two standard deviations of how it varies across the scene."""
    axis, means, label = _along_bands(result.endmembers)
    spreads, count = _along_bands(result.endmembers_std)[1], result.sizes["endmember"]
    rows = math.ceil(count / (3 if count in (5, 6, 9) else 4))
    figure = Picture((WIDTH, 2.3 * rows + 0.3), layout="constrained")
    for n, (name, mean, spread) in enumerate(
        zip(result.endmember.values, means, spreads, strict=True)
    ):
        axes = figure.add_subplot(rows, math.ceil(count / rows), n + 1)
        axes.fill_between(
            axis, mean - 2 * spread, mean + 2 * spread, color=colour(n), alpha=0.22, linewidth=0
        )
        _line(axes, axis, mean, color=colour(n), linewidth=1.3)
        entitle(axes, literal(name))
        axes.set_ylim(bottom=np.nanmin(mean, initial=0))
        plain(axes)
    figure.supxlabel(label, fontsize=10)
    return figure


def convergence(result: xr.Dataset) -> Picture:
    """The objective by iteration, and the noise by band."""
    titles = {"sample_elbo": "Objective per pixel, warm start", "elbo": "Objective per pixel"}
    traces = [name for name in titles if name in result]
    figure = Picture((WIDTH, 2.7), layout="constrained")
    *axes, last = figure.subplots(1, len(traces) + 1, squeeze=False)[0]
    for one, name in zip(axes, traces, strict=True):
        values = result[name].values
        one.plot(1 + np.arange(len(values)), values, marker="o" * (len(values) < 30), markersize=3)
        one.set(xlabel="iteration")
        entitle(one, titles[name])
        one.xaxis.set_major_locator(MaxNLocator(integer=True))
        one.ticklabel_format(useOffset=False)
    axis, noise, label = _along_bands(result.band_noise_std)
    _line(last, axis, noise)
    last.set(xlabel=label, ylim=(0, None))
    entitle(last, "Noise and misfit by band")
    for one in figure.axes:
        plain(one)
    return figure


def count_curve(result: xr.Dataset) -> Picture:
    """The measure by which the number of materials was chosen, for each number that was tried."""
    curve = json.loads(result.attrs.get("notes", "{}")).get("count_curve")
    if not curve:
        raise InputError("The result has no curve over counts. Unmix again, with no count given.")
    counts, values = np.array(curve["counts"]), np.array(curve["values"], float)
    figure = Picture((WIDTH * 0.7, 3), layout="constrained")
    axes = figure.add_subplot()
    axes.plot(counts, values, marker="o", markersize=4)
    axes.axvline(curve["chosen"], color=colour(3), linewidth=1, label=f"chosen: {curve['chosen']}")
    axes.legend(frameon=False, fontsize=9)
    if np.nanmax(values) > 4 * np.nanmin(values) > 0:  # else the first drop flattens the rest
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        if np.nanmax(values) < 30 * np.nanmin(values):
            axes.yaxis.set_minor_locator(LogLocator(subs=(2, 3, 5)))
            axes.yaxis.set_minor_formatter("{x:g}")
    axes.set_xlabel("number of materials", fontsize=9)
    axes.set_ylabel(textwrap.fill(curve["measure"], 36), fontsize=9, parse_math=False)
    axes.xaxis.set_major_locator(MaxNLocator(16, integer=True))
    plain(axes)
    return figure


def over_time(result: xr.Dataset) -> Picture:
    """Each material's mean abundance on each date."""
    if not is_dated(result):
        raise InputError("The result has no time dimension. Unmix a cube that has one.")
    times, means = result["time"].values, mean_by_date(result)
    figure = Picture((WIDTH, 3), layout="constrained")
    axes = figure.add_subplot()
    if times.dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        times, labels = np.arange(len(times)), [literal(date) for date in dates_of(result)]
        every = slice(None, None, math.ceil(len(times) / 10))
        axes.set_xticks(times[every], labels[every], **lettered("".join(labels)))
    order = np.argsort(times)
    keys = [
        axes.plot(times[order], mean[order], color=colour(n), marker="o", markersize=4)[0]
        for n, mean in enumerate(means.T)
    ]
    legend(axes, keys, list(result.endmember.values))
    axes.set(ylabel="mean abundance", ylim=(0, None))
    plain(axes)
    return figure
