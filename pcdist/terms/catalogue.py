"""`Catalogue`: a run's candidates and covariates, and the pass that describes their columns."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from pcdist.moments.sums import Sums
from pcdist.sources.base import limits
from pcdist.sources.base.source import edges, spans
from pcdist.support.arrays import Floats, Index
from pcdist.terms import kernels
from pcdist.terms.candidates.column import Column, Forms
from pcdist.terms.candidates.dates import of_date
from pcdist.terms.candidates.labels import of_labels
from pcdist.terms.candidates.numbers import of_number
from pcdist.terms.families.base import Family
from pcdist.terms.held import HeldRows, RowBlock, Totals, each_block, in_sample, tally
from pcdist.terms.term import Candidate, Margin

_SAMPLE_ROWS, _SAMPLE_CELLS = (2_000, 50_000), 2**22
_REPEATS = 5  # Whole numbers may be codes if most rows share theirs among so many.


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Makes each column's candidate when it is first asked for.

    Columns are numbered as in `sums`. Those that are not `described` have only their line.
    """

    sums: Sums
    covariates: int  # How many follow the response. Its companions come after them.
    forms: Forms = field(default_factory=Forms)
    described: Mapping[int, Column] = field(default_factory=dict)
    _made: dict[int, Candidate] = field(default_factory=dict)

    def column(self, number: int) -> Column:
        return self.described.get(number) or Column.of(self.sums, number)

    def __getitem__(self, number: int) -> Candidate:
        if number not in self._made:
            column = self.column(number)
            kind = of_date if column.date else of_labels if column.is_factor else of_number
            self._made[number] = kind(column, self.forms)
        return self._made[number]

    @property
    def fixed(self) -> list[Candidate]:
        """The covariates."""
        return [self[self.sums.p + 1 + k] for k in range(self.covariates)]

    def _together(self, first: int, second: int) -> tuple[Floats, Floats]:
        """Return the values of two columns in the sampled rows that have both."""
        ours, theirs = self.column(first), self.column(second)
        if (
            ours.present is None
            or theirs.present is None
            or len(ours.present) != len(theirs.present)
        ):
            return ours.sample[:0], theirs.sample[:0]
        return ours.sample[theirs.present[ours.present]], theirs.sample[
            ours.present[theirs.present]
        ]

    def cross_table(self, first: Margin, second: Margin) -> np.ndarray:
        """Count the sampled rows that lie nearest to each slot of one margin and of another."""
        values, size = self._together(first.axis.column, second.axis.column), second.axis.size
        down, over = (
            m.axis.positions(x) + 0.5 for m, x in zip((first, second), values, strict=True)
        )
        cells = down.astype(np.intp) * size + over.astype(np.intp)
        return np.bincount(cells, minlength=first.axis.size * size).reshape(-1, size) * 1.0

    def closeness(self, number: int, margin: Margin) -> float:
        """Return the root of the share of a column's variance that a margin explains."""
        x, y = self._together(margin.axis.column, number)
        if len(y) < 50 or y.min() == y.max():
            return 0.0
        bins, y = (margin.axis.positions(x) + 0.5).astype(np.intp), (y - y.mean()) / np.ptp(y)
        between = np.bincount(bins, y) ** 2 @ (1 / np.maximum(np.bincount(bins), 1))
        return float(max(between / (y @ y) - margin.axis.size / len(y), 0) ** 0.5)

    def are_copies(self, first: int, second: int) -> bool:
        """Say whether two numbers are copies, by their correlations with the side."""
        sums = self.sums
        ours, theirs = (np.abs(sums.cross[j]) / np.sqrt(sums.squares[j]) for j in (first, second))
        return bool(np.allclose(ours, theirs, 1e-9, 0))

    @cached_property
    def usable(self) -> Index:
        """The candidates that vary."""
        p = self.sums.p
        varies = self.sums.high[:p] > self.sums.low[:p]
        for number in (j for j in self.described if j < p):
            varies[number] = bool(self[number].terms)
        return np.flatnonzero(varies)


def describe(
    held: HeldRows, family: Family, forms: Forms, references: Collection[str], candidates: bool
) -> Catalogue:
    """Count the levels and gaps, and sample the values, of the columns that have more than a line.

    Those are the covariates, and the `candidates` if asked.
    """
    sums, data = held.source.sums, held.source.runner.data
    names, p = [*data.names, "", *data.covariates[: data.fixed]], sums.p
    every = forms.curves or forms.indicate or (forms.pairs and p <= limits.TALL)
    special = [*range(p), *range(p + 1, len(names))] if every else []
    if not every and (data.codings or data.dates):
        special = [
            j for j, name in enumerate(names) if data.codings.get(name) or name in data.dates
        ]
    columns, special = dict[int, Column](), [j for j in special if candidates or j > p]
    for some in spans(edges(len(special), limits.TALL + data.fixed)):
        known = [
            replace(
                Column.of(sums, j),
                labels=data.codings.get(names[j], ()),
                reference=names[j] in references,
                date=next((k for k in _DATES if data.dates.get(names[j], "").startswith(k)), ""),
            )
            for j in special[some]
        ]
        columns |= {column.number: column for column in profiled(held, family, known, forms.codes)}
    return Catalogue(sums, data.fixed, forms, columns)


_DATES = ("date", "timestamp", "time")


def profiled(held: HeldRows, family: Family, known: list[Column], codes: bool) -> Iterator[Column]:
    """Add to some columns their gaps, their counts of levels, and a sample of their values."""
    numbers = [column.number for column in known]
    held.fetch(numbers, keep=held.source.sums.p <= limits.TALL)
    _, weights, values = sample(held, numbers)
    sizes = {column.number: len(column.labels) for column in known if column.is_factor}
    whole = [
        column.number
        for column, own in zip(known, values, strict=True)
        if codes and not (column.labels or column.date) and not (own % 1 > 0).any()
    ]
    totals = held.sum("Counting levels", partial(_count, family, numbers, sizes, whole))
    for column, own, gaps in zip(known, values, totals["gaps"].tolist(), strict=True):
        there, counts, distinct = (
            ~np.isnan(own),
            totals.get(f"levels {column.number}", column.counts),
            None,
        )
        tallied = totals.get(f"tally {column.number}", own[:0])
        if len(tallied) > 2 and tallied[:, 1] @ np.where(tallied[:, 1] < _REPEATS, -1, 1) > 0:
            counts, distinct = np.vstack([tallied[:, 1:], [0, 0]]), tallied[:, 0].copy()
        yield replace(
            column,
            gaps=gaps,
            counts=counts,
            distinct=distinct,
            sample=own[there],
            weights=weights[there],
            present=there,
        )


def sample(held: HeldRows, columns: Sequence[int]) -> tuple[Index, Floats, Floats]:
    """Return the numbers and weights of a bounded sample of rows, and a line for each column."""
    pick = partial(_sampled, columns, sample_share(held, len(columns)))
    rows = held.sum("Sampling rows", partial(each_block, pick), columns)["rows"]
    return rows[:, 0].astype(np.int64), rows[:, 1], np.ascontiguousarray(rows[:, 2:].T)


def sample_share(held: HeldRows, columns: int) -> float:
    return float(np.clip(_SAMPLE_CELLS // max(columns, 1), *_SAMPLE_ROWS) / held.source.sums.n)


def _sampled(columns: Sequence[int], share: float, rows: RowBlock) -> Totals:
    at = in_sample(numbers := rows.numbers("row"), share)
    return {"rows": np.vstack([numbers[at], rows.weights[at], rows.lines(columns)[:, at]]).T}


def _count(
    family: Family,
    numbers: list[int],
    sizes: Mapping[int, int],
    whole: list[int],
    blocks: Iterator[RowBlock],
) -> Totals:
    """Count each column's gaps, and the rows and expected events of each label or whole number."""
    totals = {f"levels {j}": np.zeros((count + 1, 2)) for j, count in sizes.items()}

    def count(rows: RowBlock) -> Totals:
        lines = dict(zip(numbers, values := rows.lines(numbers), strict=True))
        events = rows.weights * family.expected_events(family.outcome(rows))
        amounts, gaps = np.column_stack([np.ones(rows.height), events]), np.isnan(values)
        for j, count in sizes.items():
            codes = np.fmin(lines[j], count).astype(np.int64)
            kernels.add_by_cell(codes, amounts, totals[f"levels {j}"])
        there = {j: ~np.isnan(lines[j]) for j in whole}
        tallies = {f"tally {j}": tally(lines[j][at], amounts[at]) for j, at in there.items()}
        return tallies | {"gaps": gaps.sum(axis=1)}

    return each_block(count, blocks) | totals
