"""Chooses the columns of wide data that have cross-products, and reads others from the sources."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.execution.executor import Executor
from pcdist.moments.correlations import Adjusted
from pcdist.moments.sums import NONE, Sums
from pcdist.passes.summing import agree
from pcdist.saved.format.ledger import Batch, Holding
from pcdist.saved.format.state import Columns, StoreState
from pcdist.saved.ingest.opening import open_batch, turn_of
from pcdist.saved.provenance.origin import Opened
from pcdist.saved.summary import holdout, imputation
from pcdist.saved.summary.measure import measure
from pcdist.saved.summary.sums import Summary
from pcdist.saved.summary.terms import TermSummary
from pcdist.search.fisher import cutoff_at
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Source, Window
from pcdist.sources.open.files import lake_at
from pcdist.sources.wrappers.combine import Gathered, Stacked
from pcdist.sources.wrappers.turned import turned
from pcdist.storage.location import Location
from pcdist.support.arrays import Floats, Index

_CELLS = 2**23  # Cross-products of up to 64 MiB are kept, whatever their columns' strength.
_PASSING = cutoff_at(0.05)
_GENEROUS = cutoff_at(0.2)  # Four times as many unrelated columns exceed this.
_SLACK = 1.25  # A tracked set is cut back only once it is this much larger than it need be.


def _fitting(cells: int, n: int) -> int:
    """Count the columns whose cross-products fit in `cells` numbers, as a matrix or a factor."""
    return max(math.isqrt(cells), cells // max(n, 1))


def least(track: int | None, n: int) -> int:
    """Count the columns that are tracked however weak they are."""
    return _fitting(_CELLS, n) if track is None else track


def room(executor: Executor, columns: Columns, n: int, tallies: int) -> int:
    """Count the columns whose cross-products a pass can make within the memory limit."""
    count = _fitting(executor.budget.held // (16 * tallies), n)
    return count // 2 if columns.missing == "mean" else count  # Each may need an indicator.


def strength(summary: Summary) -> Floats:
    """Return each candidate's statistic of order 0, for the response that it is closest to."""
    bare, strongest = summary.tracking(NONE), np.zeros(summary.p)
    for response in bare.responses:
        sums = bare.sums(response)
        if sums.n >= 4:
            adjusted = Adjusted(sums)
            z = np.arctanh(np.minimum(np.abs(adjusted.with_y), 1 - 1e-9))
            strongest = np.maximum(strongest, z * math.sqrt(max(sums.n - 3 - adjusted.rank, 0)))
    return strongest


def choose(summary: Summary, among: Index, track: int | None, most: int) -> Index:
    """Pick the strongest of `among`: all that nearly pass order 0, and no fewer than `least`."""
    z = strength(summary)[among]
    count = max(least(track, summary.n), int((z > _GENEROUS).sum()))
    count = len(among) if len(among) <= _SLACK * count else count
    count = min(count, max(most, track or 0))
    return np.sort(among[np.argsort(-z, kind="stable")[:count]])


def trimmed(summary: Summary, track: int | None) -> Summary:
    if isinstance(summary, TermSummary) or len(summary.tracked) <= least(track, summary.n):
        return summary
    return summary.tracking(choose(summary, summary.tracked, track, summary.p))


def settle(state: StoreState, executor: Executor, storage: Mapping[str, Any] | None) -> list[str]:
    """Track anew from the sources if an untracked column passes order 0. Return any warnings."""
    total, columns = state.total, state.columns
    if len(total.tracked) == total.p or state.parts:
        return []
    passing = np.flatnonzero(strength(total) > _PASSING)
    absent = np.setdiff1d(passing, total.tracked)
    most = room(executor, columns, total.n, len(total.tallies))
    if not len(absent) or len(passing) > most:  # With so many, each selection reads them in tiles.
        return []
    wanted = choose(total, np.arange(total.p), state.track, most)
    try:
        state.total = Sources(columns, state.live(), executor, storage).fetch(total, wanted)
    except PcdistError as error:
        return [str(out_of_reach(state.label, columns, absent, error))]
    return []


def out_of_reach(label: str, columns: Columns, absent: Index, cause: PcdistError) -> PcdistError:
    names = listing([columns.names[j] for j in absent.tolist()], 20)
    return PcdistError(
        f"{label} has no cross-products for {counted(len(absent), 'column')} that pass"
        f"{'es' * (len(absent) == 1)} order 0: {names}. They could not be read from the sources. "
        f"{cause} Restore the source, or give `pcdist update` its new path. Without it, select "
        "with a smaller --alpha, or --ignore those columns."
    )


def _files_of(holding: Holding) -> tuple[str, list[str]]:
    return holding.address or "", list(holding.files)


class Sources:
    """The rows of some batches, read again from where the ledger saw them."""

    def __init__(
        self,
        columns: Columns,
        batches: Sequence[Batch],
        executor: Executor,
        storage: Mapping[str, Any] | None,
    ) -> None:
        self.columns, self.executor, self.storage = columns, executor, storage
        self._runs = [(batch.position, batch.rows) for batch in batches]
        self._opened: dict[str, Opened] = {}
        self._ranges: list[tuple[Opened, int, int]] = []
        holdings = [own for batch in batches for own in batch.holdings or () if own.files]
        for batch in (batch for batch in batches if not batch.holdings):
            opened, start = self._find(batch)
            stop = start + batch.rows
            if self._ranges and self._ranges[-1][0] is opened and self._ranges[-1][2] == start:
                start = self._ranges.pop()[1]
            self._ranges.append((opened, start, stop))
        for _, together in groupby(sorted(holdings, key=_files_of), _files_of):
            self._add_files(next(together))
        if not self._ranges:
            raise PcdistError(f"The ledger has no path for {listing(batches, 2)}.")

    def _add_files(self, holding: Holding) -> None:
        """Add the files of a holding. `require_same` refuses them if they have other rows."""
        data: Any = holding.address
        if "" not in holding.files:
            lake = lake_at(Location.of(data, self.storage), self.executor)
            data = lake.files([name for name in holding.files if name in lake.entries], data)
        opened = self._open(data, holding.reading)
        self._ranges.append((opened, 0, opened.data.x.shape[0]))

    def _find(self, batch: Batch) -> tuple[Opened, int]:
        error = PcdistError(f"The ledger has no path for {batch}.")
        for place in reversed([place for place in batch.places if place.address]):
            try:
                opened = self._open(place.address, place.reading)
            except PcdistError as failure:
                error = failure
                continue
            if batch.span(place)[1] <= opened.data.x.shape[0]:
                return opened, place.start
            error = PcdistError(f"{place.address} has lost rows of {batch}.")
        raise error

    def _open(self, data: Any, earlier: Mapping[str, Any]) -> Opened:
        key = repr([data, earlier])
        if key not in self._opened:
            reading = {**earlier, "storage_options": self.storage}
            y = reading.pop("y", None)
            opened = open_batch(self.columns, data, y, reading, self.executor, known=True)
            rows = turned(opened.data, turn_of(self.columns, opened.data))
            self._opened[key] = replace(opened, data=rows)
        return self._opened[key]

    def dataset(self, known: Summary, wanted: Index) -> tuple[Dataset, Index]:
        """Return the rows, and the candidates in them: all, if any gap has dropped a row."""
        read = np.arange(known.p) if any(t.sums.incomplete for t in known.tallies) else wanted
        xs: list[Source] = []
        sides: list[Source] = []
        for opened, start, stop in self._ranges:
            rows, own = opened.data.rows(start, stop), opened.own(read)
            if opened.order is None and not (rows.x.sparse and len(self._ranges) > 1):
                xs.append(Window(rows.x, columns=own))
            else:
                xs.append(Gathered([rows.x], np.zeros_like(own), own))
            sides.append(rows.side)
        x, side = (parts[0] if len(parts) == 1 else Stacked(parts) for parts in (xs, sides))
        columns = self.columns
        names = [columns.names[j] for j in read.tolist()]
        sides_named = tuple(columns.responses), tuple(columns.covariates)
        data = Dataset(x, names, side, *sides_named, label=self.label, weights=columns.weights)
        return holdout.split(data, columns.holdout, self._runs), read

    @property
    def label(self) -> str:
        return listing(list(dict.fromkeys(opened.data.label for opened, _, _ in self._ranges)), 3)

    def fetch(self, known: Summary, wanted: Index) -> Summary:
        """Read the cross-products of `wanted`, and return `known` with them."""
        data, read = self.dataset(known, wanted)
        read_again = measure(
            data, self.executor, self.columns.missing, np.searchsorted(read, wanted)
        )
        bare = read_again.tracking(NONE)
        for response in known.responses:
            self.require_same(known, response, read, bare.sums(response))
        tallies = []
        for tally in known.tallies:
            sums = read_again.tally_of(tally.responses[0]).sums
            tracked = imputation.with_indicators(wanted, tally.p, tally.marked)
            sums = replace(tally.sums, tracked=tracked, inner=sums.inner, factored=sums.factored)
            tallies.append(replace(tally, sums=sums))
        return Summary(tuple(tallies))

    def require_same(self, known: Summary, response: int, read: Index, read_again: Sums) -> None:
        """Refuse rows whose moments are not, up to rounding, those that were counted."""
        held = known.tracking(NONE).sums(response)
        held = held.take(read, np.arange(held.cross.shape[1]))
        filled = self.columns.missing == "mean"
        # A mean is rounded to the size of the values before it fills a gap.
        same = agree(held, read_again, 1e-6 if filled and held.missing.any() else 1e-9)
        if not same or (filled and not np.array_equal(held.missing, read_again.missing)):
            raise PcdistError(f"The rows of {self.label} have changed since they were counted.")
