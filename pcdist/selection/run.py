"""One selection: the search on the survivors of order 0, and then refining or the check."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from pcdist.errors import Interrupted
from pcdist.execution.executor import Executor, OutOfTime
from pcdist.execution.progress import log
from pcdist.moments.moments import Moments
from pcdist.moments.sums import NONE
from pcdist.passes.candidates import Candidates
from pcdist.passes.inflation import Inflation
from pcdist.passes.response import ResponseRows
from pcdist.passes.supply import Supply
from pcdist.refining.check import Check, Effects
from pcdist.refining.confirm import Confirmation
from pcdist.refining.lines.check import check
from pcdist.refining.lines.pool import Pool
from pcdist.results.selection import Selection
from pcdist.search.driver import Findings
from pcdist.search.fisher import Fisher
from pcdist.search.options import SearchOptions
from pcdist.selection import advice, diagnose, holdout
from pcdist.selection.choice import Choice
from pcdist.selection.fitting import Fitting, LineFitting
from pcdist.selection.problems import Problem
from pcdist.selection.screen import Screen
from pcdist.sources.base import limits
from pcdist.sources.roles.coder import CODED
from pcdist.support.arrays import Index
from pcdist.support.notices import grave, kind_of

_MOST_FITTED = 300  # A larger selection that is not refined gets no joint fit.
_SLOW = 500  # Survivors. With inflated tests, their search may not end.


class Selector:
    """Selects for one response on one set of rows, at any alpha.

    `reopen` gives the rows for further passes, and `sample` checks whether they inflate the tests.
    """

    def __init__(
        self,
        screen: Screen,
        executor: Executor,
        reopen: Callable[[Index], ResponseRows],
        sample: Callable[[Moments], Inflation | None] | None = None,
    ) -> None:
        self.moments, self.executor, self.screen = screen.moments, executor, screen
        self.candidates = Candidates(self.moments, screen.adjusted, reopen)
        self.inflation = sample(self.moments) if sample else None
        self.fitting: Fitting = LineFitting(screen, self.candidates, executor.check_time)
        self.choice, self._unsearched = Choice(), NONE

    @classmethod
    def of(
        cls,
        supply: Supply,
        screen: Screen,
        executor: Executor,
        choice: Choice,
        reading: Mapping[str, Any],
        response: int = 0,
        parts: Sequence[int] | None = None,
    ) -> Self:
        """Make the selector of a supply's response, on all its rows or on some `parts` of them."""
        checked = parts is None and (choice.plain or len(supply.responses) == 1)
        sample = partial(supply.inflation, response) if checked else None
        self = cls(screen, executor, partial(supply.rows, response, parts=parts), sample)
        about = screen, self.candidates, executor.check_time, supply.codings, supply.has_rows
        self.choice, self.fitting = choice, LineFitting(*about)
        if not choice.plain:
            from pcdist.selection.terms import TermFitting

            self.fitting = TermFitting(*about, choice, reading, supply.products(response))
            # PC-simple gives only a start, and knows nothing of codes, families or strata.
            blind, coded = choice.family != "gaussian" or choice.strata, set(choice.coded)
            self._unsearched = np.flatnonzero(
                [blind or name in coded for name in self.moments.names]
            )
        return self

    def pose(self, options: SearchOptions) -> Problem:
        choice, options = self.choice.starting(options, len(self.moments.names))
        screen, survivors, self._flags = self.screen, self.screen.survivors(options), choice.flags
        survivors = (
            np.setdiff1d(survivors, self._unsearched) if len(self._unsearched) else survivors
        )
        test, names = screen.test(options.alpha, options), self.moments.names
        found = Findings.start(test.given(0, screen.adjusted.with_y[survivors]))
        return Problem(survivors, [names[j] for j in survivors.tolist()], test, options, found)

    def select(self, options: SearchOptions) -> Selection:
        return self.answer(self.pose(options))

    def answer(self, problem: Problem, wait: Callable[[], None] | None = None) -> Selection:
        """Search, and then refine or check. `wait` waits for a task that may do the search."""
        moments, screen, options = self.moments, self.screen, problem.options
        survivors, names, found = problem.survivors, problem.names, problem.found
        refinement, seconds = None, dict[str, float]()
        if len(survivors) > _SLOW and (cause := advice.fault_of_rows(self.inflation, options)):
            log.info(f"The search may take long. {' '.join(cause)}")
        try:
            if wait:
                wait()
            if len(survivors) and not problem.solved:
                if problem.correlations is None:
                    problem.correlations = self.candidates.correlations(survivors)
                problem.solve(self.executor)
            if options.refine and found.stopped not in ("time_limit", "interrupt"):
                started = time.perf_counter()
                refinement = self.fitting.refine(survivors[found.active], survivors, options)
                seconds["refine"] = time.perf_counter() - started
        except (OutOfTime, KeyboardInterrupt) as error:
            _stop(found, error)
        effects, checked = refinement.effects if refinement else None, None
        if refinement is None and options.statistics and self.choice.plain:
            effects, checked = self._check(problem)
        groups = diagnose.mutual_removals(found) if options.rule == "stable" else []
        with_y, odd = screen.adjusted.with_y, screen.oddities()
        if len(self._unsearched):
            with_y = with_y.copy()
            with_y[self._unsearched] = 0
        groups.sort(key=lambda group: -np.abs(with_y[survivors[group]]).max().round(11))
        result = Selection(
            moments.names,
            moments.response,
            moments.n,
            options,
            problem.test,
            with_y,
            survivors,
            found,
            covariates=moments.covariates,
            population=moments.population,
            rows_dropped=moments.sums.dropped,
            constants=list(odd.constants),
            removed_each_other=[[names[j] for j in group] for group in groups],
            determine_response=[names[j] for j in problem.leak],
            variants=moments.variants,
            unread=moments.set_aside,
            inconsistent=list(moments.inconsistent),
            seconds={"search": problem.seconds, **seconds},
            refinement=refinement,
            joint=effects,
            check=checked,
            inflation=self.inflation.factor if self.inflation else None,
            family=self.choice.family,
            has_terms=not self.choice.plain,
            flags=self._flags,
            reason=self.choice.reason * bool(self._flags),
            reached=self.fitting.reached if options.refine and refinement is None else None,
        )
        try:
            if found.stopped not in ("time_limit", "interrupt"):
                result = self.fitting.complete(result, options.statistics)
        except (OutOfTime, KeyboardInterrupt) as error:
            _stop(found, error)
            result = replace(result, refinement=None, joint=None, reached=result.kept)
        if options.statistics:
            inflation, notes = self.fitting.advice(result, self.inflation)
            result.warnings.extend([*advice.about_answer(result, inflation), *notes])
            read = diagnose.about_data(moments, odd, result, self.choice.forms.indicate)
            result.warnings.extend(n for n in read if self.choice.plain or kind_of(n) != CODED)
        if found.interrupted:
            raise Interrupted(result)
        return result

    def confirmed(self, result: Selection, supply: Supply, response: int = 0) -> Selection:
        """Add to a result what the supply's rows set aside say of it, if there are any."""
        if supply.held_out is None or supply.holdout is None:
            return result
        held_out = holdout.held_out_candidates(supply.held_out, response)
        try:
            if result.stopped == "time_limit":
                raise OutOfTime
            columns, groups, estimates = self.fitting.confirm(result, held_out)
        except OutOfTime:
            result.searched.stopped = "time_limit"
            text = "The time limit passed before the rows set aside could confirm the selection."
            result.warnings.append(grave(text, "holdout"))
            return result
        rows = holdout.rows_set_aside(supply)
        confirmation = Confirmation(supply.holdout, held_out.moments.sums.n, columns, groups, rows)
        result.warnings.extend(holdout.about_confirmation(confirmation))
        return replace(result, confirmation=confirmation, estimates=estimates)

    def _check(self, problem: Problem) -> tuple[Effects, Check | None]:
        """Check the answer against all columns if they are at hand, or else the survivors."""
        survivors, found, among = problem.survivors, problem.found, problem.correlations
        selected = survivors[found.active]
        most = min(_MOST_FITTED, (self.screen.freedom or math.inf) / 2)
        if len(selected) > most or found.stopped in ("time_limit", "interrupt"):
            return Effects(self.screen.adjusted.with_y[selected], None), None
        p = len(self.moments.names)
        columns = (
            np.arange(p) if p <= limits.TALL and len(self.moments.sums.tracked) == p else survivors
        )
        if among is None or columns is not survivors:
            among = self.candidates.among(columns)
        pool = Pool(
            columns,
            among,
            self.moments.names,
            self.screen.test(problem.options.level(p), problem.options),
        )
        return check(pool, selected)


def _stop(findings: Findings, error: BaseException) -> None:
    """Record that the time limit or Ctrl-C ended a run."""
    findings.interrupted = isinstance(error, KeyboardInterrupt)
    findings.stopped = "interrupt" if findings.interrupted else "time_limit"
    findings.proved = findings.proved[:0]


def unread(names: Sequence[str], response: str, options: SearchOptions) -> Selection:
    """Make the result of a first read that ran out of time, which rules out no column."""
    unknown, everything = np.full(len(names), np.nan), np.arange(len(names))
    found = replace(Findings.start(unknown), orders=0, stopped="time_limit")
    warning = (
        "The time limit passed while the data was being read, so every column is undecided. "
        "Allow more time, or resume with --checkpoint."
    )
    return Selection(
        names,
        response,
        None,
        options,
        Fisher(0.0, None),
        unknown,
        everything,
        found,
        warnings=[warning],
    )
