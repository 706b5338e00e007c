"""`TermState`: the drops, adds and exchanges of terms on one Gram matrix."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcdist.refining.climb import Move
from pcdist.refining.terms.fit import Loss, TermFit
from pcdist.refining.terms.judge import Judge, Test
from pcdist.refining.terms.offers import Bids, Offers
from pcdist.support.arrays import Floats, Mask
from pcdist.terms.term import Owner, Term

_SHARED = 0.01  # An offer that shares less than this with a kept candidate cannot take its place,
_WEAK = 60.0  # unless that candidate's merit is below this.


@dataclass(frozen=True, eq=False)
class Rules:
    """What holds throughout a refinement."""

    judge: Judge
    fixed: Collection[Term]  # The terms that are in every fit.
    flat_variance: float
    frozen: Collection[Term] = ()  # Those of them whose variances are not estimated.
    given: Collection[Owner] = field(default_factory=set)  # The columns that need pass no test.


class Rivalry(NamedTuple):
    """The offers in the place of one kept candidate. A merit is a ratio less its prices."""

    terms: tuple[Term, ...]
    merit: float  # The kept candidate's own.
    bids: Bids
    merits: Floats
    better: Mask  # Whether an offer passes there, with a higher merit.


def judged(judge: Judge, fit: TermFit, terms: Sequence[Term], loss: Loss) -> Test:
    """Turn what a fit loses without some dense terms into their test."""
    shrunk = sum(term.shrunk for term in terms)
    about = loss.gain, loss.flat, fit.pearson + loss.gain, fit.left + loss.flat
    ratio, statistic = judge.statistics(*map(np.array, (*about, loss.flat == 1 and not shrunk)))
    effective = loss.flat + float((loss.sizes / (1 + loss.sizes)).sum())
    return Test(
        loss.gain,
        loss.flat + shrunk,
        float(ratio) - loss.cost,
        float(statistic) - loss.cost,
        effective,
    )


class Position:
    """A fit, and the tests that are one move away from it. Sparse factors stay as they are."""

    def __init__(self, fit: TermFit, rules: Rules) -> None:
        self.fit, self.rules, self.judge = fit, rules, rules.judge
        self.kept = [term for term in fit.variances if term not in rules.fixed]
        self.size = len({term.owner for term in self.kept} - {*rules.given})
        self.needed = {need for term in self.kept for need in term.needs}

    def test(self, terms: Sequence[Term]) -> Test:
        return judged(self.judge, self.fit, terms, self.fit.loss(terms))

    @cached_property
    def tests(self) -> dict[Term, Test]:
        """Each kept term's test given the others. A sparse factor counts as passing."""
        passed = Test(np.inf, 1, np.inf, np.inf)
        return {term: passed if term.sparse else self.test([term]) for term in self.kept}

    @cached_property
    def prices(self) -> dict[Term, float]:
        return self.judge.kept_prices(self.tests, self.rules.given)

    def failing(self, tests: dict[Term, Test], prices: dict[Term, float]) -> list[Term]:
        """List the terms that fail and that no other needs, the weakest or the latest first."""
        failed = [t for t in reversed(self.kept) if not tests[t].statistic > prices[t]]
        margins = {t: round(tests[t].statistic - min(prices[t], 1e9), 6) for t in failed}
        return sorted(margins.keys() - self.needed, key=lambda t: (margins[t], failed.index(t)))

    def additions(self, offers: Offers) -> tuple[Bids, Floats, Mask]:
        """Return the bids of offers beside this fit, their merits, and which of them pass."""
        judge, bids = self.judge, offers.bids(self.judge, self.fit.pearson, self.fit.left)
        prices = judge.prices(bids.freedom, offers.shares, offers.ends, self.size + 1)
        given = [term for term in self.rules.fixed if term.owner in self.rules.given]
        anyway = offers.among([*self.kept, *given], whole=True)
        prices[anyway] = np.minimum(prices, judge.further(bids.freedom))[anyway]
        single = anyway & (not offers.terms or len(offers.terms[0].owner) == 1)
        return bids, *self._merits(bids, prices, single, ~offers.among(self.fit.variances))

    def _merits(self, bids: Bids, prices: Floats, small: Mask, there: Mask) -> tuple[Floats, Mask]:
        merits = bids.ratios - prices - self.judge.further(np.ones(1, np.int64)) * bids.needed
        passing = (bids.statistics > prices) & (small | self.judge.is_large(bids.gains))
        return np.where(there, merits, -np.inf), passing & there

    def rivalries(self, offers: Offers) -> Iterator[Rivalry]:
        """Try the offers in the place of each kept candidate, its own other terms among them."""
        judge, fit, others = self.judge, self.fit, [*self.kept, *self.rules.fixed]
        outside, first = (
            ~offers.among(others, whole=True),
            judge.first_prices(self.tests, self.size),
        )
        for owner in dict.fromkeys(term.owner for term in self.kept):
            terms = tuple(term for term in self.kept if term.owner == owner)
            if owner in self.rules.given or any(term.sparse for term in terms):
                continue
            loss, shrunk = fit.loss(terms), any(term.shrunk for term in terms)
            prices = np.array([first[term] for term in terms])
            further = np.minimum(
                judge.further(np.array([self.tests[t].freedom for t in terms])), prices
            )
            price = further.sum() + (prices - further).max() if np.isfinite(prices).all() else 0
            merit = judged(judge, fit, terms, loss).ratio - price
            some = outside & ((offers.shared_with(loss.directions) > _SHARED) | (merit < _WEAK))
            some |= offers.among(terms, whole=True) & ~offers.among(terms)
            freed = offers.freed(loss.directions, fit, some)
            bids = freed.bids(judge, fit.pearson + loss.gain, fit.left + loss.flat)
            prices = judge.prices(bids.freedom, offers.shares, offers.ends, self.size)
            merits, passing = self._merits(bids, prices, some & False, some)
            # Variances are estimated afresh for a rival, which alone could make it seem better.
            margin = 1e-7 + 1e-9 * abs(merit) + ((bids.variances > 0) | shrunk)
            yield Rivalry(terms, merit, bids, merits, passing & (merits > merit + margin))

    def adds(self, offers: Offers) -> list[Move]:
        """List the adds that pass, the strongest first."""
        bids, merits, passing = self.additions(offers)
        return [self._move((), offers, bids, at) for at in ranked(merits, passing)]

    def exchanges(self, offers: Offers) -> list[Move]:
        """List the exchanges that raise the merit, those that raise it most first."""
        leads = [
            (round(each.merit - each.merits[at], 6), self._move(each.terms, offers, each.bids, at))
            for each in self.rivalries(offers)
            for at in ranked(each.merits, each.better)[:3]
        ]
        return [move for _, move in sorted(leads, key=lambda pair: pair[0])]

    def _move(self, leaves: tuple[Term, ...], offers: Offers, bids: Bids, at: int) -> Move:
        term, variance = offers.terms[at], min(bids.variances[at], self.fit.largest_variance)
        return Move(leaves, term, float(variance) if term.shrunk else self.rules.flat_variance)

    def entering(self, move: Move) -> dict[Term, float]:
        """Return the terms that a move brings, with their variances."""
        if move.enters is None:
            return {}
        absent = [t for t in move.enters.needs if t in move.leaves or t not in self.fit.variances]
        return dict.fromkeys(absent, self.rules.flat_variance) | {move.enters: move.variance}

    def moved(self, move: Move) -> TermFit:
        return self.fit.without(move.leaves).extended(self.entering(move))


def ranked(merits: Floats, wanted: Mask) -> list[int]:
    """List some places by their merits. Of those that differ by rounding alone, the first leads."""
    at = np.flatnonzero(wanted)
    return at[np.argsort(-np.float32(merits[at]).round(4), kind="stable")].tolist()


class TermState:
    """A changing set of the dense terms that are `offered`. Those that are `protected` stay."""

    def __init__(self, at: Position, offered: Offers, protected: Collection[Term] = ()) -> None:
        self.at, self.offered, self.protected = at, offered, protected
        self._tuned = True

    @property
    def kept(self) -> frozenset[Term]:
        return frozenset(self.at.kept)

    def weakest(self) -> Move | None:
        at = self.at
        failing = [t for t in at.failing(at.tests, at.prices) if t not in self.protected]
        if failing and failing[0].shrunk and self.refresh():  # Its variance may be out of date.
            return self.weakest()
        return Move((failing[0],)) if failing else None

    def strongest(self, barred: Collection[Term]) -> Move | None:
        self._offers = self.offered.given(self.at.fit)
        return next((m for m in self.at.adds(self._offers) if m.enters not in barred), None)

    def best_exchange(self, barred: Collection[Term]) -> Move | None:
        moves = self.at.exchanges(self._offers) if self._tuned else ()
        free = (move for move in moves if not {*move.leaves} & {*self.protected})
        return next((move for move in free if move.enters not in barred), None)

    def after(self, move: Move) -> frozenset[Term]:
        return self.kept.difference(move.leaves).union(self.at.entering(move))

    def take(self, move: Move) -> None:
        self.at = Position(fit := self.at.moved(move), self.at.rules)
        self._tuned = not any(t.shrunk and t not in self.at.rules.frozen for t in fit.places)

    def refresh(self) -> bool:
        stale, self._tuned = not self._tuned, True
        if stale:
            self.at = Position(self.at.fit.tuned(self.at.rules.frozen), self.at.rules)
        return stale
