"""What the figures share. They are made without pyplot, and names stay plain text."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcdist.support.escape import for_terminal

BLUE, GREY, RED = "#0072b2", "#8c959f", "#d55e00"
_WIDTH = 9.0
_LONGEST_NAME = 32


class Picture(Figure):
    """A figure that a notebook shows even though pyplot never saw it."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png")
        return file.getvalue()


def new_figure(rows: int) -> Figure:
    return Picture(figsize=(_WIDTH, max(3.6, 1.3 + 0.21 * rows)), layout="constrained")


def panels_of(figure: Figure, widths: Sequence[int]) -> list[Axes]:
    panels = list(figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0])
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#eaeef2")
        axes.set_axisbelow(True)
    return panels


def name_rows(axes: Axes, names: list[str]) -> np.ndarray:
    places = np.arange(len(names))
    axes.set_yticks(places, [shortened(name) for name in names], parse_math=False, usetex=False)
    axes.set_ylim(max(len(names), 1) - 0.4, -0.6)
    return places


def caption(axes: Axes, title: str, x: str, y: str = "") -> None:
    axes.set_title(title, loc="left", fontsize=11)
    axes.set_xlabel(x, parse_math=False, usetex=False)
    axes.set_ylabel(y)


def add_legend(figure: Figure) -> None:
    if any(axes.get_legend_handles_labels()[0] for axes in figure.axes):
        figure.legend(loc="outside lower left", ncols=4, frameon=False)


def shortened(name: str) -> str:
    """Cut from the middle, as long names often differ only at the end."""
    name, half = for_terminal(name), _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def plain_number(value: float, _position: object) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:g}"
