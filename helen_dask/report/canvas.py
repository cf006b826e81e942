"""How maps are laid out and drawn. A table of spectra has a bar for each row in place of a map."""

import base64
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.text import Text

from helen_dask.report.lettering import lettered, literal, needs_browser

WIDTH = 11.0  # inches
BLANK = "#e4e6ea"
_COLOURS = [*colormaps["tab10"].colors, *colormaps["tab20b"].colors, "#333333", "#999999"]  # type: ignore[attr-defined]


class Picture(Figure):
    """A figure that a notebook shows without pyplot having been imported."""

    def _saved(self, kind: str, **metadata: None) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format=kind, dpi=130, bbox_inches="tight", metadata=metadata)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self._saved("png", Software=None)

    def as_url(self) -> str:
        """PNG, or SVG that leaves its text to the browser, which has the reader's own fonts."""
        texts: list[Any] = self.findobj(Text)
        if not any(needs_browser(text.get_text().replace("\n", "")) for text in texts):
            return f"data:image/png;base64,{base64.b64encode(self._repr_png_()).decode()}"
        with rc_context({"svg.fonttype": "none", "svg.hashsalt": "helen"}):
            drawing = self._saved("svg", Date=None, Creator=None)
        return f"data:image/svg+xml;base64,{base64.b64encode(drawing).decode()}"


def colour(n: int) -> Any:
    return _COLOURS[n % len(_COLOURS)]


def entitle(axes: Any, title: str) -> None:
    axes.set_title(title, fontsize=10, **lettered(title))


def plain(axes: Any) -> None:
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def legend(axes: Any, keys: Sequence[Any], names: Sequence[Any]) -> None:
    labels = [f" {literal(name)}" for name in names]  # Matplotlib skips one that starts with _
    axes.legend(
        keys,
        labels,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        prop={"size": 9, **lettered("".join(labels))},
        ncols=math.ceil(len(keys) / 16),
    )


def panels(count: int, shape: tuple[int, ...], groups: int = 1) -> tuple[Picture, list[Any]]:
    """Axes for maps of this shape: side by side if they are tall, stacked if they are wide.

    Each of the `groups` has `count` maps, and starts a new row.
    """
    aspect = min(max(shape[0] / shape[1], 0.08), 6) if len(shape) > 1 else 0.28
    most = min(max(round(4 * math.sqrt(aspect)), 1), 8)
    rows = 1 if count <= most + 1 and most > 1 and len(shape) > 1 else math.ceil(count / most)
    columns = math.ceil(count / rows)
    height = min((WIDTH - 1) / columns * aspect, 4.5 if aspect < 2 else 8)
    layout: Any = "compressed" if len(shape) > 1 else "constrained"
    figure = Picture((WIDTH, groups * rows * (height + 0.45) + 0.1), layout=layout)
    places = (group * rows * columns + n + 1 for group in range(groups) for n in range(count))
    return figure, [figure.add_subplot(groups * rows, columns, place) for place in places]


def draw(axes: Any, image: np.ndarray, title: str, **style: Any) -> Any:
    axes.set(xticks=[], yticks=[], facecolor=BLANK)
    entitle(axes, title)
    axes.spines[:].set_visible(False)
    return axes.imshow(image, interpolation="nearest", **style)


def draw_scaled(
    axes: Any, values: np.ndarray, title: str, colours: str, scale: Normalize, step: int
) -> Any:
    """A map, which is returned for its colour bar; or bars for one row in `step` of a table."""
    if values.ndim > 1:
        return draw(axes, values, title, cmap=colours, norm=scale)
    edges = (np.arange(len(values) + 1) - 0.5) * step
    axes.stairs(values, edges, fill=True, color="#4a6785")
    axes.set(xlim=edges[[0, -1]], ylim=(0, max(scale.vmax or 0, top_of(values, 1))))
    axes.locator_params("x", integer=True)
    entitle(axes, title)
    plain(axes)
    return None


def top_of(values: np.ndarray, quantile: float = 0.99) -> float:
    finite = values[np.isfinite(values)]
    return (float(np.quantile(finite, quantile)) if finite.size else 0.0) or 1.0
