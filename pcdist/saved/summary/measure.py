"""Reads rows into a `Summary`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pcdist.execution.executor import Executor
from pcdist.moments.sums import PER_COLUMN, Sums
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
    if 0 < len(columns) < p or (callable(tracked) and len(columns)):
        reader.track(columns)
        found = gathered(reader)
    return found.tracking(columns)


def marginals(data: Dataset, executor: Executor, missing: str) -> Summary:
    """Make one pass without cross-products. The result is for comparing, and cannot be merged."""
    return gathered(first_pass(data, executor, missing))


def first_pass(data: Dataset, executor: Executor, missing: str) -> Reader:
    """Read each column's own moments. Gaps that are to be indicated count as means."""
    reader = Reader(data, executor, "mean" if missing == "indicate" else missing, verify=False)
    reader.read(track_all=False)
    return reader


def gathered(reader: Reader) -> Summary:
    """Join the responses whose sums the reader shares, to keep their cross-products once."""
    groups: dict[int, dict[int, Sums]] = {}
    for response in range(len(reader.responses)):
        sums = reader.moments(response)[0].sums
        key = id(sums.inner)
        first = next(iter(groups.get(key, {}).values()), sums)
        if first.n != sums.n or not np.array_equal(first.offset[: sums.p], sums.offset[: sums.p]):
            key = id(sums)
        groups.setdefault(key, {})[response] = sums
    p = len(reader.names)
    return Summary(
        tuple(ResponseSums(tuple(g), _side_by_side([*g.values()]), p) for g in groups.values())
    )


def _side_by_side(each: list[Sums]) -> Sums:
    """Join the sums of several responses over the same rows, so that they have one side."""
    first, count, p = each[0], len(each), each[0].p
    if count == 1:
        return first
    rows = np.concatenate([np.arange(p), np.full(count, p), np.arange(p + 1, len(first.low))])
    side = np.concatenate([np.zeros(count, np.int64), np.arange(1, first.cross.shape[1])])
    fields = {name: getattr(first, name)[rows] for name in PER_COLUMN}
    cross = first.cross[np.ix_(rows, side)]
    for r, sums in enumerate(each):
        for name, values in fields.items():
            values[p + r] = getattr(sums, name)[p]
        cross[:, r] = sums.cross[rows, 0]
        cross[p + r, count:] = sums.cross[p, 1:]
    cross[p : p + count, :count] *= np.eye(count)
    return replace(first, cross=cross, **fields)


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
