"""Families under --within: each stratum has an intercept of its own, which no fit estimates."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from pcdist.errors import PcdistError
from pcdist.moments.sums import NONE
from pcdist.support.arrays import Floats, Index
from pcdist.terms.families.base import Baseline, Family, Likelihood, Shares, Working
from pcdist.terms.families.classes import Binomial
from pcdist.terms.families.matched import MOST_CELLS, conditional_chances
from pcdist.terms.held import HeldRows, RowBlock, Totals, each_block, tally


def stratified(family: Family, held: HeldRows) -> Likelihood:
    """Give a family the strata of its rows, if they have any and it does not know them yet."""
    if (strata := held.holder.strata) is None or isinstance(family, Baseline):
        return family
    if family.predictors > 1:
        raise PcdistError(
            "With more than two classes there is no conditional likelihood here to take out the "
            f"effects of {strata.name}. Compare two classes at a time, or give --adjust in place "
            "of --within if its levels are large."
        )
    if isinstance(family, Binomial):
        return Conditional.within(family, held)
    present = held.sum("Counting strata", partial(each_block, _strata))["tally"]
    used = len(present) if np.isfinite(present[0, 0]) else strata.count
    return Stratified(family, strata.count, used - 1)


@dataclass(frozen=True, eq=False)
class Stratified(Baseline):
    """A family whose intercept is at its best in each stratum: fixed effects.

    For least squares and for counts, that equals the conditional likelihood.
    """

    inner: Family
    cells: int
    absorbed: int = 0
    levels: Floats | None = None  # At a fit: the intercept of each stratum,
    means: Floats = field(default_factory=partial(np.empty, 0))  # and its means of some functions.

    def outcome(self, rows: RowBlock) -> Floats:
        return np.vstack([self.inner.outcome(rows), rows.numbers("stratum")])

    def working(self, eta: Floats, outcome: Floats, weights: Floats) -> Working:
        own = 0 if self.levels is None else self.levels[outcome[-1].astype(np.intp), None]
        return self.inner.working(eta + own, outcome[:-1], weights)

    def shares(self, eta: Floats, outcome: Floats, weights: Floats) -> Shares:
        working = self.working(eta, outcome, weights)
        own = [working.weights[0], *working.residuals.T[: self.levels is None]]
        return [(outcome[-1].astype(np.int64), np.column_stack(own))]

    def given(self, totals: Floats) -> Self:
        weights, residuals = totals.T
        return replace(self, levels=self.inner.shift(residuals / np.maximum(weights, 1e-300)))

    def shared(self, chunks: Iterator[tuple[slice, Floats]]) -> Floats:
        """Return the sum over strata of s s' / w, for their sums s of the design and w of 1."""
        scaled = (sums / np.sqrt(np.maximum(sums[:, :1], 1e-300)) for _, (sums,) in chunks)
        return sum((each.T @ each for each in scaled), np.zeros((1, 1)))

    def with_means(self, sums: Floats) -> Self:
        """The first of the functions is the constant 1."""
        return replace(self, means=sums[0] / np.maximum(sums[0][:, :1], 1e-300))

    def centred(self, values: Floats, outcome: Floats, weights: Floats) -> tuple[Floats, Floats]:
        return values - self.means[outcome[-1].astype(np.intp)], np.zeros((1, 1))


@dataclass(frozen=True, eq=False, kw_only=True)
class Conditional(Stratified):
    """Logistic regression given the number of events in each stratum.

    That likelihood ties a stratum's rows together, so their linear predictors pass through the
    client: before a baseline is given, each row is a cell.
    """

    order: Index  # The rows' numbers, by stratum.
    starts: Index  # Where each stratum starts in that order.
    facts: Floats  # In that order, each row's response and weight.
    strata: int
    constant: float = 0.0

    @classmethod
    def within(cls, family: Binomial, held: HeldRows) -> Self:
        listed = held.sum("Listing the strata", partial(each_block, partial(_listed, family)))[
            "rows"
        ]
        row, stratum, *facts = listed[np.argsort(listed[:, 1], kind="stable")].T
        changes = np.diff(stratum) > 0
        if (np.diff(facts[1])[~changes] != 0).any():
            raise PcdistError(
                "Conditional logistic regression weighs whole strata, and these weights differ "
                "within some. Give each stratum of --within one weight."
            )
        starts, order = np.r_[0, np.flatnonzero(changes) + 1, len(row)], row.astype(np.int64)
        return cls(
            family,
            held.source.rows.x.shape[0],
            len(starts) - 2,
            order=order,
            starts=starts,
            facts=np.array(facts),
            strata=int(stratum[-1]) + 1,
        )

    def outcome(self, rows: RowBlock) -> Floats:
        return np.vstack([self.inner.outcome(rows), rows.numbers("row"), rows.numbers("stratum")])

    def shares(self, eta: Floats, outcome: Floats, weights: Floats) -> Shares:
        if self.levels is None:
            return [(outcome[1].astype(np.int64), np.ascontiguousarray(eta))]
        return [(outcome[2].astype(np.int64), self.working(eta, outcome, weights).weights.T)]

    def given(self, totals: Floats) -> Self:
        """Find each row's chance of an event given its stratum's number of them, and its weight."""
        eta, (events, weights) = totals[self.order, 0], self.facts
        own, room = np.empty((2, len(eta))), np.empty((2, MOST_CELLS))
        deviance = conditional_chances(eta, events, weights, self.starts, own, room)
        levels = np.zeros((2, len(totals)))
        levels[:, self.order] = own
        return replace(
            self, cells=self.strata, levels=levels, constant=deviance, order=NONE, facts=np.empty(0)
        )

    def working(self, eta: Floats, outcome: Floats, weights: Floats) -> Working:
        assert self.levels is not None
        chances, spread = self.levels[:, outcome[1].astype(np.intp)]
        return Working((weights * spread)[None], (weights * (outcome[0] - chances))[:, None], 0.0)


def _strata(rows: RowBlock) -> Totals:
    return {"tally": tally(rows.numbers("stratum") * 1.0, np.ones((rows.height, 1)))}


def _listed(family: Family, rows: RowBlock) -> Totals:
    known = rows.numbers("row"), rows.numbers("stratum"), family.outcome(rows)[0], rows.weights
    return {"rows": np.column_stack(known)}
