"""`Design`: some terms laid out for multiplying, and blocks of rows coded in that layout.

Rows are coded in *raw* coordinates, which are sparse: the intercept, the lines, and then the slots
of each piece, which is an axis or the product of two. Sums in those are turned into the terms' own
coordinates. With several linear predictors, each of these is repeated for each predictor.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pcdist.support.arrays import Floats, Index
from pcdist.terms import kernels
from pcdist.terms.axes import Axis, Knots, Levels, Line
from pcdist.terms.held import RowBlock
from pcdist.terms.term import INTERCEPT, Coefficients, Term


@dataclass(frozen=True, eq=False)
class RawCoefficients:
    """Coefficients in raw coordinates, and those of each sparse factor by its place."""

    raw: Floats
    levels: dict[int, Floats]


@dataclass(frozen=True, eq=False)
class Coded:
    """A block of rows in raw coordinates."""

    lines: Floats  # A line of ones, and then one for each `Line`.
    slots: np.ndarray  # With `values`, the runs of `kernels`.
    values: np.ndarray
    levels: list[Index]  # Each row's slot in each sparse factor.

    def only(self, rows: Index) -> "Coded":
        lines, slots, values = (own.take(rows, 1) for own in (self.lines, self.slots, self.values))
        return Coded(lines, slots, values, [each[rows] for each in self.levels])

    def dot(self, given: RawCoefficients) -> Floats:
        """Return the rows times some columns of coefficients."""
        count, raw = given.raw.shape[1], padded(given.raw)
        out = np.ascontiguousarray(self.lines.T @ raw[: len(self.lines)])
        if len(self.slots):
            kernels.runs_dot(self.slots, self.values, raw, out)
        for place, effects in given.levels.items():
            out[:, :count] += effects.take(self.levels[place], axis=0)
        return out[:, :count]

    def add_products(self, dense: Floats, out: Floats) -> None:
        """Add the rows' products with `padded` dense columns. `out` has the raw coordinates."""
        out[: len(self.lines)] += self.lines @ dense
        if len(self.slots):
            kernels.runs_by_dense(self.slots, self.values, dense, out)


def padded(columns: Floats) -> Floats:
    """Copy a matrix into the form that the kernels take, with columns of zeros if need be."""
    count = columns.shape[1]
    out = np.zeros((len(columns), count + -count % kernels.LANES * (count > 1)))
    out[:, :count] = columns
    return out


@dataclass(frozen=True, eq=False)
class Layout:
    """The raw coordinates of a design: all that a task needs to code its rows."""

    lines: tuple[Line, ...]
    pieces: dict[tuple[Axis, ...], int]  # The first raw coordinate of each.
    factors: tuple[Levels, ...]
    size: int  # It counts one spare coordinate at the end, to which runs only add zeros.

    @property
    def columns(self) -> set[int]:
        axes = (*self.lines, *self.factors, *(axis for piece in self.pieces for axis in piece))
        return {axis.column for axis in axes}

    def code(self, rows: RowBlock) -> Coded:
        lines = np.empty((1 + len(self.lines), rows.height))
        lines[0] = 1
        if self.lines:
            centre, unit = np.array([(line.centre, line.unit) for line in self.lines]).T.copy()
            kernels.standardise(
                rows.lines([own.column for own in self.lines]), centre, unit, lines[1:]
            )
        runs = [1 + (len(piece) > 1 and isinstance(piece[0], Knots)) for piece in self.pieces]
        slots = np.empty((sum(runs), rows.height), np.uint32)
        values, first = np.empty((*slots.shape, 2), np.float32), 0
        for (piece, offset), count in zip(self.pieces.items(), runs, strict=True):
            *outer, inner = (rows.positions(axis).astype(np.float32) for axis in piece)
            own = slots[first : first + count], values[first : first + count]
            kernels.one_run(inner, offset, own[0][0], own[1][0])
            for positions in outer:
                kernels.crossed_runs(positions, piece[1].size, *own)
            first += count
        levels = [rows.positions(axis).astype(np.int64) for axis in self.factors]
        return Coded(lines, slots, values, levels)


class Design:
    """Some terms, after the intercept. Only the dense ones have coordinates here."""

    def __init__(self, terms: Iterable[Term], predictors: int) -> None:
        terms = list(dict.fromkeys([INTERCEPT, *terms]))
        self.predictors, self.terms = predictors, [term for term in terms if not term.sparse]
        self.factors = [term for term in terms if term.sparse]
        lined = [term for term in self.terms if not term.axes]
        self._pieced = [term for term in self.terms if term.axes]
        starts = np.cumsum([0, *(term.width for term in (*lined, *self._pieced))]).tolist()
        self._starts = dict(zip((*lined, *self._pieced), starts, strict=False))
        self.width, size, pieces = starts[-1], len(lined), dict[tuple[Axis, ...], int]()
        for term in self._pieced:
            if term.axes not in pieces:
                pieces[term.axes], size = size, size + term.slots
        lines = tuple(term.line for term in lined if term.line)
        self.layout = Layout(lines, pieces, tuple(term.factor for term in self.factors), size + 1)

    def __contains__(self, term: Term) -> bool:
        return term in self._starts or term in self.factors

    def rows_of(self, term: Term) -> slice:
        return slice(self._starts[term], self._starts[term] + term.width)

    def coordinates(self, terms: Iterable[Term]) -> Index:
        """Return the places of dense terms in a vector that has every predictor's coordinates."""
        count, starts = self.predictors, self._starts
        ranges = [range(count * starts[t], count * (starts[t] + t.width)) for t in terms]
        return np.array([place for each in ranges for place in each], np.int64)

    def gather(self, coefficients: Coefficients) -> Floats:
        """Stack the dense terms' coefficients. Those that are not given are 0."""
        out = np.zeros((self.width, next(iter(coefficients.values())).shape[1]))
        for term in coefficients.keys() & self._starts.keys():
            out[self.rows_of(term)] = coefficients[term]
        return out

    def scatter(self, stacked: Floats, terms: Iterable[Term]) -> dict[Term, Floats]:
        """Undo `gather` for the dense ones among some terms."""
        stacked = stacked.reshape(self.width, -1)
        return {term: stacked[self.rows_of(term)] for term in terms if not term.sparse}

    def to_raw(self, coefficients: Coefficients) -> RawCoefficients:
        """Turn coefficients into the form that multiplies coded rows."""
        stacked, split = self.gather(coefficients), 1 + len(self.layout.lines)
        raw = np.zeros((self.layout.size, stacked.shape[1]))
        raw[:split] = stacked[:split]
        for term in self._pieced:
            raw[self.slots_of(term)] += term.in_slots(stacked[self.rows_of(term)])
        factors = enumerate(self.factors)
        return RawCoefficients(raw, {at: coefficients[t] for at, t in factors if t in coefficients})

    def to_terms(self, sums: Floats) -> Floats:
        """Turn sums, with a row for each raw coordinate, into the terms' coordinates."""
        parts = [sums[: 1 + len(self.layout.lines)]]
        for term in self._pieced:
            own = sums[self.slots_of(term)]
            parts.append(own if term.basis is None else term.basis.T @ own)
        return np.concatenate(parts)

    def slots_of(self, term: Term) -> slice:
        start = self.layout.pieces[term.axes]
        return slice(start, start + term.slots)


def interleaved(each: Sequence[Floats], pairs: list[tuple[int, int]]) -> Floats:
    """Join the products for each pair of linear predictors into one matrix, or a stack of them."""
    count, (*stack, down, over) = pairs[-1][0] + 1, each[0].shape
    if count == 1:
        return each[0]
    out = np.empty((*stack, down, count, over, count))
    for (a, b), own in zip(pairs, each, strict=True):
        out[..., a, :, b] = out[..., b, :, a] = own
    return out.reshape(*stack, down * count, over * count)
