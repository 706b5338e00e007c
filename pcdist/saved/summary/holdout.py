"""How a store sets rows aside: each response is tallied twice, once on each side of the split.

With R responses, tally r holds the rows that select, and tally R + r those that are set aside.
Each is the response with gaps on the other side, so stores merge and fill them like any others.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcdist.moments.sums import NONE
from pcdist.passes.holdout import is_held_out
from pcdist.saved.summary.sums import Summary
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Source, dense
from pcdist.support.arrays import Floats, Index


class _SplitSide(Source):
    """A side with its responses twice: without the rows set aside, and then with those alone."""

    def __init__(
        self, inner: Source, responses: int, share: float, runs: Sequence[tuple[int, int]]
    ) -> None:
        self.inner, self.responses, self.share = inner, responses, share
        positions, lengths = np.array(runs, np.int64).T
        self.starts = np.cumsum(lengths) - lengths
        self.shifts = positions - self.starts
        self.row_edges = inner.row_edges
        self.column_edges = np.array([0, inner.shape[1] + responses])
        self.decode_bytes, self.portable = inner.decode_bytes, inner.portable
        self.paths = inner.paths

    def read(self, rows: slice, columns: Index) -> Floats:
        count, at = self.responses, np.arange(rows.start, rows.stop)
        wanted, order = np.unique(columns - count * (columns >= count), return_inverse=True)
        values = dense(self.inner.read(rows, wanted))[:, order].astype(np.float64, copy=False)
        positions = at + self.shifts[np.searchsorted(self.starts, at, side="right") - 1]
        other_side = is_held_out(positions, self.share)[:, None] == (columns < count)
        values[other_side & (columns < 2 * count)] = np.nan
        return values

    def fingerprint(self) -> str:
        runs = self.starts.tolist(), self.shifts.tolist()
        return f"{self.inner.fingerprint()} holdout {self.share} {runs}"


def split(data: Dataset, share: float | None, runs: Sequence[tuple[int, int]]) -> Dataset:
    """Give `data` each response twice. Each run of its rows is a position and a length."""
    if share is None:
        return data
    side = _SplitSide(data.side, len(data.responses), share, runs)
    return replace(data, side=side, responses=data.responses * 2)


def own_unanswered(summary: Summary, response: int) -> int:
    """Count the rows that lack a response, and not those that lie on the other side."""
    bare = summary.tracking(NONE)
    aside = bare.sums(response + len(summary.responses) // 2)
    return bare.sums(response).unanswered - aside.n - aside.incomplete


def pooled(summary: Summary) -> Summary:
    """Join the two sides of each response again, without cross-products."""
    bare, count = summary.tracking(NONE), len(summary.responses) // 2

    sides = [bare.tally_of(response).only((response,)) for response in bare.responses]
    joined = (sides[r] + sides[count + r] for r in range(count))
    return Summary(
        tuple(
            replace(both, sums=replace(both.sums, unanswered=own_unanswered(bare, r)))
            for r, both in enumerate(joined)
        )
    )
