"""One self-contained page about a result."""

import base64
import json
import warnings
from importlib.resources import files

import jinja2
import numpy as np
import xarray as xr
from matplotlib.colors import to_hex

from helen_dask.io.exports.files import drafted
from helen_dask.io.geometry.grid import grid_of
from helen_dask.io.locations.paths import PathLike, absolute, shown, split
from helen_dask.io.stores.overview import overview, stride
from helen_dask.io.stores.strict_zarr import as_result
from helen_dask.report import plot
from helen_dask.report.canvas import colour


def _facts(result: xr.Dataset) -> dict[str, str]:
    grid, steps = (
        grid_of(result),
        result.elbo.size + (result.sample_elbo.size if "sample_elbo" in result else 0),
    )
    code = grid.crs and grid.crs.to_epsg()
    return {
        "Pixels": f"{grid.height:,} \N{MULTIPLICATION SIGN} {grid.width:,}",
        "Good bands": f"{int(result.good_band.sum())} of {result.sizes['band']}",
        "CRS": f"EPSG:{code}" if code else "custom" if grid.crs else "none",
        "Model": f"{result.attrs['model']}, {result.attrs['prior']}",
        "Noise": f"{float(result.noise_std):.3g}",
        "Outliers": f"{float(result.outlier_rate):.2%}",
        "Converged": f"{'yes' if result.attrs['converged'] else 'no'}, {steps} iterations",
    }


def _materials(result: xr.Dataset) -> list[dict[str, str]]:
    maps = overview(result)
    valid = np.isfinite(maps["brightness"])
    abundance, spread, pixels = (
        maps["abundance"][:, valid],
        maps["abundance_std"][:, valid],
        max(valid.sum(), 1),
    )
    ratio = np.sqrt(
        np.nansum(result.endmembers_std.values**2, 1)
        / np.maximum(np.nansum(result.endmembers.values**2, 1), 1e-300)
    )
    return [
        {
            "name": str(name),
            "colour": to_hex(colour(n)),
            "mean": f"{abundance[n].sum() / pixels:.1%}",
            "dominant": f"{(abundance[n] > 0.5).sum() / pixels:.1%}",
            "uncertainty": f"{spread[n].sum() / pixels:.3f}",
            "spread": f"{ratio[n]:.1%}",
        }
        for n, name in enumerate(result.endmember.values)
    ]


def write_report(
    result: xr.Dataset | PathLike,
    output: PathLike,
    *,
    title: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write one HTML page, with its pictures inside it, about a result or its store."""
    result = as_result(result)
    origin = result.encoding.get("files", ())
    with drafted([absolute(output)], origin, overwrite) as (path,), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing"
        )  # the page's own table shows such names
        result = result.copy()
        result.encoding |= {
            "overview": overview(result),
            "as_opened": getattr(result.abundance.data, "name", ""),
        }
        names = [
            name for name in plot.__all__ if name != "variability" or "local_endmembers" in result
        ]
        template = jinja2.Template(
            files(__package__).joinpath("page.html").read_text("utf-8"), autoescape=True
        )
        page = template.render(
            title=title or (split(shown(origin[0]))[1] if origin else "Unmixing result"),
            facts=_facts(result),
            materials=_materials(result),
            pictures={
                name: base64.b64encode(getattr(plot, name)(result)._repr_png_()).decode()
                for name in names
            },
            stride=stride(result.sizes["y"], result.sizes["x"]),
            version=result.attrs["helen_version"],
            **{key: json.loads(result.attrs[key]) for key in ("settings", "notes", "warnings")},
        )
        path.write_text(page, "utf-8")
