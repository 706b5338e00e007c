"""`Design`: some columns of a basis, laid out for multiplying, and rows coded in that layout.

Rows are coded in *raw* coordinates, which are sparse: the intercept and the lines, then the slots
of each piece. Sums in those are turned into *term* coordinates, in which each column has one run,
and each of its forms is the start of that run.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from pcdist.sources.base.source import as_slice
from pcdist.support.arrays import Floats, Index, Mask
from pcdist.terms import kernels
from pcdist.terms.basis import MOST_FORMS, Basis, smoothest_first

Pieces = tuple[np.ndarray, Floats, Index, Mask]
# By column, a row for each of its term coordinates and a column for each linear predictor.
Coefficients = Mapping[int, Floats]
INTERCEPT = -1


class Design:
    """The intercept and some ascending columns. It holds nothing of the basis's other columns.

    The `straight` columns lose their curves, which makes them quicker to multiply.
    """

    def __init__(self, basis: Basis, columns: Index, straight: Collection[int] = ()) -> None:
        self.columns = columns
        places = {j: at for at, j in _special(basis, columns)}
        self.slots = {at: basis.slots[j] for j, at in places.items() if j in basis.slots}
        curved = places.keys() & basis.knots.keys() - set(straight)
        self.knots = {places[j]: basis.knots[j] for j in curved}
        self.indicated = basis.indicated(columns)
        self.indicated[list(self.slots)] = False
        self.lined = np.delete(np.arange(len(columns)), list(self.slots))
        self.centre, self.unit = basis.centre[columns[self.lined]], basis.unit[columns[self.lined]]
        self.has_gaps = not basis.complete
        self.pieced = sorted({*self.slots, *self.knots, *np.flatnonzero(self.indicated).tolist()})
        widths = [self._slot_count(at) for at in self.pieced]
        self.lines = 1 + len(self.lined)  # With the intercept.
        self.offsets = np.cumsum([0, *widths], dtype=np.int64)
        self.curved = np.array([at in self.knots for at in self.pieced], bool)
        self.own_lines = np.array([self.line_of(at) for at in self.pieced], np.int64)
        self.raw_size = self.lines + int(self.offsets[-1])
        # For each column, the width of each of its forms. The last is repeated to fill the row.
        self.forms = np.ones((len(columns), MOST_FORMS if self.pieced else 1), np.int64)
        for at in self.pieced:
            ends = self._ends(at)
            self.forms[at] = ends + ends[-1:] * (MOST_FORMS - len(ends))
        self.several = self.forms[:, 0] < self.forms[:, -1]  # Whether a column has several forms.
        self.starts = np.cumsum(np.append(1, self.forms[:, -1]))
        self.size = int(self.starts[-1])
        self.reach = np.ones(self.size)  # About how far a coefficient of 1 moves a prediction.
        lined = columns[self.lined]
        ranges = np.where(self.unit > 0, basis.high[lined] - basis.low[lined], 0)
        self.reach[self.starts[self.lined]] = ranges * self.unit

    @classmethod
    def of_terms(cls, basis: Basis, terms: Iterable[tuple[int, int]]) -> Self:
        """Lay out the covariates and some candidates, each with a form, and no needless curve."""
        forms = dict(sorted(terms))  # The highest form of each.
        columns = np.array(list(forms), np.int64)
        plain = zip(forms.items(), basis.indicated(columns).tolist(), strict=True)
        straight = [j for (j, form), indicated in plain if form <= indicated]
        return cls(basis, np.append(columns, basis.covariates), straight)

    def is_like(self, other: "Design") -> bool:
        return np.array_equal(self.columns, other.columns) and np.array_equal(
            self.forms, other.forms
        )

    def gather(self, coefficients: Coefficients) -> Floats:
        """Stack coefficients in term coordinates. Those that are not given are 0."""
        out = np.zeros((self.size, coefficients[INTERCEPT].shape[1]))
        out[:1] = coefficients[INTERCEPT]
        for column, own in coefficients.items():
            at = int(np.searchsorted(self.columns, column))
            if at < len(self.columns) and self.columns[at] == column:
                width = min(len(own), self.forms[at, -1])
                out[self.starts[at] :][:width] = own[:width]
        return out

    def scatter(self, stacked: Floats) -> Coefficients:
        """Undo `gather`, and leave out the columns whose coefficients are all 0."""
        first, *others = np.split(stacked, self.starts[:-1])
        pairs = zip(self.columns.tolist(), others, strict=True)
        return {INTERCEPT: first, **{column: own for column, own in pairs if own.any()}}

    def _slot_count(self, at: int) -> int:
        if at in self.slots:
            return int(self.slots[at].max()) + 1
        return len(self.knots[at]) + 2 if at in self.knots else 2

    def _ends(self, at: int) -> list[int]:
        if at in self.slots:
            return [int(self.slots[at].max())]
        plain = [1, 2] if self.indicated[at] else [1]
        curves = smoothest_first(len(self.knots[at]))[1] if at in self.knots else ()
        return [*plain, *(plain[-1] + end for end in curves)]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    def line_of(self, at: int) -> int:
        """Return the raw coordinate of a number's line."""
        return 1 + int(np.searchsorted(self.lined, at))

    def slots_of(self, at: int) -> slice:
        """Return the raw coordinates of a column's piece."""
        piece = self.pieced.index(at)
        return slice(*(self.lines + self.offsets[piece : piece + 2]).tolist())

    def of_slots(self, at: int) -> Floats:
        """Return the value in each slot of each of a column's coordinates, apart from its line."""
        if at in self.slots:
            return np.eye(self._slot_count(at))[:, 1:]
        if at not in self.knots:
            return np.array([[0.0], [1.0]])
        curves, gap = smoothest_first(len(self.knots[at]))[0], int(self.indicated[at])
        values = np.zeros((len(curves) + 2, gap + curves.shape[1]))
        values[:-2, gap:], values[-2, :gap] = curves, 1
        if not gap:  # A gap then counts as the column's mean, as it does in the line.
            centre = self.centre[self.line_of(at) - 1]
            values[-2] = [np.interp(centre, self.knots[at], curve) for curve in curves.T]
        return values

    @cached_property
    def _searched(self) -> dict[int, tuple[Floats, np.ndarray]]:
        return {at: (knots.copy(), kernels.guesses(knots)) for at, knots in self.knots.items()}

    @cached_property
    def _to_raw(self) -> Any:
        from scipy.sparse import coo_array

        down, over = [np.arange(self.lines)], [np.append(0, self.starts[self.lined])]
        entries = [np.ones(self.lines)]
        for piece, at in enumerate(self.pieced):
            values = self.of_slots(at)
            i, j = np.nonzero(values)
            down.append(self.lines + self.offsets[piece] + i)
            over.append(self.starts[at + 1] - values.shape[1] + j)
            entries.append(values[i, j])
        places = np.concatenate(down), np.concatenate(over)
        return coo_array((np.concatenate(entries), places), (self.raw_size, self.size)).tocsr()

    def to_raw(self, coefficients: Floats) -> Floats:
        """Turn coefficients, with a row for each term coordinate, into raw coordinates."""
        return self._to_raw @ coefficients if self.pieced else coefficients

    def to_terms(self, sums: Floats) -> Floats:
        """Turn sums, with a row for each raw coordinate, into term coordinates."""
        return self._to_raw.T @ sums if self.pieced else sums

    def own_block(self, at: int, own: Floats) -> Floats:
        """Return a pieced column's products with itself, from `Coded.own`."""
        slots, values = own[self.slots_of(at)], self.of_slots(at)
        if at in self.slots:
            return np.diag(slots[1:, 0])
        among = np.diag(slots[:, 0]) + np.diag(slots[:-1, 1], 1) + np.diag(slots[:-1, 1], -1)
        block = np.empty((1 + values.shape[1],) * 2)
        block[0, 0], block[1:, 1:] = own[self.line_of(at), 0], values.T @ among @ values
        block[0, 1:] = block[1:, 0] = slots[:, 2] @ values
        return block

    def code(self, values: np.ndarray) -> "Coded":
        """Code a block of rows, which has these columns with NaN in their gaps."""
        order: Any = (
            "C" if values.flags.c_contiguous or values.strides[0] > values.strides[1] else "F"
        )
        lines = np.empty((len(values), self.lines), order=order)
        lines[:, 0] = 1
        np.subtract(values[:, as_slice(self.lined)], self.centre, out=lines[:, 1:])
        lines[:, 1:] *= self.unit
        if self.has_gaps:
            np.copyto(lines, 0.0, where=np.isnan(lines))
        slots = np.empty((len(self.pieced), len(values)), np.uint32)
        fractions = np.empty(slots.shape)
        for piece, at in enumerate(self.pieced):
            column = np.require(values[:, at], np.float64, ["C", "W", "A"])
            if at in self.knots:
                kernels.locate(column, *self._searched[at], slots[piece], fractions[piece])
            elif at in self.slots:
                kernels.look_up(column, self.slots[at].copy(), slots[piece])
            else:
                slots[piece] = np.isnan(column)
        return Coded(self, lines, (slots, fractions, self.offsets.copy(), self.curved.copy()))


def _special(basis: Basis, columns: Index) -> list[tuple[int, int]]:
    at = np.flatnonzero(np.isin(columns, [*basis.slots, *basis.knots]))
    return list(zip(at.tolist(), columns[at].tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class Coded:
    """A block of rows in raw coordinates."""

    design: Design
    lines: Floats
    pieces: Pieces

    def dot(self, coefficients: Floats) -> Floats:
        """Multiply the rows by coefficients that have a row for each raw coordinate."""
        split = self.design.lines
        out = np.ascontiguousarray(self.lines @ coefficients[:split])
        if self.design.pieced:
            kernels.add_pieces(self.pieces, coefficients[split:].copy(), out)
        return out

    def add_own(self, weights: Floats, out: Floats) -> None:
        """Add, for each line of weights, three numbers a coordinate that give the own blocks."""
        design = self.design
        out[:, : design.lines, 0] += weights @ np.square(self.lines)
        if design.pieced:
            own, lines = design.own_lines.copy(), np.ascontiguousarray(self.lines.T)
            for line, into in zip(weights, out, strict=True):
                kernels.pieces_by_own(self.pieces, lines, own, line, into[design.lines :])
