"""Order 0 on the moments, the search on its survivors, and then refining or the check."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pcdist.errors import Interrupted, PcdistError, counted, listing
from pcdist.execution.executor import Executor, OutOfTime
from pcdist.moments.candidates import Candidates
from pcdist.moments.correlations import Adjusted
from pcdist.moments.inflation import Inflation
from pcdist.moments.moments import Moments
from pcdist.moments.reader import Reader
from pcdist.moments.supply import Supply
from pcdist.refining.check import Check, Effects, check
from pcdist.refining.pool import Pool
from pcdist.refining.refine import WHOLE, Refinement, Refiner
from pcdist.refining.robust import RobustRefiner
from pcdist.results.selection import Selection
from pcdist.search.driver import Findings, Search
from pcdist.search.fisher import Fisher, cutoff_at
from pcdist.search.options import SearchOptions
from pcdist.selection import advice, diagnose
from pcdist.support.arrays import Floats, Index

log = logging.getLogger("pcdist")
_MOST_FITTED = 300  # A larger selection that is not refined gets no joint fit.
_SLOW = 500  # Survivors. With inflated tests, their search may not end.


class Screen:
    """Order 0. It needs no cross-products, and so decides which ones to read."""

    def __init__(self, moments: Moments) -> None:
        _check_rows(moments, 0)
        self.adjusted = adjusted = Adjusted(moments.sums)
        _check_rows(moments, adjusted.rank)
        p, name = len(moments.names), moments.response
        if adjusted.constant[p]:
            within = " in each level of --within" * bool(moments.absorbed)
            raise PcdistError(
                f"The response '{name}' is constant{within}, so nothing can be associated with "
                "it. Check its values, or name another with --response."
            )
        if adjusted.determined[p]:
            raise PcdistError(
                f"The response '{name}' is an exact function of the covariates "
                f"({listing(moments.covariates)}). Take what determines it out of --adjust."
            )
        used = 3 + adjusted.rank + moments.absorbed
        self.freedom = None if moments.n is None else moments.n - used

    @cached_property
    def statistic(self) -> Floats:
        return Fisher(0.0, self.freedom).given(0, self.adjusted.with_y)

    def test(self, level: float, options: SearchOptions) -> Fisher:
        return Fisher(options.tolerance if self.freedom is None else cutoff_at(level), self.freedom)

    def survivors(self, options: SearchOptions) -> Index:
        test, with_y = self.test(options.alpha, options), self.adjusted.with_y
        # The logarithms of all columns' statistics would cost more than a small search.
        near = np.flatnonzero(np.abs(with_y) >= 0.99 * np.tanh(test.cutoff / test.weights(0)[0]))
        return near[test.given(0, with_y[near]) > test.cutoff]


def track_for_all(supply: Supply, wanted: Index, options: SearchOptions, n: int) -> None:
    """One second pass for several selections, where it fits. Refining asks about every column."""
    p = len(supply.names)
    if options.refine and n <= p and 8 * n * p <= 2**28 and supply.can_track(p):
        supply.track(np.arange(p))
    elif supply.can_track(len(wanted)):
        supply.track(wanted)


def _check_rows(moments: Moments, covariates: int) -> None:
    sums = moments.sums
    if sums.incomplete > sums.n:
        raise PcdistError(
            f"{sums.incomplete:,} of {counted(sums.incomplete + sums.n, 'row')} have missing "
            f"values, most of them in {diagnose.worst_columns(moments)}. Fill them with "
            "--missing mean, or leave those columns out with --ignore."
        )
    if not moments.population and sums.n < 4 + covariates + moments.absorbed:
        dropped = sums.unanswered + sums.incomplete
        more = ", and one for each covariate" * bool(covariates)
        more += f", and one for each of {moments.absorbed:,} further levels" * bool(
            moments.absorbed
        )
        raise PcdistError(
            f"A test needs at least four rows{more}; the data has {sums.n}"
            + (f" after dropping {dropped:,} with missing values." if dropped else ".")
        )


class Selector:
    """Selects for one response on one set of rows, at any alpha. `reopen` is `Candidates`'."""

    def __init__(
        self,
        moments: Moments,
        executor: Executor,
        reopen: Callable[[Index], Reader],
        sample: Callable[[Moments], Inflation | None] | None = None,
    ) -> None:
        self.moments, self.executor, self.screen = moments, executor, Screen(moments)
        self.candidates = Candidates(moments, self.screen.adjusted, reopen)
        self.inflation = sample(moments) if sample else None
        self._refiner: Refiner | None = None

    def select(self, options: SearchOptions) -> Selection:
        moments, screen, survivors = self.moments, self.screen, self.screen.survivors(options)
        names = [moments.names[j] for j in survivors.tolist()]
        found, leak = Findings.start(screen.statistic[survivors]), survivors[:0]
        refinement, seconds = None, {"search": 0.0}
        if len(survivors) > _SLOW and (cause := advice.about_rows(self.inflation, options)):
            log.info(f"The search may take long. {cause}")
        try:
            if len(survivors):
                leak = self._search(survivors, found, names, options, seconds)
            if options.refine and found.stopped not in ("time_limit", "interrupt"):
                started = time.perf_counter()
                refinement = self._refine(survivors[found.active], survivors, options)
                seconds["refine"] = time.perf_counter() - started
        except OutOfTime:
            found.stopped, found.proved = "time_limit", found.proved[:0]
        except KeyboardInterrupt:
            found.stopped, found.proved, found.interrupted = "interrupt", found.proved[:0], True

        effects, checked = refinement.effects if refinement else None, None
        if refinement is None and options.statistics:
            effects, checked = self._check(survivors, found, options)
        groups = diagnose.mutual_removals(found) if options.rule == "stable" else []
        groups.sort(key=lambda group: -screen.statistic[survivors[group]].max().round(9))
        constant = np.flatnonzero(screen.adjusted.constant[: len(moments.names)])
        result = Selection(
            moments.names,
            moments.response,
            moments.n,
            options,
            screen.statistic,
            survivors,
            found,
            covariates=moments.covariates,
            population=moments.population,
            rows_dropped=moments.sums.unanswered + moments.sums.incomplete,
            constants=[moments.names[j] for j in constant.tolist()],
            removed_each_other=[[names[j] for j in group] for group in groups],
            determine_response=[names[j] for j in leak.tolist()],
            variants=moments.variants,
            inconsistent=list(moments.inconsistent),
            seconds=seconds,
            refinement=refinement,
            joint=effects,
            check=checked,
            inflation=self.inflation.factor if self.inflation else None,
        )
        result.warnings.extend(advice.about_answer(result, self.inflation))
        result.warnings.extend(diagnose.about_data(moments, screen.adjusted, result))
        if found.interrupted:
            raise Interrupted(result)
        return result

    def _search(
        self,
        survivors: Index,
        found: Findings,
        names: list[str],
        options: SearchOptions,
        seconds: dict[str, float],
    ) -> Index:
        """Fill in `found`. Returns the survivors of which y is an exact function, if some are."""
        test = self.screen.test(options.alpha, options)
        # No name holds the correlations here: the search drops them once a smaller form serves.
        search = Search(
            self.candidates.correlations(survivors), found, names, test, options, self.executor
        )
        started, leak = time.perf_counter(), survivors[:0]
        search.run()
        if options.statistics:
            leak = diagnose.determining(search.context, found, test.freedom or math.inf)
        seconds["search"] = time.perf_counter() - started
        return leak

    def _certifying(self, options: SearchOptions) -> Fisher:
        return self.screen.test(options.level(len(self.moments.names)), options)

    def _refine(self, start: Index, survivors: Index, options: SearchOptions) -> Refinement:
        if self._refiner is None:
            kind = RobustRefiner if options.robust else Refiner
            self._refiner = kind(
                self.candidates, self._certifying(options), self.executor.check_time
            )
        return self._refiner.refine(start, survivors)

    def _check(
        self, survivors: Index, found: Findings, options: SearchOptions
    ) -> tuple[Effects, Check | None]:
        """Against all columns if they are few and at hand, and else against the survivors."""
        selected, candidates = survivors[found.active], self.candidates
        most = min(_MOST_FITTED, (self.screen.freedom or math.inf) / 2)
        if len(selected) > most or found.stopped in ("time_limit", "interrupt"):
            return Effects(self.screen.adjusted.with_y[selected], None), None
        p = len(self.moments.names)
        columns = np.arange(p) if p <= WHOLE and len(self.moments.sums.tracked) == p else survivors
        pool = Pool(
            columns, candidates.among(columns), self.moments.names, self._certifying(options)
        )
        return check(pool, selected)


def unread(names: Sequence[str], response: str, options: SearchOptions) -> Selection:
    """The result when the time limit passes in the first read: no column is ruled out."""
    unknown, everything = np.full(len(names), np.nan), np.arange(len(names))
    found = replace(Findings.start(unknown), orders=0, stopped="time_limit")
    warning = (
        "The time limit passed while the data was being read, so every column is undecided. "
        "Allow more time, or resume with --checkpoint."
    )
    return Selection(names, response, None, options, unknown, everything, found, warnings=[warning])
