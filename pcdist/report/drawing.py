"""What the figures share. They are made without pyplot, and names stay plain text."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcdist.report.accounts import shortened as shortened, told_apart

BLUE, GREY, RED = "#0072b2", "#8c959f", "#d55e00"
LONGEST_NAME = 32
WIDTH = 9.0  # Inches.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # For text that a user wrote.


class Picture(Figure):
    """A figure that a notebook shows even though pyplot never saw it."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png")
        return file.getvalue()


def new_figure(rows: int) -> Figure:
    """Make a figure that is tall enough for so many rows of names."""
    return Picture(figsize=(WIDTH, max(3.6, 1.3 + 0.21 * rows)), layout="constrained")


def panels_of(figure: Figure, widths: Sequence[int]) -> list[Axes]:
    """Split a figure into panels, side by side, with these relative widths."""
    panels = list(figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0])
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#eaeef2")
        axes.set_axisbelow(True)
    return panels


def name_rows(axes: Axes, names: list[str]) -> np.ndarray:
    """Write names down the left side, and return their positions."""
    places = np.arange(len(names))
    axes.set_yticks(places, told_apart(names, LONGEST_NAME), **PLAIN)
    axes.set_ylim(max(len(names), 1) - 0.4, -0.6)
    return places


def caption(axes: Axes, title: str, x: str, y: str = "") -> None:
    axes.set_title(title, loc="left", fontsize=11)
    axes.set_xlabel(x, **PLAIN)
    axes.set_ylabel(y)


def add_legend(figure: Figure) -> None:
    if any(axes.get_legend_handles_labels()[0] for axes in figure.axes):
        figure.legend(loc="outside lower left", ncols=4, frameon=False)


def plain_number(value: float, _position: object) -> str:
    """Label a tick. A number below 10,000 gets no comma, as it may be a year."""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value + 0.0:.6g}"
