"""Refining terms: climb within a pool of candidates, survey all the others, and widen the pool.

The pools follow from the statistics alone, so every read plan takes the same steps.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pcdist.refining.cutoffs import Cutoffs, tail_or_skew_allowance
from pcdist.refining.survey import COVERED, NEGLIGIBLE, SHARE_OF_EVIDENCE, related_share
from pcdist.support.arrays import Floats, Index
from pcdist.terms.basis import Basis
from pcdist.terms.climb import Outlook, climb, cost, exceeds
from pcdist.terms.design import INTERCEPT, Coefficients, Design
from pcdist.terms.families import Family, Gaussian
from pcdist.terms.gram import Beside, Gram, Kept, Solved
from pcdist.terms.newton import penalised
from pcdist.terms.prices import Evidence, Judge, Judged, as_z

POOL = 1500  # Coordinates. A design of no more is one pool, and a pool grows by so many at most.
_NEARLY = 60  # So many coordinates that nearly count join a pool, as they may count later.
# Each coordinate of a curve is penalised by this share of its own sum of squares. That keeps the
# curves of close columns from cancelling each other with large values.
RIDGE, _DOUBLING = 3e-3, 6  # At this degree the penalty is twice as large.


class Products(Protocol):
    """Where the products of terms come from: the rows, or moments that were saved."""

    @property
    def basis(self) -> Basis: ...
    @property
    def family(self) -> Family: ...
    @property
    def rows(self) -> int: ...
    def gram(self, columns: Index) -> Gram: ...
    def survey(
        self, fit: Solved, coefficients: Coefficients, family: Family
    ) -> Iterator[Beside]: ...


@dataclass(frozen=True, eq=False)
class Survey:
    """One look at every candidate from a kept set."""

    z: Floats  # Of its best form given the kept terms; 0 for those.
    promise: Floats  # Its merit as an add, or the gain in merit from its best exchange.
    wanted: Index  # The candidates that may break the certificate, the most promising first.
    rivals: list[tuple[Index, Floats]]  # For each kept term: who could take its place, and merits.


@dataclass(frozen=True, eq=False)
class Certified:
    """A set of terms with a certificate. Its lists follow `kept`, which ascends."""

    kept: Kept
    evidence: list[Evidence]
    stand_ins: list[tuple[Index, Floats]]
    z: Floats  # Of every candidate, given the kept ones or the other kept ones.
    coefficients: Coefficients
    spreads: Floats  # The deviation of each kept column's first coordinate, given the covariates.
    deviance: float
    null_deviance: float
    barred: tuple[int, ...]  # Columns that would enter and leave without end.
    dispersion: float = 1.0
    groups: int | None = None
    separated: tuple[int, ...] = ()  # Columns that have no finite best coefficient.
    unconfirmed: tuple[int, ...] = ()  # Columns that pass the score test by far, but no sandwich.


class TermRefiner:
    """Refines for a Gaussian response, whose Gram matrix holds every test exactly."""

    slack = 0.0  # The share of a price, above the degrees of freedom, that a screen forgives.
    margin = 0.0  # How much less merit an exchange may seem to have, and still be tried.

    def __init__(
        self, products: Products, cutoffs: Cutoffs, check_time: Callable[[], None]
    ) -> None:
        self.products, self.basis, self.check_time = products, products.basis, check_time
        self.judge = Judge(
            cutoffs, products.rows, products.family.name == "gaussian", floor=cutoffs.min_gain
        )
        family, options = products.family, cutoffs.options
        if options.anytime and isinstance(family, Gaussian) and not options.robust:
            ends, rows = self.basis.extremes(products.rows), products.rows
            allowance = tail_or_skew_allowance(ends, np.array(family.ends), rows, cutoffs.z(1))
            self.judge = self.judge.at(allowance=allowance)
        self.related = related_share(options.fdr, products.rows)
        self.barred: set[int] = set()
        self.own_z: Floats | None = None  # Each candidate's z with none kept, if that was surveyed.
        self.widths = np.zeros(self.basis.candidates, np.int64)
        usable = self.basis.usable()
        if len(usable):
            self.widths[usable] = (
                Design(self.basis, usable).forms[:, -1] * products.family.predictors
            )

    def refine(self, start: Index) -> Certified:
        """Climb to a certified set. `start` is what PC-simple kept."""
        usable, start = np.flatnonzero(self.widths), start[self.widths[start] > 0]
        whole = self.takes_whole()
        pool = usable if whole else self._within_limit(start)
        outlook, found = self.begin(pool, start), None
        cleared, visited = outlook.fit.gram.design.columns, {frozenset(outlook.fit.kept)}
        while True:
            if found is None:
                found = self.survey(outlook, [outlook.beside] if whole else self.besides(outlook))
            if not (kept := outlook.fit.kept):
                self.own_z = found.z
            if not len(wanted := found.wanted[~np.isin(found.wanted, cleared)]):
                return self.certified(outlook, found)
            nearly = np.argsort(-found.promise.round(6), kind="stable")[len(found.wanted) :][
                :_NEARLY
            ]
            nearly = nearly[np.isfinite(found.promise[nearly])]
            nearly = nearly[np.cumsum(self.widths[nearly]) <= _NEARLY]
            newcomers = self._within_limit(np.append(wanted, nearly))
            pool = np.union1d(newcomers, np.array([j for j, _ in kept], np.int64))
            outlook = self.climb(pool, kept)
            pool = outlook.fit.gram.design.columns  # The climb may have narrowed it.
            if frozenset(outlook.fit.kept) in visited:  # Its pool has been tried from that set.
                pool = np.union1d(pool, newcomers)
            visited.add(frozenset(outlook.fit.kept))
            if outlook.fit.kept == kept:
                cleared = np.union1d(cleared, pool)
            else:
                found, cleared = None, pool

    def takes_whole(self) -> bool:
        return bool(self.widths.sum() <= POOL)

    def _within_limit(self, columns: Index) -> Index:
        before = np.cumsum(self.widths[columns]) - self.widths[columns]
        return np.sort(columns[before < POOL])

    def begin(self, pool: Index, start: Index) -> Outlook:
        """Climb from PC-simple's set and from no columns, and take the better end."""
        gram = self.products.gram(pool if len(pool) else np.zeros(1, np.int64))
        empty = gram.solved(())
        self.judge = self.judge.at(null_deviance=empty.deviance)
        start = start[np.isin(start, pool)][: self.products.rows // 4]
        starts = dict.fromkeys([(), tuple((j, 0) for j in start.tolist())])
        ends = [
            climb(gram.solved(each), self.judge, self.barred, self.check_time) for each in starts
        ]
        return ends[-1] if exceeds(cost(ends[0]), cost(ends[-1])) else ends[0]

    def climb(self, pool: Index, kept: Kept) -> Outlook:
        fit = self.products.gram(pool).solved(kept)
        return climb(fit, self.judge, self.barred, self.check_time)

    def besides(self, outlook: Outlook) -> Iterator[Beside]:
        return self.products.survey(
            outlook.fit, {INTERCEPT: np.zeros((1, 1))}, self.products.family
        )

    def screened(self, judged: Judged) -> Floats:
        """Return the merits with the slack that this refiner's approximate tests need."""
        excess = np.where(np.isfinite(judged.prices), judged.prices - judged.freedom, 0)
        return judged.merits + self.slack * excess

    def survey(self, outlook: Outlook, besides: Iterable[Beside]) -> Survey:
        p, size = self.basis.candidates, len(outlook.fit.kept)
        z, promise = np.zeros(p), np.full(p, -np.inf)
        rivals: list[list[tuple[Index, Floats]]] = [[] for _ in range(size)]
        for beside in besides:
            self.check_time()
            at = np.flatnonzero(outlook.outside(beside)[:, 0])
            columns, added = beside.design.columns[at], outlook.added(beside)
            best = at, added.merits[at].argmax(axis=1)
            z[columns] = as_z(added.statistics[best], added.freedom[best])
            own = self.screened(added)[at].max(axis=1)
            for place, merit in enumerate(outlook.merits):
                judged = outlook.in_place(place, beside)
                best = at, judged.merits[at].argmax(axis=1)
                merits, gains = judged.merits[best], judged.gains[best]
                better = exceeds(merits, merit - self.margin) & (merits > -self.margin)
                own = np.where(
                    better, np.maximum(own, np.minimum(merits - merit + self.margin, 1)), own
                )
                related = (added.gains[best] <= (1 - self.related) * gains) & np.isfinite(merits)
                related &= merits >= merit - NEGLIGIBLE
                rivals[place].append((columns[related], merits[related]))
            promise[columns] = own
        promise[list(self.barred)] = -np.inf
        wanted = np.flatnonzero(promise > 0)
        wanted = wanted[np.argsort(-promise[wanted].round(6), kind="stable")]
        joined = [tuple(map(np.concatenate, zip(*each, strict=True))) for each in rivals]
        return Survey(z, promise, wanted, joined)  # type: ignore[arg-type]

    def evidence(self, outlook: Outlook, place: int) -> Evidence:
        own, at = outlook.owns[place], (0, outlook.fit.kept[place][1])
        about = float(own.statistics[at]), float(own.prices[at])
        return Evidence(float(own.gains[at]), int(own.freedom[at]), *about)

    def final_fit(self, outlook: Outlook) -> tuple[Coefficients, tuple[int, ...]]:
        """Return the coefficients to show and to predict with, and the separated columns."""
        gram = outlook.fit.gram
        step = penalised(gram, self.ridge(gram)).solved(outlook.fit.kept).step()[0]
        return gram.design.scatter(step), ()

    def ridge(self, gram: Gram) -> Floats:
        """Return the penalty on each coordinate. That on a curve grows with the degree."""
        design, curved = gram.design, np.zeros(gram.design.size)
        for at in design.knots:
            own = curved[design.starts[at] + 1 + design.indicated[at] : design.starts[at + 1]]
            own[:] = 1 + (np.arange(len(own)) / _DOUBLING) ** 2
        squares = 1 / np.where(gram.unit > 0, gram.unit, np.inf) ** 2
        return RIDGE * np.repeat(curved, gram.predictors) * squares

    def certified(self, outlook: Outlook, found: Survey) -> Certified:
        fit, z = outlook.fit, found.z.copy()
        order = sorted(range(len(fit.kept)), key=fit.kept.__getitem__)
        kept = tuple(fit.kept[i] for i in order)
        evidence = [self.evidence(outlook, i) for i in order]
        columns = np.array([j for j, _ in kept], np.int64)
        freedom = np.array([each.freedom for each in evidence], np.int64)
        z[columns] = as_z(np.array([each.statistic for each in evidence]), freedom)
        stand_ins, discoveries = [], self.judge.cutoffs.options.fdr is not None
        for i, each in zip(order, evidence, strict=True):
            seeming = float(outlook.owns[i].statistics[0, fit.kept[i][1]])
            trust = min(each.statistic / seeming, 1) if seeming > 0 else 1
            # Under a false discovery rate, a share of the kept column's evidence is enough.
            floor = outlook.merits[i] - (1 - SHARE_OF_EVIDENCE) * seeming if discoveries else np.inf
            stand_ins.append(
                _heaviest(fit.kept[i][0], outlook.merits[i], *found.rivals[i], trust, floor)
            )
        first = [fit.gram.coordinates(term)[0] for term in kept]
        left = np.maximum(1 - (fit.first(0).factor[:, first] ** 2).sum(axis=0), 0)
        coefficients, separated = self.final_fit(outlook)
        about = (
            self.deviance(outlook),
            self.judge.null_deviance,
            tuple(sorted(self.barred - {*columns})),
        )
        return Certified(
            kept, evidence, stand_ins, z, coefficients, np.sqrt(left), *about, separated=separated
        )

    def deviance(self, outlook: Outlook) -> float:
        return max(outlook.fit.deviance, 0.0)


def _heaviest(
    column: int, merit: float, rivals: Index, merits: Floats, trust: float, floor: float
) -> tuple[Index, Floats]:
    """List the heaviest columns for a kept one's place, itself among them, and their weights.

    A weight is in proportion to exp(trust * merit / 2). A rival that seems better than the kept
    column was tried, and failed an exact test: it is left out. One whose merit reaches `floor` is
    listed whatever its weight.
    """
    tried = merits > merit + 1e-6 * (1 + abs(merit))
    columns, merits = np.append(column, rivals[~tried]), np.append(merit, merits[~tried])
    weights = np.exp(trust * (merits - merits.max()) / 2)
    weights /= weights.sum()
    order = np.argsort(-weights.round(6), kind="stable")
    least = weights[order[np.searchsorted(np.cumsum(weights[order]), COVERED)]]
    order = order[((weights >= least * (1 - 1e-5)) | (merits >= floor))[order] | (order == 0)]
    return columns[order], weights[order]
