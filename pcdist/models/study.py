"""One read of the data, and many selections from it: on all rows, and on unions of parts."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.execution.executor import Executor, OutOfTime
from pcdist.moments.moments import Moments
from pcdist.moments.sums import NONE, Sums, merge
from pcdist.passes.rows import Parts
from pcdist.passes.supply import Supply
from pcdist.results.selection import Selection
from pcdist.search.options import SearchOptions
from pcdist.selection.call import Call
from pcdist.selection.responses import choose, read
from pcdist.selection.run import Selector
from pcdist.selection.screen import Screen, track_for_all
from pcdist.sources.base.dataset import Dataset
from pcdist.support.arrays import Floats, Index
from pcdist.terms.predictor import Predictor

Subset = Sequence[int]  # The numbers of the parts whose rows it holds.


@dataclass(frozen=True, eq=False)
class Pick:
    """What one selection kept: the columns, and the smallest statistic seen of each."""

    columns: Index
    statistics: Floats
    predictor: Predictor | None = None  # The fit of a selection of terms.

    @classmethod
    def of(cls, selection: Selection) -> "Pick":
        predictor = selection.predictor if selection.has_terms else None
        return cls(selection.kept, selection.bracket()[1][selection.kept], predictor)


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise PcdistError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


@contextmanager
def open_study(
    call: Call, parts: Parts | None = None, rowless: str = "", confirms: bool = False
) -> Iterator["Study"]:
    """Read the data. `rowless` is the error where `parts` are wanted and there are no rows.

    Only a caller that `confirms` its selection may be given --holdout.
    """
    if call.search.holdout and not confirms:
        raise PcdistError(
            "--holdout confirms one selection, and this command compares many. Leave it out, or "
            "use it with `select` or `fit`."
        )
    with call.open(parts) as (supply, executor):
        if len(supply.responses) > 1:
            raise PcdistError(
                f"This takes one response, and was given {listing(supply.responses)}. "
                "Name one with --response."
            )
        if parts is not None:
            if supply.data is None:
                raise PcdistError(rowless)
            _require_room(supply.data, parts, executor)
        read(supply, call)
        yield Study(supply, executor, call)


def _require_room(data: Dataset, parts: Parts, executor: Executor) -> None:
    """Refuse to start if the moments of all the parts would exceed the memory limit.

    A part has five numbers for each column, and its co-moments with the side. At the end of the
    pass they are held three times and more: as strips, joined, and in the merges under way.
    """
    p = len(data.names)
    what = f"Keeping the moments of {p:,} columns for {parts.count} parts of the rows"
    executor.budget.require(what, 3.5 * 8 * p * (5 + data.side.shape[1]) * parts.count)


class Study:
    """The moments of each part of the rows. It reads cross-products as selections need them."""

    def __init__(self, supply: Supply, executor: Executor, call: Call) -> None:
        self.supply, self.executor, self.reading = supply, executor, call.reading
        each = supply.moments()
        self._marginal = [moments.sums.tracking(NONE) for moments in each]
        self.whole = replace(each[0], sums=reduce(merge, self._marginal))  # It tracks no column.
        if self.whole.population:
            raise PcdistError(
                "A population covariance has no sampling error to weigh. "
                "Pass the number of rows as n= to Moments.from_covariance."
            )
        self.choice = choose(supply, Screen(self.whole), call)
        self.search = self.choice.starting(call.search, 0)[1]
        self.selector: Selector | None = None  # That of all the rows.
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
        """Return the selection on all rows for each of `grid`, and the picks of each subset.

        The options differ only in one level, which rises. Messages call a subset a `noun`. Without
        `statistics`, those of the picks are left rough. At the time limit, `stopped` is set and the
        lists are cut short: only the last selection can be unfinished, and no pick is.
        """
        widest = grid[-1]
        screened = Screen(self.whole).survivors(widest)
        survivors = [self._screen(subset, widest, noun) for subset in subsets]
        everything = np.unique(np.concatenate([screened, *survivors]))
        if subsets and self.choice.plain:
            track_for_all(self.supply, everything, widest, self.whole.sums.n)
        elif self.supply.can_track(len(everything)):
            self.supply.track(everything)
        selections: list[Selection] = []
        picks: list[list[Pick]] = []
        try:
            self._select(None, screened, grid, selections)
            rough = [replace(each.options, statistics=statistics) for each in selections]
            for group, columns in self._passes(survivors):
                if columns is not None:
                    self.supply.track(columns)
                for i in group:
                    self.executor.progress.status(f"Selecting in {noun} {i + 1} of {len(subsets)}")
                    try:
                        own = self._select(subsets[i], survivors[i], rough, [])
                    except PcdistError as error:
                        raise _too_few(
                            noun, int(self.sizes[list(subsets[i])].sum()), error
                        ) from None
                    picks.append([Pick.of(selection) for selection in own])
        except OutOfTime:
            if not selections:
                raise
            self.stopped = "time_limit"
        if self.stopped or not self.choice.plain:  # What remains is quick, and should not be lost.
            self.executor.deadline = math.inf
        return selections, picks

    def moments(self, columns: Index, subset: Subset | None = None) -> Moments:
        """Return the moments of `columns` with their cross-products, in a subset or in all rows."""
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
            raise _too_few(noun, sums.n, error) from None

    def _passes(self, survivors: list[Index]) -> Iterator[tuple[list[int], Index | None]]:
        """Yield runs of subsets, each with the columns to track for it in one pass.

        A subset whose survivors alone exceed the memory limit comes by itself, with None.
        """
        group: list[int] = []
        wanted = NONE
        for i, columns in enumerate(survivors):
            more = np.union1d(wanted, columns)
            if group and not self.supply.can_track(len(more)):
                yield group, wanted
                group, more = [], columns
            if self.supply.can_track(len(more)):
                group, wanted = [*group, i], more
            else:
                yield [i], None
                wanted = NONE
        if group:
            yield group, wanted

    def _of(self, subset: Subset, sums: Sums) -> Moments:
        return replace(self.whole, sums=sums, absorbed=self.supply.absorbed(subset))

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
            moments, choice = replace(self.whole, sums=reduce(merge, parts)), self.choice
        else:  # What --auto chose on all rows holds in every subset.
            moments = self._of(subset, _rows_of(parts))
            choice = replace(self.choice, given={*self.choice.given, "robust"})
        selector = Selector.of(
            supply, Screen(moments), self.executor, choice, self.reading, 0, subset
        )
        self.selector = self.selector or selector
        for options in grid:
            into.append(selector.select(options))
            if subset is None and len(grid) == 1:
                into[-1] = selector.confirmed(into[-1], supply)
            if into[-1].stopped == "time_limit":
                raise OutOfTime
        return into


def _too_few(noun: str, rows: int, error: PcdistError) -> PcdistError:
    return PcdistError(
        f"The data has too few rows, or too few that differ, to select in each {noun}. "
        f"In one of {counted(rows, 'row')}: {error}"
    )


def _rows_of(parts: list[Sums]) -> Sums:
    """Merge parts, less the count of dropped rows, which belongs to the whole data."""
    return replace(reduce(merge, parts), unanswered=0, incomplete=0)
