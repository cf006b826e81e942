"""A real scene's local endmembers and outlier map, under the published model and the default."""

import argparse
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import helen_dask as hd

_PATCHES = 3


def _draw(row: Any, cube: xr.Dataset, result: xr.Dataset) -> None:
    """For each material, the patches richest in it: their spectrum against their purest pixel."""
    side = result.attrs["patch_size"]
    for axes, abundance, local in zip(row, result.abundance, result.local_endmembers, strict=False):
        richness = abundance.coarsen(y=side, x=side, boundary="trim").mean().fillna(0).values
        for n, flat in enumerate(np.argsort(-richness, axis=None)[:_PATCHES]):
            down, across = np.unravel_index(flat, richness.shape)
            patch = {
                "y": slice(down * side, (down + 1) * side),
                "x": slice(across * side, (across + 1) * side),
            }
            purest = cube.reflectance.isel(patch).isel(abundance.isel(patch).argmax(...))
            axes.plot(purest.where(cube.good_band).values, f"C{n}:", linewidth=1)
            axes.plot(local.values[:, down, across], f"C{n}", linewidth=1)
        axes.set_title(f"{result.attrs['model']}: {abundance.endmember.item()}", fontsize=9)
    row[-1].imshow(result.outlier_probability, cmap="inferno", vmin=0, vmax=1)
    row[-1].set_title(f"outliers: {float(result.outlier_rate):.2%}", fontsize=9)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cube")
    parser.add_argument("-n", type=int, required=True)
    parser.add_argument("-o", "--output", default="real-scene.png")
    args = parser.parse_args()
    scene = hd.open_cube(args.cube)
    figure = Figure((2.8 * (args.n + 1), 5), layout="constrained")
    for axes_row, model in zip(figure.subplots(2, args.n + 1), ("paper", "auto"), strict=True):
        _draw(axes_row, scene, hd.unmix(scene, args.n, model=model).compute())
    figure.supxlabel(
        "band; solid: local endmember, dotted: the purest pixel of its patch", fontsize=9
    )
    figure.savefig(args.output, dpi=80)
    print(f"wrote {args.output}")
