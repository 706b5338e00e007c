"""Reads rows into a `Summary`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pcdist.execution.executor import Executor
from pcdist.moments.sums import Sums
from pcdist.passes.reader import Reader
from pcdist.saved.summary import imputation
from pcdist.saved.summary.sums import ResponseSums, Summary
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Source, Window
from pcdist.sources.wrappers.combine import Gathered
from pcdist.support.arrays import Index


def measure(
    data: Dataset, executor: Executor, missing: str, tracked: Index | Callable[[Summary], Index]
) -> Summary:
    """Read the moments of rows. `tracked` may be a function that chooses from a first pass."""
    reader, p = Reader(data, executor, missing, verify=False), data.x.shape[1]
    reader.read(track_all=not callable(tracked) and len(tracked) == p)
    found = gathered(reader)
    columns = tracked(found) if callable(tracked) else tracked
    if missing == "mean" and any(tally.sums.missing.any() for tally in found.tallies):
        tallies = [_with_indicators(data, executor, tally, columns) for tally in found.tallies]
        return Summary(tuple(tallies))
    reader.track(columns)
    return gathered(reader).tracking(columns)


def marginals(data: Dataset, executor: Executor, missing: str) -> Summary:
    """Make one pass without cross-products. The result is for comparing, and cannot be merged."""
    return gathered(first_pass(data, executor, missing))


def first_pass(data: Dataset, executor: Executor, missing: str) -> Reader:
    """Read each column's own moments. Gaps that are to be indicated count as means."""
    reader = Reader(data, executor, "mean" if missing == "indicate" else missing, verify=False)
    reader.read(track_all=False)
    return reader


def gathered(reader: Reader) -> Summary:
    """Make one tally for each set of responses whose sums the reader shares."""
    sharing: dict[Sums, list[int]] = {}
    for response in range(len(reader.responses)):
        sharing.setdefault(reader.shared(response)[0].sums, []).append(response)
    return Summary(tuple(ResponseSums(tuple(own), sums, sums.p) for sums, own in sharing.items()))


def _with_indicators(
    data: Dataset, executor: Executor, tally: ResponseSums, tracked: Index
) -> ResponseSums:
    """Read the rows again with their gaps filled and marked. `tally` has the means."""
    known, p = tally.sums, tally.p
    marked = np.flatnonzero(known.missing)
    fill, of_x = (known.low + known.offset)[marked], marked < p
    count, weighted = len(data.responses), data.weights is not None
    chosen = [*tally.responses, *range(count, count + len(data.covariates))]
    x = imputation.Filled(data.x, marked[of_x], fill[of_x])
    own = Window(data.side, columns=np.array(chosen, np.int64))
    side: list[Source] = [imputation.Filled(own, marked[~of_x] - p, fill[~of_x])]
    side += [Window(data.side, columns=np.array([data.side.shape[1] - 1]))] * weighted
    behind = [*data.names, *(data.responses[r] for r in tally.responses), *data.covariates]
    filled = replace(
        data,
        x=x,
        side=Gathered.side_by_side(side),
        names=[*data.names, *(behind[j] for j in marked[of_x])],
        # As covariates, the other responses stay in one set of sums with the first.
        responses=(behind[p],),
        covariates=(*behind[p + 1 :], *(behind[j] for j in marked[~of_x])),
    )
    columns = imputation.with_indicators(tracked, p, marked)
    # Rows with no response are still left out; no other value is missing now.
    sums = measure(filled, executor, "drop", columns).tallies[0].sums
    missing = np.zeros(len(sums.low), np.int64)
    missing[imputation.positions(sums, p, marked)[0]] = known.missing[marked]
    return ResponseSums(tally.responses, replace(sums, missing=missing), p, marked)
