"""The sums of a store with terms: products of labels, gaps, lines and curves, and how they merge.

Nothing here depends on a choice that later rows could change. Every label has an indicator, and a
gap is not filled. Pooling rare levels, choosing a reference and filling gaps with the mean are
linear maps of these sums, so a selection applies them to the total.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.saved.summary.sums import Summary
from pcdist.support.arrays import Floats, Index

GAP, FIRST = 0, 1  # A column's coordinates: its gap indicator, and then its line or its labels.


@dataclass(frozen=True)
class TermColumn:
    """What some rows hold in one column, which fixes the meaning of its coordinates.

    A number's line is (x - centre) / (high - low), and 0 in a gap. A hat function for each knot
    follows it. A column with no value so far counts as a number, and may yet turn out to be labels.
    """

    present: int  # The rows in use that have a value.
    missing: int  # The rows with a response that have none, whether or not they are in use.
    labels: dict[str, int] | None = None  # How many rows in use have each label.
    low: float = 0.0
    high: float = 0.0
    centre: float = 0.0
    knots: tuple[float, ...] = ()
    beyond: int = 0  # The values that lie outside the knots.

    @property
    def size(self) -> int:
        return FIRST + (1 + len(self.knots) if self.labels is None else len(self.labels))

    @property
    def unit(self) -> float:
        return 1 / (self.high - self.low) if self.high > self.low else 0.0

    def joined(self, other: "TermColumn", name: str, share: float = 0.5) -> "TermColumn":
        """Describe the rows of both. `share` of the weight of their values is the other's."""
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
        ends = min(self.low, other.low), max(self.high, other.high)
        centre = self.centre + (other.centre - self.centre) * share
        return TermColumn(*counts, None, *ends, centre, self.knots, self.beyond + other.beyond)

    def into(self, target: "TermColumn") -> list[tuple[int, int, float]]:
        """Write the coordinates of `target` in terms of these ones, and of the intercept as -1.

        Each entry has one of these, one of the target's, and a coefficient.
        """
        entries = [(GAP, GAP, 1.0)]
        if self.labels is not None:
            place = {label: FIRST + k for k, label in enumerate(target.labels or ())}
            entries += [(FIRST + k, place[label], 1.0) for k, label in enumerate(self.labels)]
        elif self.present:
            shift = (self.centre - target.centre) * target.unit
            entries += [(FIRST, FIRST, (self.high - self.low) * target.unit)]
            entries += [(-1, FIRST, shift), (GAP, FIRST, -shift)]
            entries += [(k, k, 1.0) for k in range(FIRST + 1, self.size)]
        return entries


def starts_of(columns: Mapping[str, TermColumn]) -> dict[str, int]:
    """Find each column's first coordinate. The intercept comes before them all."""
    starts = np.cumsum([1, *(column.size for column in columns.values())]).tolist()
    return dict(zip(columns, starts, strict=False))


def size_of(columns: Mapping[str, TermColumn]) -> int:
    return 1 + sum(column.size for column in columns.values())


def linear_map(entries: list[tuple[int, int, float]], down: int, over: int) -> Any:
    """Make a sparse matrix from the row, the column and the value of each entry."""
    from scipy.sparse import csr_array

    rows, columns, values = zip(*entries, strict=True)
    return csr_array((values, (rows, columns)), (down, over))


@dataclass(frozen=True, eq=False)
class TermSums:
    """The weighted products of all coordinates, over the rows that one response uses."""

    n: int
    unanswered: int
    incomplete: int
    columns: dict[str, TermColumn]  # The candidates, the response and the covariates.
    products: Floats

    def __add__(self, other: "TermSums") -> "TermSums":
        """Pool the rows of both. Columns and labels are matched by name."""
        ours, theirs = self._masses(), other._masses()
        columns = {
            name: own.joined(
                other.columns[name], name, theirs[name] / (ours[name] + theirs[name] or 1)
            )
            for name, own in self.columns.items()
        }
        products = self.rewritten(columns)
        products += other.rewritten(columns)
        dropped = self.unanswered + other.unanswered, self.incomplete + other.incomplete
        return TermSums(self.n + other.n, *dropped, columns, products)

    def with_gaps(self, added: Mapping[str, Sequence[float]]) -> "TermSums":
        """Put first some columns that have no value, each with its knots."""
        empty = {name: TermColumn(0, self.n, knots=tuple(knots)) for name, knots in added.items()}
        products = self.rewritten(columns := empty | self.columns)
        gaps = [start + GAP for start in starts_of(empty).values()]
        products[gaps] = products[0]  # The indicator of such a gap is the constant.
        products[:, gaps] = products[:, :1]
        return replace(self, columns=columns, products=products)

    def _masses(self) -> dict[str, float]:
        """Return the weight of the rows in which each column has a value."""
        sums = self.products[0]
        starts = starts_of(self.columns)
        return {name: max(float(sums[0] - sums[at + GAP]), 0) for name, at in starts.items()}

    def rewritten(self, columns: Mapping[str, TermColumn]) -> Floats:
        """Return the products in the coordinates of `columns`. A label that is new here gets 0."""
        entries, starts = [(0, 0, 1.0)], starts_of(columns)
        for name, start in starts_of(self.columns).items():
            entries += [
                (starts[name] + new, 0 if old < 0 else start + old, value)
                for old, new, value in self.columns[name].into(columns[name])
            ]
        change = linear_map(entries, size_of(columns), len(self.products))
        return change @ (change @ self.products).T


@dataclass(frozen=True, eq=False)
class TermSummary(Summary):
    """A summary that has `TermSums` for each response in place of tallies, or none for no rows.

    It always has the products of all columns, and it knows them by name and not by position.
    """

    candidates: int = 0
    terms: tuple[TermSums, ...] = ()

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

    def with_gaps(
        self, names: Sequence[str], knots: Mapping[str, Sequence[float]]
    ) -> "TermSummary":
        added = {name: knots.get(name, ()) for name in names}
        terms = tuple(sums.with_gaps(added) for sums in self.terms)
        return replace(self, candidates=self.p + len(names), terms=terms)

    def reordered(self, order: Index | None) -> "TermSummary":
        return self

    def __add__(self, other: Summary) -> "TermSummary":
        assert isinstance(other, TermSummary)
        if not (self.terms and other.terms):
            return self if self.terms else other
        return replace(
            self, terms=tuple(a + b for a, b in zip(self.terms, other.terms, strict=True))
        )
