"""How maps are laid out and drawn."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

WIDTH = 11.0  # inches
BLANK = "#e4e6ea"
_COLOURS = [*colormaps["tab10"].colors, *colormaps["tab20b"].colors, "#333333", "#999999"]  # type: ignore[attr-defined]


class Picture(Figure):
    """A figure that a notebook shows without pyplot having been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(
            buffer, format="png", dpi=130, bbox_inches="tight", metadata={"Software": None}
        )
        return buffer.getvalue()


def colour(n: int) -> Any:
    return _COLOURS[n % len(_COLOURS)]


def literal(name: Any) -> str:
    """A name that fits a title, and that Matplotlib will not read as mathematics."""
    text = " ".join(str(name).split())
    return (text if len(text) <= 32 else f"{text[:31]}…").replace("$", r"\$")


def panels(count: int, shape: tuple[int, ...]) -> tuple[Picture, list[Any]]:
    """Axes for maps of this shape: side by side if they are tall, stacked if they are wide."""
    aspect = min(max(shape[-2] / shape[-1], 0.08), 6)
    most = min(max(round(4 * math.sqrt(aspect)), 1), 8)
    rows = 1 if count <= most + 1 and most > 1 else math.ceil(count / most)
    columns = math.ceil(count / rows)
    height = min((WIDTH - 1) / columns * aspect, 4.5 if aspect < 2 else 8)
    figure = Picture((WIDTH, rows * (height + 0.45) + 0.1), layout="compressed")
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def draw(axes: Any, image: np.ndarray, title: str, **style: Any) -> Any:
    axes.set(xticks=[], yticks=[], facecolor=BLANK)
    axes.set_title(title, fontsize=10)
    axes.spines[:].set_visible(False)
    return axes.imshow(image, interpolation="nearest", **style)


def top_of(values: np.ndarray, quantile: float = 0.99) -> float:
    finite = values[np.isfinite(values)]
    return (float(np.quantile(finite, quantile)) if finite.size else 0.0) or 1.0


def map_row(
    maps: np.ndarray, names: Sequence[Any], label: str, colours: str, top: float
) -> Picture:
    figure, axes = panels(len(maps), maps.shape)
    images = [
        draw(a, m, literal(name), cmap=colours, vmin=0, vmax=top)
        for a, m, name in zip(axes, maps, names, strict=True)
    ]
    figure.colorbar(images[0], ax=axes, label=label, fraction=0.03, pad=0.015)
    return figure
