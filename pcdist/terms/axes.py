"""Axes: how the values of a column become the raw coordinates of a model.

A `Line` is one dense coordinate. `Knots` and `Levels` have a coordinate for each of their slots,
and give each row a *position*: a slot, plus for knots the share of the way to the next one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcdist.support.arrays import Floats
from pcdist.support.files import digest
from pcdist.terms import kernels
from pcdist.terms.calendar import READINGS


@dataclass(frozen=True)
class Line:
    """The coordinate (x - centre) * unit, which is 0 in a gap."""

    column: int
    centre: float
    unit: float


@dataclass(frozen=True, eq=False)
class Knots:
    """A hat function for each knot, and last a slot for gaps. A value beyond the ends is an end."""

    column: int
    marks: Floats  # The knots, ascending.
    reading: str = ""  # The part of a date that it reads, if it does not read the value itself.

    @property
    def size(self) -> int:
        return len(self.marks) + 1

    @cached_property
    def key(self) -> str:
        """A name under which a block of rows keeps its positions."""
        return digest("knots", self.column, self.marks, self.reading)

    def positions(self, values: Floats) -> np.ndarray:
        read = np.require(_read(values, self.reading), np.float64, ["C", "W", "A"])
        kernels.locate(read, np.array(self.marks, np.float64), out := np.empty(len(read), "f4"))
        return out

    def masses(self, values: Floats, weights: Floats) -> np.ndarray:
        """Return the weighted sum of each slot's coordinate over some rows."""
        shares, slots = np.modf(self.positions(values).astype(np.float64))
        both = np.append(slots, np.minimum(slots + 1, self.size - 1)).astype(np.intp)
        return np.bincount(both, np.append(weights * (1 - shares), weights * shares), self.size)


@dataclass(frozen=True, eq=False)
class Levels:
    """A slot for each of some values. Several values may share one."""

    column: int
    slots: np.ndarray  # Of each value, then of any other value, and last of a gap.
    marks: Floats | None = None  # The values, ascending, if they are not the codes 0, 1, 2, ...
    reading: str = ""

    @cached_property
    def size(self) -> int:
        return int(self.slots.max()) + 1

    @cached_property
    def key(self) -> str:
        """A name under which a block of rows keeps its positions."""
        return digest("levels", self.column, self.slots, self.marks, self.reading)

    def positions(self, values: Floats) -> np.ndarray:
        read, count = _read(values, self.reading), len(self.slots) - 2
        if self.marks is None:
            at = np.where((read >= 0) & (read < count), read, count).astype(np.intp)
        else:
            at = np.searchsorted(self.marks[:-1], read)
            at[self.marks[at] != read] = count
        at[np.isnan(read)] = -1
        return self.slots[at].astype(np.min_scalar_type(self.size))


Axis = Knots | Levels


def in_each_slot(axes: Sequence[Axis], values: Sequence[Floats], table: Floats) -> Floats:
    """Read a table, which has a row for each slot of the axes' product, at the values of rows."""
    corners = [(np.zeros(1, np.intp), np.ones(1))]
    for axis, own in zip(axes, values, strict=True):
        share, slot = np.modf(axis.positions(own).astype(np.float64))
        sides = [(slot, 1 - share), *[(slot + (share > 0), share)] * isinstance(axis, Knots)]
        corners = [
            (at * axis.size + to.astype(np.intp), a * b) for at, a in corners for to, b in sides
        ]
    return sum((table[at] * weight[:, None] for at, weight in corners), np.zeros(1))


def _read(values: Floats, reading: str) -> Floats:
    return READINGS[reading](values) if reading else values
