"""`TermRefiner`: climb within a pool of terms, test its end in full, and survey all the others.

The Gram matrix of a family, or of robust tests, only proposes moves. A term that it keeps must pass
the full tests too. One that has failed them is *doubted*, and then enters only once it passes them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pcdist.refining.climb import NEGLIGIBLE, Move, Refiner, climb, related_share
from pcdist.refining.terms.fit import TermFit
from pcdist.refining.terms.fitter import Fitter
from pcdist.refining.terms.judge import Test, as_z
from pcdist.refining.terms.offers import Offers
from pcdist.refining.terms.state import Position, Rules, TermState, ranked
from pcdist.refining.terms.trials import FAR, NEAR, Examiner, Trial, loose_curves
from pcdist.support.arrays import Floats, Index
from pcdist.terms.design import Design
from pcdist.terms.families.base import Baseline
from pcdist.terms.products import Gram
from pcdist.terms.rows import RowProducts
from pcdist.terms.survey import information, line_sums
from pcdist.terms.term import Candidate, Estimate, Owner, Term

POOL = 1500  # Coordinates. So many are one pool, and more are surveyed in batches of half that.
_NEARLY = 60  # So many coordinates that nearly count join a pool, as they may count later.
_WILD = 0.25  # A row is wild in a column if it holds this share of its variance.
_AT_ONCE = 50  # So many moves get the full tests together.


@dataclass(eq=False)
class Survey:
    """One look at every candidate from a kept set."""

    z: Floats  # Of each column's best term given the kept ones.
    promise: Floats  # How far that term is from passing, or from winning an exchange.
    merits: dict[Owner, float] = field(default_factory=dict)  # Of each kept candidate,
    rivals: dict[Owner, list[tuple[Index, Floats]]] = field(default_factory=dict)  # and its rivals.

    def include(self, wider: "Survey") -> None:
        """Add what a survey of more candidates saw. Rivals keep their distance in merit."""
        self.z = np.maximum(self.z, wider.z)
        for owner in self.merits.keys() & wider.merits.keys():
            shift = self.merits[owner] - wider.merits[owner]
            self.rivals[owner] += [(each, merits + shift) for each, merits in wider.rivals[owner]]


class TermRefiner(Refiner[Term]):
    """Selects among `candidates`, and among the `lines` of wide data, which one pass tests."""

    def __init__(
        self,
        fitter: Fitter,
        rules: Rules,
        candidates: Sequence[Candidate],
        lines: Index,
        check_time: Callable[[], None],
        resident: Sequence[Candidate] = (),
    ) -> None:
        """Those that are `resident` are in every pool."""
        super().__init__(check_time)
        self.fitter, self.rules, self.lines, self.judge = fitter, rules, lines, rules.judge
        self.examiner, self.catalogue = Examiner(fitter, rules.judge), fitter.products.catalogue
        whole = sum(map(self._size, candidates)) <= POOL or not isinstance(
            fitter.products, RowProducts
        )
        self.resident, self.others = (
            ([*candidates, *resident], ()) if whole else (resident, candidates)
        )
        self.pool = self._terms(self.resident)
        self.doubted: set[Term] = set()
        self.tests: dict[
            Term, Test
        ] = {}  # Of the kept terms, and of others that had the full tests.
        self.first_z: Floats | None = None  # Each column's z with none kept, if that was surveyed.
        self._starts: dict[frozenset[Term], Estimate] = {}
        self._near: Gram | None = None

    def refine(
        self, start: Estimate, near: Gram | None = None, hint: Sequence[int] = ()
    ) -> TermFit:
        """Climb to a certified fit from `start`, with and without the lines of `hint`."""
        self._near, flat = near, self.rules.flat_variance
        if hint:
            self._widen([], hint)
            fit = self.fitter.fit(start, self.pool, near, self.rules.frozen)
            lines = [self.catalogue[j].terms[0] for j in hint[: fit.left // 4]]
            more = {t: flat for t in lines if t.line and t in fit.gram.design}
            ends = [self._climb(each, set()) for each in (fit.extended(more), fit)]
            start = min(ends, key=lambda end: round(self._cost(end), 6)).fit.estimate
        self._widen(start.variances, ())
        if not self._noted(start) and 0 < self.fitter.family.trusted_dispersion < np.inf:
            if self._ends_trusted(start):
                return self.at.fit
            self.barred, self.doubted, self._near = set(), set(), near
        self.certify(self._noted(start))
        return self.at.fit

    def _ends_trusted(self, start: Estimate) -> bool:
        """Climb without a sandwich, since effects that are not fitted look like overdispersion.

        Say whether the end stands: that dispersion is gone, and no one row can have carried a term.
        """
        self.examiner.trusting = True
        kept, fit = self.certify(self._noted(start)), self.at.fit
        asked, self.examiner.trusting = self.examiner.is_robust(fit), False
        wild = any(term.line and max(term.ends) ** 2 > _WILD * fit.gram.rows for term in kept)
        return asked or not (wild or self.examiner.is_robust(fit))

    def _size(self, candidate: Candidate) -> int:
        count = self.fitter.family.predictors
        return count * sum(t.width // 4000 + 5 if t.sparse else t.width for t in candidate.terms)

    def _terms(self, candidates: Iterable[Candidate]) -> list[Term]:
        return [t for each in candidates for t in each.terms if t not in self.rules.fixed]

    def _batches(self, candidates: Iterable[Candidate], most: int) -> Iterator[list[Candidate]]:
        batch, size = list[Candidate](), 0
        for candidate in candidates:
            if batch and size + self._size(candidate) > most:
                yield batch
                batch, size = [], 0
            batch.append(candidate)
            size += self._size(candidate)
        yield from [batch] * bool(batch)

    def _widen(self, kept: Iterable[Term], wanted: Sequence[int]) -> None:
        """Make a pool of the kept candidates and of as many of the `wanted` columns as fit."""
        if self.others or len(self.lines):
            own = [t.owner[0] for t in kept if len(t.owner) == 1]
            newcomers = next(self._batches(map(self.catalogue.__getitem__, wanted), POOL), [])
            candidates = [*self.resident, *map(self.catalogue.__getitem__, own), *newcomers]
            earlier = () if wanted else self.pool
            self.pool = sorted(
                dict.fromkeys([*self._terms(candidates), *earlier]), key=lambda t: t.owner
            )

    def _noted(self, start: Estimate) -> frozenset[Term]:
        kept = frozenset(start.variances).difference(self.rules.fixed)
        self._starts[kept] = start
        return kept

    def _offers(self, fit: TermFit, terms: Sequence[Term]) -> Offers:
        dense = [term for term in terms if not term.sparse]
        return Offers.of(fit.gram, dense, self.rules.fixed, 1e3 / self.rules.flat_variance)

    def _climb(self, fit: TermFit, barred: set[Term], protected: Sequence[Term] = ()) -> Position:
        state = TermState(Position(fit, self.rules), self._offers(fit, self.pool), protected)
        climb(state, barred | self.barred, self.check_time)
        return state.at

    def _cost(self, at: Position) -> float:
        """Return what least-squares fits are compared by: their misfit, plus their terms' costs."""
        prices = sum(
            price + at.fit.loss([t]).cost for t, price in at.prices.items() if not t.sparse
        )
        return prices + at.fit.gram.rows * float(
            np.log(at.fit.deviance + 1e-12 * self.judge.null_deviance)
        )

    def review(self, kept: frozenset[Term]) -> list[Move]:
        start, cleared = self._starts[kept], set[int]()
        while True:
            fit = self.fitter.fit(start, self.pool, self._near, self.rules.frozen)
            at, self._near, start = Position(fit, self.rules), fit.gram, fit.estimate
            self.at, self._starts, first = (
                at,
                {kept: start},
                self.judge.first_prices(at.tests, at.size),
            )
            if not cleared:
                trials = [Trial(fit, (term,), NEAR[term.shrunk] * first[term]) for term in at.kept]
                self.tests = dict(zip(at.kept, self.examiner.tests(fit, trials), strict=True))
                self.prices = self.judge.kept_prices(self.tests, self.rules.given)
                if failing := at.failing(self.tests, self.prices):
                    return [Move((term,)) for term in failing]
            offers = self._offers(fit, self.pool).given(fit)
            if not at.kept and self.first_z is None and not (self.others or len(self.lines)):
                self.first_z = self._surveyed(at, offers).z
            moves = self._confirmed(at, at.adds(offers)) or self._factors(at, self.pool)[0]
            if moves := moves or self._confirmed(at, at.exchanges(offers)):
                return moves
            if not cleared:
                self.survey = self._surveyed(at, offers)
                self.first_z = self.first_z if at.kept else self.survey.z
            cleared |= {-1, *(term.owner[0] for term in self.pool)}
            promise = self.survey.promise[: self.catalogue.sums.p].copy()
            promise[[j for j in cleared if 0 <= j < len(promise)]] = -np.inf
            if not (count := int((promise > 0).sum())):
                return []
            order = ranked(promise, promise > -np.inf)[: count + _NEARLY]
            nearly = next(
                self._batches(map(self.catalogue.__getitem__, order[count:]), _NEARLY), []
            )
            self._widen(at.kept, order[: count + len(nearly)])

    def _confirmed(self, at: Position, moves: list[Move]) -> list[Move]:
        """Keep the moves that pass the full tests. An add that was never doubted needs none yet."""
        moves, fit = [move for move in moves if move.enters not in self.barred], at.fit
        robust = self.examiner.is_robust(fit)
        plain = not (robust or self.doubted or loose_curves(fit))
        if plain and self.fitter.products.is_exact(fit.variances):
            return moves
        if fresh := [m for m in moves if not (robust or m.leaves or m.enters in self.doubted)]:
            return fresh
        for first in range(0, len(moves), _AT_ONCE):
            some, passing = moves[first : first + _AT_ONCE], []
            after = [Position(at.moved(move), self.rules) for move in some]
            trials = [
                Trial(each.fit, (m.enters,), np.inf if m.leaves else FAR)
                for m, each in zip(some, after, strict=True)
            ]
            for move, each, test in zip(some, after, self.examiner.tests(fit, trials), strict=True):
                price = self.judge.kept_prices({**each.tests, move.enters: test}, self.rules.given)
                if test.statistic > price[move.enters] and (
                    not move.leaves or self._pays(at, each)
                ):
                    passing.append(move)
                else:
                    self.doubted.add(move.enters)
                    self.tests |= {} if move.leaves else {move.enters: test}
            if passing:
                return passing
        return []

    def _pays(self, at: Position, after: Position) -> bool:
        """Say whether, after a refit, an exchange loses less than it saves in prices."""
        if self.fitter.products.is_exact(at.fit.variances) or self.fitter.products.rough:
            return True
        worse = self.fitter.deviance(after.fit.estimate, at.fit.gram) - at.fit.deviance
        costs = [
            sum(first[t] + p.fit.loss([t]).cost for t in p.kept if t not in other.kept)
            for p, other in ((at, after), (after, at))
            for first in [self.judge.first_prices(p.tests, p.size)]
        ]
        return bool(worse / at.fit.dispersion + costs[1] < costs[0] - 1e-5)

    def _factors(self, at: Position, terms: Sequence[Term]) -> tuple[list[Move], dict[Term, Test]]:
        """Test the sparse factors among some terms, and list the adds that pass, the best first."""
        tests, merits = {}, {}
        for term in (t for t in terms if t.sparse and t not in at.fit.variances):
            tests[term], variance = self.examiner.of_factor(at.fit, term, 2.0)
            price = self.judge.kept_prices({**at.tests, term: tests[term]}, self.rules.given)[term]
            if tests[term].statistic > price and term not in self.barred:
                merits[Move((), term, variance)] = np.float32(tests[term].ratio - price).round(3)
        return sorted(merits, key=lambda move: -merits[move]), tests

    def leap(self, moves: list[Move]) -> frozenset[Term]:
        at, first = self.at, moves[0]
        if first.enters and first.enters.sparse and self.fitter.products.rough:
            return self._noted(at.fit.extended({m.enters: m.variance for m in moves}).estimate)
        if any(term.sparse for term in (*first.leaves, first.enters) if term):
            return self.step(first)
        seeming = at.failing(at.tests, at.prices)
        failed = [m.leaves[0] for m in moves if m.enters is None and not m.leaves[0].sparse]
        dropped = [term for term in failed if term not in seeming or term is failed[0]]
        self.doubted.update(term for term in dropped if term not in seeming)
        barred = {*self.pool} if self.examiner.is_robust(at.fit) and self.tests else self.doubted
        protected = [term for term in seeming if term not in failed]
        end = self._climb(at.fit.without(dropped), barred - {m.enters for m in moves}, protected)
        return self._noted(end.fit.estimate)

    def step(self, move: Move) -> frozenset[Term]:
        self.doubted.update(move.leaves)
        return self._noted(self.at.moved(move).estimate)

    def _surveyed(self, at: Position, offers: Offers) -> Survey:
        """Look at the pool's terms, and then at all others."""
        size = len(self.catalogue.sums.low)
        survey, pooled = Survey(np.zeros(size), np.full(size, -np.inf)), {*self.pool}
        self._look(survey, at, offers, self.pool)
        for batch in self._batches(self.others, POOL // 2):
            if terms := [term for term in self._terms(batch) if term not in pooled]:
                gram = self.fitter.products.gram(terms, at.fit.estimate)
                there = Position(TermFit.of(gram, at.fit.family, at.fit.variances), self.rules)
                self._look(survey, there, self._offers(there.fit, terms).given(there.fit), terms)
        if len(lines := np.setdiff1d(self.lines, [term.owner[0] for term in self.pool])):
            self._look_at_lines(survey, at, lines)
        return survey

    def _look_at_lines(self, survey: Survey, at: Position, lines: Index) -> None:
        """The pass does not allow for a baseline or sparse factors, so those get some slack."""
        products, fit, sums = self.fitter.products, at.fit, self.catalogue.sums
        assert isinstance(products, RowProducts)
        design = Design(fit.variances, fit.family.predictors)
        point = products.point(design, fit.estimate)
        unit = design.to_raw(design.scatter(np.eye(design.width), design.terms))
        multipliers = partial(information, unit, fit.family.pairs)
        slack = 1 + bool(design.factors or isinstance(products.likelihood, Baseline))
        for columns, each in line_sums(products, point, multipliers, lines, design.width + 1):
            ends = np.array([sums.offset[columns], (sums.high - sums.low - sums.offset)[columns]])
            offers = Offers.of_lines(
                fit, design, columns, (ends / sums.deviations(columns)).T, each
            )
            self._look(survey, at, offers, (), slack)

    def _look(
        self, survey: Survey, at: Position, offers: Offers, terms: Sequence[Term], slack: int = 1
    ) -> None:
        self.check_time()
        bids, merits, passing = at.additions(offers)
        outside = ~offers.among([*at.kept, *self.barred], whole=True) & (bids.freedom > 0)
        np.maximum.at(survey.z, offers.columns, as_z(bids.statistics, bids.freedom) * outside)
        lead = np.where(passing, np.maximum(merits, 1e-3), np.minimum(merits, -1e-3))
        lead = np.where(slack > 1, merits + bids.ratios, lead)
        related = related_share(self.judge.cutoffs.options.fdr, at.fit.gram.rows)
        for own, merit, theirs, their_merits, better in at.rivalries(offers):
            close = (their_merits >= merit - NEGLIGIBLE) & (
                bids.gains <= (1 - related) * theirs.gains
            )
            survey.merits[own[0].owner], close = merit, close & outside
            survey.rivals.setdefault(own[0].owner, []).append(
                (offers.columns[close], their_merits[close])
            )
            lead[better | (close & (their_merits > merit - 2 * (slack - 1)))] = 1.0
        np.maximum.at(survey.promise, offers.columns[outside], lead[outside])
        moves, tests = self._factors(at, terms)
        for term, test in tests.items():
            survey.z[term.owner[0]] = max(survey.z[term.owner[0]], max(test.statistic, 0) ** 0.5)
        for move in moves:
            survey.promise[move.enters.owner[0]] = 1.0
