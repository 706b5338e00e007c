"""What the figures share. They are made without pyplot, and names stay plain text."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcdist.report.formats import told_apart

BLUE, GREY, RED, INK = "#0072b2", "#8c959f", "#d55e00", "#424a53"
_COLOURS = (BLUE, RED, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
WIDTH = 9.0  # Inches.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # For text that a user wrote.


class Picture(Figure):
    """A figure that a notebook shows even though pyplot never saw it."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png")
        return file.getvalue()


def as_svg(figure: Figure) -> str:
    """Write a figure as SVG whose text stays text, so that the reader's fonts supply any script."""
    file = io.StringIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "pcdist"}
    with rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(file, format="svg", dpi=160, metadata={"Date": None})
    return file.getvalue()


def colours(count: int) -> list[Any]:
    """Return so many colours that can be told apart."""
    many = count > len(_COLOURS)
    return list(colormaps["turbo"](np.linspace(0, 1, count)) if many else _COLOURS[:count])


def new_figure(rows: int, widths: Sequence[int] = (1,)) -> tuple[Figure, list[Axes]]:
    """Make a figure for so many rows of names, and its panels of these relative widths."""
    figure = Picture(figsize=(WIDTH, max(3.6, 1.3 + 0.21 * rows)), layout="constrained")
    panels = list(figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0])
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#eaeef2")
        axes.set_axisbelow(True)
    return figure, panels


def name_rows(axes: Axes, names: list[str], most: int = 32) -> np.ndarray:
    """Write names down the left side, and return their positions."""
    places = np.arange(len(names))
    axes.set_yticks(places, told_apart(names, most), **PLAIN)
    axes.set_ylim(max(len(names), 1) - 0.4, -0.6)
    return places


def caption(axes: Axes, title: str, x: str, y: str = "") -> None:
    axes.set_title(title, loc="left", fontsize=11)
    axes.set_xlabel(x, **PLAIN)
    axes.set_ylabel(y)


def with_legend(figure: Figure) -> Figure:
    """Put a legend under a figure, if anything in it has a label."""
    if any(axes.get_legend_handles_labels()[0] for axes in figure.axes):
        figure.legend(loc="outside lower left", ncols=4, frameon=False)
    return figure


def plain_legend(owner: Axes | Figure, key: Sequence[tuple[Any, str]], **style: Any) -> None:
    """Add a legend of marks and users' words, which it would drop if they began with "_"."""
    legend = owner.legend([mark for mark, _ in key], ["-"] * len(key), frameon=False, **style)
    for text, (_, words) in zip(legend.get_texts(), key, strict=True):
        text.set(text=words, **PLAIN)


def plain_number(value: float, _position: object) -> str:
    """Label a tick. A number below 10,000 gets no comma, as it may be a year."""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value + 0.0:.6g}"
