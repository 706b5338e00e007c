"""The sums of a store with terms: products of labels, gaps, lines and curves, and how they merge.

Nothing here depends on a choice that later rows could change. Every label has an indicator, and a
gap is not filled. Pooling rare levels, choosing a reference and filling gaps with the mean are
linear maps of these sums, so a selection applies them to the total.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.saved.summary.sums import Summary
from pcdist.support.arrays import Floats, Index
from pcdist.terms.calendar import DAY, YEAR
from pcdist.terms.held import HeldRows, Totals, merged
from pcdist.terms.term import MOST_DENSE_LEVELS

GAP, FIRST = 0, 1  # A column's coordinates: its gap indicator, and then its line or its labels.
BESIDE = 3  # The rows of a working matrix after its coordinates: see `TermSums`.
# The knots of each reading of a date.
CYCLES = {"hour": np.arange(25.0), "weekday": np.arange(7.0), "season": np.linspace(0, YEAR, 37)}
_TREND_PIECES = 64
_BEYOND = 2.0 ** np.arange(-3, 9)  # Further knots lie so many ranges outside the first batch's.


def key_of(label: str) -> float:
    """Return the whole number that stands for a label in a batch.

    It depends on the label alone, so the ledger knows a row again whatever labels came with it.
    """
    digest = hashlib.sha256(label.encode(errors="surrogatepass")).digest()
    return float(int.from_bytes(digest[:6], "big"))


@dataclass(frozen=True)
class TermColumn:
    """What some rows hold in one column, which fixes the meaning of its coordinates.

    A number's line is (x - centre) / (high - low), and 0 in a gap. A hat function for each mark
    follows it. A column with no value so far counts as a number, and may yet turn out to be labels.
    """

    present: int  # The rows in use that have a value.
    missing: int  # The rows with a response that have none, whether or not they are in use.
    labels: dict[str, int] | None = None  # How many rows in use have each label.
    low: float = 0.0
    high: float = 0.0
    centre: float = 0.0
    knots: Sequence[float] = ()  # Those of the store's first batch.
    beyond: int = 0  # The values that lie outside those.
    ends: bool = False  # Whether its curve goes on to its least and its greatest value.
    date: bool = False
    whole: bool = False  # Whether it holds whole numbers, which may be codes.
    values: Sequence[float] = ()  # Those numbers, or a response's classes, while they are few.

    @cached_property
    def curve(self) -> Floats:
        """The knots of its curve or trend. Between its ends they lie on a grid.

        The grid of more rows has no knot within these rows' range that theirs lacks. So a curve of
        the pooled rows is also a curve of each batch, and the sums pool exactly.
        """
        grid = np.array(self.knots, np.float64)
        if self.date:
            step = DAY * 2 ** np.ceil(np.log2(max(self.high - self.low, 1) / DAY / _TREND_PIECES))
            grid = step * np.arange(self.low // step, self.high // step + 1)
        elif self.ends:
            grid = np.r_[grid[0] - np.ptp(grid) * _BEYOND, grid, grid[-1] + np.ptp(grid) * _BEYOND]
        else:
            return grid
        return np.unique(np.r_[self.low, grid, self.high].clip(self.low, self.high))

    @cached_property
    def marks(self) -> dict[str, Floats]:
        """By reading, the values at which each of its indicators or hat functions is 1."""
        own = self.values if self.labels is None else [*map(key_of, self.labels)]
        return {"": np.array(own) if own else self.curve} | (CYCLES if self.date else {})

    @cached_property
    def places(self) -> dict[str, Index]:
        """By reading, the numbers of those coordinates within the column."""
        ends = np.cumsum([FIRST + (self.labels is None), *map(len, self.marks.values())])
        return dict(zip(self.marks, map(np.arange, ends, ends[1:]), strict=True))

    @property
    def size(self) -> int:
        return FIRST + (self.labels is None) + sum(map(len, self.marks.values()))

    @property
    def unit(self) -> float:
        return 1 / (self.high - self.low) if self.high > self.low else 0.0

    def joined(
        self, other: "TermColumn", name: str, weights: tuple[float, float] = (1, 1)
    ) -> "TermColumn":
        """Describe the rows of both. `weights` are those of the values of each."""
        counts = self.present + other.present, self.missing + other.missing
        if self.labels is not None or other.labels is not None:
            ours, theirs = self.labels or {}, other.labels or {}
            labels = {k: ours.get(k, 0) + theirs.get(k, 0) for k in {**ours, **theirs}}
            if any(each.labels is None and each.present for each in (self, other)):
                raise PcdistError(
                    f"Column '{name}' holds numbers in some batches, and labels "
                    f"({listing(list(labels), 4)}) in others. Correct it, declare codes for a gap "
                    f"with --na, or make the store again with --categorical '{name}'."
                )
            return TermColumn(*counts, labels)
        if not (self.present and other.present):
            return replace(self if self.present else other, missing=counts[1])
        if self.date != other.date:
            raise PcdistError(
                f"Column '{name}' holds dates in some batches, and numbers in others. Give it one "
                "type."
            )
        values = sorted({*self.values, *other.values}) if self.values and other.values else []
        return replace(
            self,
            present=counts[0],
            missing=counts[1],
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            centre=self.centre + (other.centre - self.centre) * weights[1] / (sum(weights) or 1),
            beyond=self.beyond + other.beyond,
            whole=self.whole and other.whole,
            values=values * (len(values) < MOST_DENSE_LEVELS),
        )

    def into(self, target: "TermColumn") -> list[tuple[int, int, float]]:
        """Write the coordinates of `target` in terms of these ones, and of the intercept as -1.

        Each entry has one of these, one of the target's, and a coefficient. A hat function of the
        target is the sum of these ones, each times the target's value at its mark.
        """
        entries = [(GAP, GAP, 1.0)]
        if self.labels is not None:
            place = {label: FIRST + k for k, label in enumerate(target.labels or ())}
            entries += [(FIRST + k, place[label], 1.0) for k, label in enumerate(self.labels)]
        elif self.present:
            shift = (self.centre - target.centre) * target.unit
            entries += [(FIRST, FIRST, (self.high - self.low) * target.unit)]
            entries += [(-1, FIRST, shift), (GAP, FIRST, -shift)]
            for reading in (each for each in self.marks if len(target.marks.get(each, ()))):
                at = np.interp(self.marks[reading], target.marks[reading], target.places[reading])
                entries += zip(self.places[reading], at.astype(int), 1 - at % 1, strict=True)
                entries += zip(self.places[reading], np.ceil(at).astype(int), at % 1, strict=True)
        return entries


def starts_of(columns: Mapping[str, TermColumn]) -> dict[str, int]:
    """Find each column's first coordinate. The intercept comes before them all."""
    starts = np.cumsum([1, *(column.size for column in columns.values())]).tolist()
    return dict(zip(columns, starts, strict=False))


def size_of(columns: Mapping[str, TermColumn]) -> int:
    return 1 + sum(column.size for column in columns.values())


def for_each_predictor(change: Any, count: int) -> Any:
    """Widen a linear map of the coordinates to one of a working matrix with so many predictors."""
    from scipy.sparse import block_diag, eye_array, kron

    return block_diag([kron(change, eye_array(count)), eye_array(BESIDE)], "csr")


@dataclass(frozen=True, eq=False)
class TermSums:
    """The weighted products of all coordinates, over the rows that one response uses.

    For a family, `arrays` can also have "working" and "rows". The first is the matrix

        X'WX    X'We    X'r         0
        e'WX    e'We    e'r         0
        r'X     r'e     deviance    0
        0       0       0           Pearson's statistic

    where each row has the weights W and the residuals r of the linear predictors e at which it was
    summed. The second has the rows that wait to be summed so: their columns, and last their weight.
    """

    n: int
    unanswered: int
    incomplete: int
    columns: dict[str, TermColumn]  # The candidates, the response and the covariates.
    arrays: Totals
    held: HeldRows | None = field(default=None, repr=False)  # The rows of a batch that is open.

    @property
    def products(self) -> Floats:
        return self.arrays["products"]

    @cached_property
    def starts(self) -> dict[str, int]:
        return starts_of(self.columns)

    @property
    def waiting(self) -> int:
        return len(self.arrays.get("rows", ()))

    def __add__(self, other: "TermSums") -> "TermSums":
        """Pool the rows of both. Columns and labels are matched by name."""
        columns = {
            name: own.joined(
                other.columns[name], name, (self._weight_of(name), other._weight_of(name))
            )
            for name, own in self.columns.items()
        }
        arrays = merged(self.rewritten(columns).arrays, other.rewritten(columns).arrays)
        dropped = self.unanswered + other.unanswered, self.incomplete + other.incomplete
        return TermSums(self.n + other.n, *dropped, columns, arrays)

    def _weight_of(self, name: str) -> float:
        """Return the weight of the rows in which a column has a value."""
        return max(float(self.products[0, 0] - self.products[0, self.starts[name] + GAP]), 0)

    def masses(self, name: str, reading: str = "") -> Floats:
        """Return the weight at each of a column's marks, scaled so that all rows have n."""
        at = self.starts[name] + self.columns[name].places[reading]
        return self.products[0, at] * self.n / (self.products[0, 0] or 1)

    def change(self, columns: Mapping[str, TermColumn]) -> Any:
        """Return the sparse matrix that takes these coordinates to those of `columns`.

        A label that is new here gets 0. A column that is new has a gap in every row.
        """
        from scipy.sparse import csr_array

        ours, theirs = self.starts, starts_of(columns)
        entries = [(0, 0, 1.0), *((theirs[name] + GAP, 0, 1.0) for name in theirs.keys() - ours)]
        for name, start in ours.items():
            entries += [
                (theirs[name] + new, 0 if old < 0 else start + old, value)
                for old, new, value in self.columns[name].into(columns[name])
            ]
        first, cells = size_of(columns), range(size_of(self.columns), len(self.products))
        entries += [(first + k, cell, 1.0) for k, cell in enumerate(cells)]  # Those of pairs.
        down, over, values = zip(*entries, strict=True)
        return csr_array((values, (down, over)), (first + len(cells), len(self.products)))

    def rewritten(self, columns: dict[str, TermColumn]) -> "TermSums":
        """Return these sums in the coordinates of `columns`."""
        change = self.change(columns)
        arrays = {"products": change @ (change @ self.products).T}
        if (working := self.arrays.get("working")) is not None:
            change = for_each_predictor(change, (len(working) - BESIDE) // len(self.products))
            arrays["working"] = change @ (change @ working).T
        if self.waiting:
            lines = dict(zip([*self.columns, None], self.arrays["rows"].T, strict=True))
            gaps = np.full(self.waiting, np.nan)
            arrays["rows"] = np.column_stack([lines.get(name, gaps) for name in (*columns, None)])
        return replace(self, columns=columns, arrays=arrays)


@dataclass(frozen=True, eq=False)
class TermSummary(Summary):
    """A summary that has `TermSums` for each response in place of tallies, or none for no rows.

    It always has the products of all columns, and it knows them by name and not by position.
    """

    candidates: int = 0

    @property
    def p(self) -> int:
        return self.candidates

    @property
    def n(self) -> int:
        return max((each.n for each in self.terms), default=0)

    @property
    def tracked(self) -> Index:
        return np.arange(self.p)

    def ranges(self, names: Sequence[str]) -> Floats:
        sums = self.terms[0]
        rows, own = max(sums.n + sums.incomplete, 1), map(sums.columns.__getitem__, names)
        return np.array([(each.missing / rows, each.low, each.high) for each in own]).T

    def with_gaps(self, names: Sequence[str]) -> "TermSummary":
        terms = tuple(
            sums.rewritten(dict.fromkeys(names, TermColumn(0, sums.n)) | sums.columns)
            for sums in self.terms
        )
        return replace(self, candidates=self.p + len(names), terms=terms)

    def reordered(self, order: Index | None) -> "TermSummary":
        return self

    def __add__(self, other: Summary) -> Summary:
        if not (self.terms and other.terms):
            return self if self.terms else other
        return replace(
            self, terms=tuple(a + b for a, b in zip(self.terms, other.terms, strict=True))
        )
