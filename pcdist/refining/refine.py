"""Refining: climb within a pool of candidates, survey all the others, and widen the pool.

The pools follow from the statistics alone, so every read plan takes the same steps.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pcdist.passes.candidates import Candidates
from pcdist.refining.check import Effects
from pcdist.refining.climb import Criterion, climb
from pcdist.refining.cutoffs import Cutoffs, tail_or_skew_allowance
from pcdist.refining.pool import Kept, Pool
from pcdist.refining.survey import Survey, survey
from pcdist.search.fisher import Fisher
from pcdist.sources.base import limits
from pcdist.support.arrays import Floats, Index

NEWCOMERS = 1000  # The pool of wide data grows by so many candidates at a time.


@dataclass(frozen=True, eq=False)
class Refinement:
    """A set with a certificate. `z`, `stand_ins` and `sandwich` are in the order of `kept`."""

    kept: Index
    cutoff: float
    z: Floats  # Given the other kept columns. With a sandwich, the smaller of the two.
    effects: Effects
    removed_z: dict[int, float]  # By column, the z given `kept` of those that refining removed.
    stand_ins: list[tuple[Index, Floats]]
    sandwich: Floats | None = None
    groups: int | None = None  # How many sums the sandwich rests on, if rows are grouped.
    barred: tuple[int, ...] = ()  # Columns that would be added and dropped without end.
    candidate_z: Floats | None = None  # Fisher's z of every other candidate, given the kept ones.


class Refiner:
    """Refines sets of one response. What it reads for one set serves the next."""

    def __init__(
        self, candidates: Candidates, test: Fisher, cutoffs: Cutoffs, check_time: Callable[[], None]
    ) -> None:
        self.candidates, self.test, self.check_time = candidates, test, check_time
        self.criterion = Criterion(cutoffs, self._allowance(cutoffs))
        self.names: Sequence[str] = candidates.moments.names
        self.with_y = candidates.adjusted.with_y
        self.usable = np.flatnonzero(~candidates.adjusted.determined[: len(self.names)])
        self._whole = self.pool(self.usable) if len(self.names) <= limits.TALL else None
        self._last: Survey | None = None

    def refine(self, start: Index, survivors: Index) -> Refinement:
        """Refine PC-simple's set `start`. The `survivors` of order 0 fill the first pool."""
        pool, kept = self.begin(start, survivors)
        while True:
            found = self.survey(pool, kept)
            wanted = [found.additions[:NEWCOMERS], found.earlier_copies, found.rival[found.better]]
            if not len(np.setdiff1d(np.concatenate(wanted), pool.columns)):
                return self.described(found, start)
            # Columns that nearly count may do so once others are in, and would cost a pass then.
            promising = np.argsort(-found.z, kind="stable")[:NEWCOMERS]
            wanted += [promising[found.z[promising] > 0], found.rival[:NEWCOMERS]]
            pool = self.pool(np.unique(np.concatenate([np.array(kept, np.int64), *wanted])))
            kept = climb(pool, self.criterion, kept, self.check_time)

    def begin(self, start: Index, survivors: Index) -> tuple[Pool, Kept]:
        """Climb from PC-simple's set and from no columns, and take the better end."""
        strongest = survivors[np.argsort(-np.abs(self.with_y[survivors]), kind="stable")]
        start = strongest[np.isin(strongest, start)][:NEWCOMERS]
        pool = self._whole or self.pool(np.union1d(start, strongest[:NEWCOMERS]))
        criterion, known = self.criterion, dict[Kept, Kept]()
        kept = climb(pool, criterion, pool.start(np.sort(start)), self.check_time, known)
        other = climb(pool, criterion, (), self.check_time, known)
        if set(kept) & set(criterion.barred):
            return pool, other
        if other != kept and criterion.cost(pool, other) < criterion.cost(pool, kept) - 1e-9:
            return pool, other
        return pool, kept

    def pool(self, columns: Index) -> Pool:
        return Pool(columns, self.candidates.among(columns), self.names, self.test)

    def survey(self, pool: Pool, kept: Kept) -> Survey:
        if self._last is None or self._last.kept != kept:
            fit = pool.fit(kept)
            self._last = survey(kept, fit, self.with_y, self._strips(kept), self.criterion)
        return self._last

    def described(self, found: Survey, start: Index) -> Refinement:
        """Describe the surveyed set as the end of refining from `start`."""
        fit, kept = found.fit, np.array(found.kept, np.int64)
        scale = 3e4 if self.test.freedom is None else 1  # In a population any difference counts.
        rival_z = scale * found.rival_z
        return Refinement(
            kept,
            self.criterion.cutoff(len(kept)),
            fit.z,
            Effects(fit.slopes, 1 - fit.residual_variance, fit.gains),
            {j: float(found.z[j]) for j in np.setdiff1d(start, kept).tolist()},
            [found.stand_ins(place, scale * z, rival_z) for place, z in enumerate(fit.z.tolist())],
            barred=self.criterion.barred,
            candidate_z=found.z,
        )

    def _allowance(self, cutoffs: Cutoffs) -> Floats | None:
        """Return what heavy tails add to each candidate's anytime cutoff. A sandwich needs none."""
        if not cutoffs.options.anytime or cutoffs.options.robust:
            return None
        sums, y = self.candidates.moments.sums, self.candidates.adjusted.y
        deviations = sums.deviations(slice(None))
        ends = np.array([sums.offset, sums.high - sums.low - sums.offset])
        ends /= np.where(deviations > 0, deviations, np.inf)
        return tail_or_skew_allowance(ends[:, : sums.p], ends[:, y], sums.n, cutoffs.z(1))

    def _strips(self, kept: Kept) -> Iterator[tuple[Index, Floats]]:
        if self._whole is not None:
            return iter([(self._whole.columns, self._whole.rows(kept))])
        if not kept:
            return iter([(self.usable, np.empty((0, len(self.usable))))])
        return self.candidates.against(np.array(kept, np.int64))
