"""One read of the data, and many selections from it: on all rows, and on unions of parts."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from numbers import Integral
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.execution.executor import Executor
from pcdist.moments.correlations import Correlations, Dense
from pcdist.moments.moments import Moments
from pcdist.moments.reader import Reader
from pcdist.moments.rows import Parts
from pcdist.moments.sums import NONE, Sums, merge
from pcdist.moments.supply import Supply
from pcdist.results.selection import Selection
from pcdist.search.options import SearchOptions
from pcdist.selection.call import Call
from pcdist.selection.run import Screen, select_screened
from pcdist.support.arrays import Floats, Index

Subset = Sequence[int]  # The numbers of the parts whose rows it holds.


@dataclass(frozen=True, eq=False)
class Pick:
    """What one selection kept: the columns, and the smallest statistic seen of each."""

    columns: Index
    statistics: Floats

    @classmethod
    def of(cls, selection: Selection) -> "Pick":
        kept = selection.found.active
        return cls(kept, selection.bracket()[1][kept])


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

    def select(
        self,
        grid: Sequence[SearchOptions],
        subsets: Sequence[Subset] = (),
        noun: str = "",
        statistics: bool = False,
    ) -> tuple[list[Selection], list[list[Pick]]]:
        """For each of `grid`, the selection on all rows; and for each subset, its picks.

        The options differ in alpha alone. Messages call a subset a `noun`. Without `statistics`,
        those of the picks are left rough.
        """
        widest = max(grid, key=lambda options: options.alpha)
        screened = Screen(self.whole, widest).survivors
        survivors = [self._screen(subset, widest, noun) for subset in subsets]
        everything = np.unique(np.concatenate([screened, *survivors]))
        if self.supply.can_track(len(everything)):
            self.supply.track(everything)
        selections = self._search(self.whole, grid, partial(self.supply.correlations, 0))
        picks: list[list[Pick]] = []
        grid = [replace(options, statistics=statistics) for options in grid]
        for group, columns in self._passes(survivors):
            if columns is not None:
                self.supply.track(columns)
            for i in group:
                self.executor.progress.status(f"Selecting in {noun} {i + 1} of {len(subsets)}")
                picks.append(self._pick(subsets[i], survivors[i], grid, columns is not None))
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
            return Screen(replace(self.whole, sums=sums), options).survivors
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

    def _pick(
        self, subset: Subset, columns: Index, grid: Sequence[SearchOptions], tracked: bool
    ) -> list[Pick]:
        """A column that fails order 0 plays no part later, so the others are cut out first."""
        if not len(columns):
            return [Pick(NONE, np.empty(0))] * len(grid)
        if tracked:
            found = map(Pick.of, self._search(self.moments(columns, subset), grid))
            return [Pick(columns[pick.columns], pick.statistics) for pick in found]
        assert isinstance(self.supply, Reader)
        reader = self.supply.within(subset, _rows_of([self._marginal[part] for part in subset]))
        selections = self._search(reader.moments()[0], grid, partial(reader.correlations, 0))
        return [Pick.of(selection) for selection in selections]

    def _search(
        self, moments: Moments, grid: Sequence[SearchOptions], correlate: Any = None
    ) -> list[Selection]:
        """From the largest alpha down: the survivors of order 0 are nested, and share a matrix."""
        results, shared = {}, None
        for options in sorted(grid, key=lambda options: -options.alpha):
            screen = Screen(moments, options)
            serve = correlate or screen.adjusted.correlations
            count = len(screen.survivors)
            fits = 0 < 8 * count**2 <= self.executor.budget.held // 2
            if shared is None and fits and len(grid) > 1:
                everyone, correlations = np.arange(count), serve(screen.survivors)
                if not isinstance(correlations, Dense):
                    matrix = correlations.block(everyone, everyone)
                    correlations = Dense(correlations.with_y, matrix, everyone)
                shared = partial(_view, correlations, screen.survivors)
            results[options] = select_screened(screen, self.executor, shared or serve)
        return [results[options] for options in grid]


def _view(dense: Dense, held: Index, columns: Index) -> Correlations:
    at = np.searchsorted(held, columns)
    return Dense(dense.with_y[at], dense.matrix, dense.place[at])


def _rows_of(parts: list[Sums]) -> Sums:
    """The count of dropped rows belongs to the whole data, and not to whichever part carries it."""
    return replace(reduce(merge, parts), unanswered=0, incomplete=0)
