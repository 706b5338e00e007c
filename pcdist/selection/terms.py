"""The work of `select` with factors, gaps, curves or a family."""

import logging
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.execution.executor import Executor
from pcdist.moments.sums import NONE, merge
from pcdist.passes.supply import Supply
from pcdist.refining.confirm import Confirmation
from pcdist.refining.cutoffs import Cutoffs
from pcdist.results.selection import Selection
from pcdist.results.terms import TermSelection, as_refinement
from pcdist.search.options import SearchOptions
from pcdist.selection import advice, diagnose, holdout, term_advice
from pcdist.selection.call import Call
from pcdist.selection.choice import Choice
from pcdist.selection.problems import Problem
from pcdist.selection.run import Selector
from pcdist.selection.screen import Screen
from pcdist.selection.stored import saved_products, stored_choice
from pcdist.sources.roles.coder import CODED
from pcdist.support.notices import kind_of
from pcdist.terms.confirm import confirm
from pcdist.terms.design import Design
from pcdist.terms.evidence import Tester
from pcdist.terms.exact import ExactRefiner
from pcdist.terms.held import Held, Sample
from pcdist.terms.newton import Fitter, NotConverged
from pcdist.terms.predictor import Predictor
from pcdist.terms.prices import Judge
from pcdist.terms.profile import make_basis
from pcdist.terms.reading import Tile
from pcdist.terms.refine import Products, TermRefiner
from pcdist.terms.response import Response
from pcdist.terms.scan import Scanner
from pcdist.terms.weighted import Point

log = logging.getLogger("pcdist")
# Robust tests that give up this share of the variance are too blunt for the response's tails.
_BLUNT = 0.25


def select_terms(call: Call) -> dict[str, Selection]:
    started, results = time.monotonic(), {}
    with call.open() as (supply, executor):
        read(supply, call)
        for response, name in enumerate(supply.responses):
            if executor.checkpoint:
                executor.checkpoint.journal.scope = name
            selector = TermSelector(supply, executor, call.reading, response)
            results[name] = selector.select(call.search, call.given)
            results[name].seconds["total"] = time.monotonic() - started
    return results


def read(supply: Supply, call: Call) -> None:
    """Make the first pass. Only the search, which a family skips, needs its cross-products."""
    reading = call.reading
    family = reading.get("family", "gaussian") != "gaussian" or {"event", "exposure"} & {*reading}
    supply.decode_once()
    supply.read(track_all=False if family else None)


class TermSelector:
    """Selects for one response, on all rows or on some parts of them."""

    codings: Mapping[str, Sequence[str]]
    companion: str | None = None

    def __init__(
        self,
        supply: Supply,
        executor: Executor,
        reading: Mapping[str, Any],
        response: int = 0,
        parts: Sequence[int] | None = None,
    ) -> None:
        self.executor, self.saved = executor, saved_products(supply, response)
        self._confirming = (supply, response) if parts is None and supply.held_out else None
        if self.saved is not None:  # A statistics store, which has no rows and no sample of them.
            self.moments, self.codings = self.saved.moments, self.saved.codings
            self.screen = Screen(self.moments)
            self.choice = stored_choice(self.saved)
            self.selector = Selector(self.screen, executor, partial(supply.rows, response))
            return
        each = supply.moments(response)
        sums = reduce(merge, [each[part].sums for part in parts or range(len(each))])
        if parts is not None:  # The count of dropped rows belongs to the whole data.
            sums = replace(sums, unanswered=0, incomplete=0)
        self._event = reading.get("event")
        self.moments = replace(each[0], sums=sums)
        self.screen, self.found = Screen(self.moments), supply.rows(response, parts=parts)
        data = self.found.runner.data
        self.codings, self.companion = data.codings, data.companion
        self.choice = Choice.of(self.found, self.moments.response, reading)
        sample = (
            partial(supply.inflation, response)
            if parts is None and len(supply.responses) == 1
            else None
        )
        self.selector = Selector(self.screen, executor, lambda _: self.found, sample)

    def select(self, options: SearchOptions, given: Collection[str] = ()) -> Selection:
        """Select. --auto may change the options that are not named in `given`."""
        choice = self.choice
        if "alpha" not in given:
            choice, options = choice.starting(options, len(self.moments.names))
        if choice.plain:
            if choice.flags:
                log.info(f"--auto chose {choice.flags}: {choice.reason}.")
            plain = self.selector.select(
                replace(options, refine=options.refine or bool(choice.flags))
            )
            return self.selector.confirmed(plain, *self._confirming) if self._confirming else plain
        try:
            result, doubtful = self._refined(choice, replace(options, refine=True))
            if doubtful and choice.flags and self.saved is None and "robust" not in given:
                robust = self._refined(choice.robust(doubtful), replace(options, robust=True))[0]
                if (result.r2 or 0) - (robust.r2 or 0) < _BLUNT:
                    result, doubtful = robust, []
            if doubtful:
                result.warnings.append(term_advice.about_tails(doubtful, self.saved is None))
            return self._confirmed(result, *self._confirming) if self._confirming else result
        except NotConverged as error:
            names = listing([self.moments.names[j] for j, _ in error.args[0]])
            raise PcdistError(
                f"The {choice.family.name} fit of {self.moments.response} on "
                f"{names or 'the covariates alone'} did not converge, so there is no answer. Look "
                "for extreme values in those columns, or leave some out with --ignore."
            ) from None

    def _confirmed(self, result: TermSelection, supply: Supply, response: int) -> TermSelection:
        """Add what the rows that --holdout set aside say of the kept terms."""
        assert supply.held_out is not None and supply.holdout is not None
        found = holdout.held_out_candidates(supply.held_out, response).rows(NONE)
        family = self.choice.family
        if family.name == "cox":  # These rows have their own times of events.
            family = Response.of(found, result.response).family("cox", self._event)
        n, fitter = found.sums.n, Fitter(Held(found, family), self.scanner.basis, family)
        judge = Judge(Cutoffs(result.options, result.p, n), n, family.name == "gaussian")
        tester = Tester(fitter, judge, complete=True)
        columns = confirm(tester, result.certified.kept, result.names)
        made = Confirmation(
            supply.holdout, n, columns, tester.units if found.runner.data.groups else None
        )
        result.warnings.extend(holdout.about_confirmation(made))
        return replace(result, confirmation=made)

    def _refined(self, choice: Choice, options: SearchOptions) -> tuple[TermSelection, list[str]]:
        """Refine, and also name the kept columns that heavy tails put in doubt."""
        moments = self.moments
        problem, started = self._search(options), time.perf_counter()
        basis = self.scanner.basis
        if not len(usable := basis.usable()):
            raise PcdistError(
                "No candidate varies among the rows that are used. Check the columns."
            )
        cutoffs = Cutoffs(options, len(moments.names), moments.n)
        exact = options.robust or choice.family.name != "gaussian"
        kind: Any = ExactRefiner if exact else TermRefiner
        refiner = kind(self.scanner, cutoffs, self.executor.check_time)
        certified = refiner.refine(problem.survivors[problem.found.active])
        with_y, companion = self.screen.adjusted.with_y, self.companion
        if refiner.own_z is not None and choice.family.name != "gaussian":
            with_y = np.tanh(refiner.own_z / problem.test.weight(0))
        covariates = moments.covariates[: len(basis.covariates)]
        constant = np.setdiff1d(np.arange(basis.candidates), usable).tolist()
        refinement = as_refinement(certified, basis, choice.family, cutoffs)
        names = [*(moments.names[j] for j, _ in certified.kept), *covariates]
        fitted = certified.kept, certified.coefficients, names, self.codings
        predictor = Predictor.of(basis, choice.family, choice.classes, *fitted)
        point = Point.of(
            Design.of_terms(basis, certified.kept), certified.coefficients, choice.family
        )
        if observed := self._observed(point, refiner):
            predictor = predictor.seen(observed[0], *observed[1])
        result = TermSelection(
            moments.names,
            moments.response,
            moments.n,
            options,
            problem.test,
            with_y,
            problem.survivors,
            problem.found,
            covariates=covariates,
            rows_dropped=moments.sums.dropped,
            constants=[moments.names[j] for j in constant],
            determine_response=[problem.names[j] for j in problem.leak],
            seconds={"search": problem.seconds, "refine": time.perf_counter() - started},
            variants=moments.variants,
            unread=moments.set_aside,
            refinement=refinement,
            joint=refinement.effects,
            certified=certified,
            predictor=predictor,
            flags=choice.flags,
            reason=choice.reason,
            rare=tuple(
                moments.names[j] for j in constant if np.count_nonzero(basis.rows.get(j, ())) > 1
            ),
        )
        inflation = term_advice.of_residuals(self.selector.inflation, result, point, moments)
        result.warnings.extend(advice.about_answer(result, inflation, plain=False))
        result.warnings.extend(term_advice.about_fit(result, Screen(moments).adjusted.with_y))
        flat = replace(result, constants=[n for n in result.constants if n not in result.rare])
        notes = diagnose.about_data(
            moments, self.screen.oddities(), flat, choice.indicate, companion
        )
        result.warnings.extend(note for note in notes if kind_of(note) != CODED)
        return result, term_advice.kept_by_tails(result, basis, self.scanner.family, observed)

    @property
    def scanner(self) -> Products:
        return self._products[0]

    @cached_property
    def _products(self) -> tuple[Products, Tile | None]:
        """Return where the products of terms come from, and a sample of rows if there is one."""
        if self.saved is not None:
            return self.saved, None
        choice = self.choice
        basis, sample = make_basis(self.found, choice.factors, choice.curves, choice.indicate)
        return Scanner(self.found, basis, choice.family), sample

    def _search(self, options: SearchOptions) -> Problem:
        """Run PC-simple on the numbers, for a start. The codes of labels mean nothing to it."""
        gaussian = self.choice.family.name == "gaussian"
        self.screen.adjusted.with_y[list(self.choice.factors) if gaussian else slice(None)] = 0
        problem = self.selector.pose(options)
        if len(problem.survivors):
            problem.correlations = self.selector.candidates.correlations(problem.survivors)
            problem.solve(self.executor)
        self.executor.check_time()
        if problem.found.interrupted:
            raise KeyboardInterrupt
        return problem

    def _observed(self, point: Point, refiner: TermRefiner) -> tuple[Point, Sample] | None:
        """Return a sample of the rows of a fit's columns, and the fit as it applies to them."""
        columns, fixed = point.design.columns, len(self.scanner.basis.covariates)
        if isinstance(refiner, ExactRefiner):
            return refiner.fitter.with_baseline(point)[0], refiner.held.sample(columns)
        if (tile := self._products[1]) is None:
            return None
        values = np.hstack([tile.x[:, columns[: len(columns) - fixed]], tile.covariates(fixed)])
        response = point.family.prepared(tile.response(fixed, False))
        return point, (values, response, tile.weights / tile.weights.mean())
