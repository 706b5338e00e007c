"""One read of the data, and many selections from it: on all rows, and on unions of parts."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from numbers import Integral
from typing import Any, cast

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.execution.executor import Executor, OutOfTime
from pcdist.moments.inflation import Sampler
from pcdist.moments.moments import Moments
from pcdist.moments.reader import Reader
from pcdist.moments.rows import Parts
from pcdist.moments.sums import NONE, Sums, merge
from pcdist.moments.supply import Supply
from pcdist.results.selection import Selection
from pcdist.search.options import SearchOptions
from pcdist.selection.call import Call
from pcdist.selection.run import Selector
from pcdist.selection.screen import Screen, track_for_all
from pcdist.support.arrays import Floats, Index

Subset = Sequence[int]  # The numbers of the parts whose rows it holds.


@dataclass(frozen=True, eq=False)
class Pick:
    """What one selection kept: the columns, and the smallest statistic seen of each."""

    columns: Index
    statistics: Floats

    @classmethod
    def of(cls, selection: Selection) -> "Pick":
        return cls(selection.kept, selection.bracket()[1][selection.kept])


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise PcdistError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


@contextmanager
def open_study(call: Call, parts: Parts | None = None, rowless: str = "") -> Iterator["Study"]:
    """Read the data. `rowless` is the error where `parts` are wanted and there are no rows."""
    with call.open(parts) as (supply, executor):
        if len(supply.responses) > 1:
            raise PcdistError(
                f"This takes one response, and was given {listing(supply.responses)}. "
                "Name one with --response."
            )
        if parts is not None:
            if not isinstance(supply, Reader):
                raise PcdistError(rowless)
            _require_room(supply, parts)
        supply.read()
        yield Study(supply, executor, parts or Parts())


def _require_room(reader: Reader, parts: Parts) -> None:
    """Each part has five numbers for each column, and its co-moments with the side.

    At the end of the pass they stand in memory as strips, joined, and in the merges under way.
    """
    budget = reader.executor.budget
    needed = 3.5 * 8 * reader.p * (5 + reader.data.side.shape[1]) * parts.count
    if needed > budget.usable:
        what = f"Keeping the moments of {reader.p:,} columns for {parts.count} parts of the rows"
        raise budget.refuse(what, needed, budget.usable)


class Study:
    """The moments of each part of the rows. It reads cross-products as selections need them."""

    def __init__(self, supply: Supply, executor: Executor, parts: Parts) -> None:
        self.supply, self.executor, self.parts = supply, executor, parts
        each = supply.moments()
        self._marginal = [moments.sums.tracking(NONE) for moments in each]
        self.whole = replace(each[0], sums=reduce(merge, self._marginal))  # It tracks no column.
        if self.whole.population:
            raise PcdistError(
                "A population covariance has no sampling error to weigh. "
                "Pass the number of rows as n= to Moments.from_covariance."
            )
        self.sizes = np.array([sums.n for sums in self._marginal])
        self.masses = np.array([sums.mass for sums in self._marginal])
        self.stopped: str | None = None

    def select(
        self,
        grid: Sequence[SearchOptions],
        subsets: Sequence[Subset] = (),
        noun: str = "",
        statistics: bool = False,
    ) -> tuple[list[Selection], list[list[Pick]]]:
        """For each of `grid`, the selection on all rows; and for each subset, its picks.

        The options differ only in alpha, which rises. A subset is a `noun`. Without `statistics`,
        those of the picks are left rough. At the time limit, `stopped` is set and the lists are
        cut short: only the last selection can be unfinished, and no pick is.
        """
        widest = grid[-1]
        screened = Screen(self.whole).survivors(widest)
        survivors = [self._screen(subset, widest, noun) for subset in subsets]
        everything = np.unique(np.concatenate([screened, *survivors]))
        if subsets:
            track_for_all(self.supply, everything, widest, self.whole.sums.n)
        elif self.supply.can_track(len(everything)):
            self.supply.track(everything)
        selections: list[Selection] = []
        picks: list[list[Pick]] = []
        rough = [replace(options, statistics=statistics) for options in grid]
        try:
            self._select(None, screened, grid, selections)
            for group, columns in self._passes(survivors):
                if columns is not None:
                    self.supply.track(columns)
                for i in group:
                    self.executor.progress.status(f"Selecting in {noun} {i + 1} of {len(subsets)}")
                    found = self._select(subsets[i], survivors[i], rough, [])
                    picks.append([Pick.of(selection) for selection in found])
        except OutOfTime:
            if not selections:
                raise
            self.stopped, self.executor.deadline = "time_limit", math.inf
        return selections, picks

    def moments(self, columns: Index, subset: Subset | None = None) -> Moments:
        """Of `columns` alone, with their cross-products: over a subset, or over all rows."""
        self.supply.track(columns)
        each, side = self.supply.moments(), np.arange(1 + len(self.whole.covariates))
        chosen = each if subset is None else [each[part] for part in subset]
        sums = _rows_of([moments.sums.take(columns, side) for moments in chosen])
        return replace(self.whole, sums=sums, names=[self.whole.names[j] for j in columns.tolist()])

    def _screen(self, subset: Subset, options: SearchOptions, noun: str) -> Index:
        sums = _rows_of([self._marginal[part] for part in subset])
        try:
            return Screen(self._of(subset, sums)).survivors(options)
        except PcdistError as error:
            raise PcdistError(
                f"The data has too few rows, or too few that differ, to select in each {noun}. "
                f"In one of {counted(sums.n, 'row')}: {error}"
            ) from None

    def _passes(self, survivors: list[Index]) -> Iterator[tuple[list[int], Index | None]]:
        """Runs of subsets whose survivors fit together, with those; None for a single misfit."""
        group: list[int] = []
        wanted = NONE
        for i, columns in enumerate(survivors):
            more = np.union1d(wanted, columns)
            if group and not self._fits(more):
                yield group, wanted
                group, more = [], columns
            if self._fits(more):
                group, wanted = [*group, i], more
            else:
                yield [i], None
                wanted = NONE
        if group:
            yield group, wanted

    def _fits(self, columns: Index) -> bool:
        return self.supply.can_track(len(columns))

    def _of(self, subset: Subset, sums: Sums) -> Moments:
        return replace(self.whole, sums=sums, absorbed=cast(Reader, self.supply).absorbed(subset))

    def _select(
        self,
        subset: Subset | None,
        survivors: Index,
        grid: Sequence[SearchOptions],
        into: list[Selection],
    ) -> list[Selection]:
        """Select on a subset or on all rows, adding each result as it is made."""
        supply, each = self.supply, [moments.sums for moments in self.supply.moments()]
        columns = survivors if each[0].tracks(survivors) else NONE
        if len(each[0].tracked) == each[0].p and (subset is None or grid[0].refine):
            columns = each[0].tracked
        parts = [each[part].tracking(columns) for part in subset or range(len(each))]
        if subset is None:
            sample = partial(Sampler(supply).inflation, 0) if isinstance(supply, Reader) else None
            moments = replace(self.whole, sums=reduce(merge, parts))
            selector = Selector(Screen(moments), self.executor, partial(supply.reader, 0), sample)
        else:
            moments, reader = self._of(subset, _rows_of(parts)), cast(Reader, supply)
            selector = Selector(
                Screen(moments), self.executor, lambda _: reader.narrowed(0, subset)
            )
        for options in grid:
            into.append(selector.select(options))
            if into[-1].stopped == "time_limit":
                raise OutOfTime
        return into


def _rows_of(parts: list[Sums]) -> Sums:
    """The count of dropped rows belongs to the whole data, and not to whichever part carries it."""
    return replace(reduce(merge, parts), unanswered=0, incomplete=0)
