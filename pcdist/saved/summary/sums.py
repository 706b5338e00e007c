"""The moments of some rows for all the responses, and how two such summaries merge."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from pcdist.moments.sums import NONE, PER_COLUMN, Sums
from pcdist.moments.turning import turned_sums
from pcdist.saved.summary import imputation
from pcdist.support.arrays import Floats, Index, Mask


@dataclass(frozen=True, eq=False)
class ResponseSums:
    """The sums of responses that are present in the same rows.

    The side is those responses and then the covariates. The co-moment of two responses is not kept.
    """

    responses: tuple[int, ...]
    sums: Sums
    p: int
    marked: Index = field(default_factory=NONE.copy)  # See `imputation`.

    @property
    def tracked(self) -> Index:
        return self.sums.tracked[self.sums.tracked < self.p]

    def tracking(self, columns: Index) -> "ResponseSums":
        wanted = imputation.with_indicators(columns, self.p, self.marked)
        if self.sums.n == 0:  # No rows have all their cross-products.
            inner = np.empty((0, len(wanted)))
            return replace(
                self, sums=replace(self.sums, tracked=wanted, inner=inner, factored=True)
            )
        return replace(self, sums=self.sums.tracking(wanted).compact())

    def only(self, responses: tuple[int, ...]) -> "ResponseSums":
        """Keep some of the responses."""
        if responses == self.responses:
            return self
        side = np.arange(len(self.responses), self.sums.cross.shape[1])
        side = np.concatenate([[self.responses.index(r) for r in responses], side])
        marked = self.marked - (self.marked >= self.p) * (len(self.responses) - len(responses))
        return ResponseSums(responses, self.sums.take(np.arange(self.sums.p), side), self.p, marked)

    def plain(self) -> Sums:
        """Return the sums without the indicators of gaps."""
        if not len(self.marked):
            return self.sums
        side = self.sums.cross.shape[1] - int((self.marked >= self.p).sum())
        return self.sums.take(np.arange(self.p), np.arange(side))

    def reordered(self, order: Index) -> "ResponseSums":
        """Move the candidate `order[j]` to column j."""
        of_x = self.marked[self.marked < self.p]
        moved = np.flatnonzero(np.isin(order, of_x))
        columns = np.concatenate([order, self.p + np.searchsorted(of_x, order[moved])])
        sums = self.sums.take(columns, np.arange(self.sums.cross.shape[1]))
        return replace(self, sums=sums, marked=np.concatenate([moved, self.marked[len(of_x) :]]))

    def with_gaps(self, count: int) -> "ResponseSums":
        """Add tracked candidates that have no value: zeros, with indicators that are all ones."""
        sums, p = self.sums, self.p
        cuts, ones = np.repeat([p, sums.p], count), np.repeat([0, 1], count)
        fills = {"low": ones, "high": ones, "missing": sums.n * (1 - ones)}
        wider = {
            k: np.insert(getattr(sums, k), cuts, fills.get(k, 0), 0) for k in (*PER_COLUMN, "cross")
        }
        at, inner = np.searchsorted(sums.tracked, cuts), sums.inner
        for axis in (1,) if sums.factored else (0, 1):
            inner = np.insert(inner, at, 0, axis)
        tracked = np.flatnonzero(np.insert(np.isin(np.arange(sums.p), sums.tracked), cuts, True))
        marked = np.union1d(self.marked + count * (self.marked >= p), p + np.arange(count))
        sums = replace(sums, tracked=tracked, inner=inner, **wider)
        return ResponseSums(self.responses, sums, p + count, marked)

    def __add__(self, other: "ResponseSums") -> "ResponseSums":
        marks = self.marked, other.marked
        sums, marked = imputation.merge_filled(self.sums, other.sums, self.p, marks)
        if sums.factored and not (useful := sums.inner.any(axis=1)).all():
            sums = replace(sums, inner=sums.inner[useful])  # A batch of one row leaves zeros.
        return replace(self, sums=sums, marked=marked)


@dataclass(frozen=True, eq=False)
class Summary:
    """The moments of all responses. Each is in one tally, and all track the same candidates."""

    tallies: tuple[ResponseSums, ...]
    terms: tuple[Any, ...] = ()  # A `TermSummary` has its `TermSums` here, and no tallies.

    @classmethod
    def empty(cls, p: int, responses: int, covariates: int) -> "Summary":
        sums = Sums.empty(p, responses + covariates, np.arange(p))
        return cls((ResponseSums(tuple(range(responses)), sums, p),))

    @property
    def p(self) -> int:
        return self.tallies[0].p

    @property
    def n(self) -> int:
        """The rows in use, for the response that has most."""
        return max(tally.sums.n for tally in self.tallies)

    @property
    def responses(self) -> range:
        return range(sum(len(tally.responses) for tally in self.tallies))

    @property
    def tracked(self) -> Index:
        return self.tallies[0].tracked

    def tracking(self, columns: Index) -> "Summary":
        """Keep the cross-products of fewer candidates. Without rows, any can be named."""
        if all(np.array_equal(columns, tally.tracked) for tally in self.tallies):
            return self
        return Summary(tuple(tally.tracking(columns) for tally in self.tallies))

    def tally_of(self, response: int) -> ResponseSums:
        return next(tally for tally in self.tallies if response in tally.responses)

    def sums(self, response: int) -> Sums:
        """Return the sums that `Moments` hold for one response."""
        return self.tally_of(response).only((response,)).plain()

    def ranges(self, names: Sequence[str]) -> Floats:
        """Return each candidate's share of gaps, least value and greatest value, as three rows."""
        sums = self.tracking(NONE).sums(0)
        return np.stack([sums.missing / max(sums.n + sums.incomplete, 1), sums.low, sums.high])[
            :, : self.p
        ]

    def with_gaps(self, names: Sequence[str]) -> "Summary":
        """Add candidates that have no value in these rows."""
        return Summary(tuple(tally.with_gaps(len(names)) for tally in self.tallies))

    def reordered(self, order: Index | None) -> "Summary":
        if order is None:
            return self
        return Summary(tuple(tally.reordered(order) for tally in self.tallies))

    def turned(self, x: Mask, responses: Mask, covariates: Mask, ploidy: int) -> "Summary":
        """Count the other allele in the marked columns. The indicators of their gaps stay."""
        tallies = []
        for tally in self.tallies:
            sums, side = tally.sums, np.append(responses[list(tally.responses)], covariates)
            marked = np.zeros(len(sums.low), bool)
            marked[: len(x)], marked[sums.p : sums.p + len(side)] = x, side
            tallies.append(replace(tally, sums=turned_sums(sums, marked, ploidy)))
        return Summary(tuple(tallies))

    def __add__(self, other: "Summary") -> "Summary":
        """Pool the rows of both. Responses share a tally if they do so in both."""
        filled = [summary.tracked for summary in (self, other) if summary.n] or [self.tracked]
        tracked = reduce(np.intersect1d, filled)
        tallies = []
        for a in self.tracking(tracked).tallies:
            for b in other.tracking(tracked).tallies:
                if shared := tuple(r for r in a.responses if r in b.responses):
                    tallies.append(a.only(shared) + b.only(shared))
        return Summary(tuple(tallies))
