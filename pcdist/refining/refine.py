"""Refining: climb within a pool of candidates, survey all the others, and widen the pool.

The pools follow from the statistics alone, so every read plan takes the same steps.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pcdist.moments.candidates import Candidates
from pcdist.refining.check import Effects
from pcdist.refining.pool import Kept, Pool
from pcdist.refining.survey import Survey, survey
from pcdist.search.fisher import Fisher
from pcdist.support.arrays import Floats, Index

WHOLE = 2500  # Up to this many candidates, the pool holds them all.
NEWCOMERS = 1000  # With more, so many join it at a time.


@dataclass(frozen=True, eq=False)
class Refinement:
    """A set with a certificate. Its arrays and `stand_ins` follow `kept`."""

    kept: Index
    cutoff: float
    z: Floats  # Given the other kept columns. With a sandwich, the smaller of the two.
    effects: Effects
    removed_z: dict[int, float]  # Fisher's z, given the kept ones, of each that the search kept.
    stand_ins: list[tuple[Index, Floats]]
    sandwich: Floats | None = None
    groups: int | None = None  # How many sums the sandwich rests on, if rows are grouped.
    barred: tuple[int, ...] = ()  # Columns that the sandwich would add and drop without end.


class Refiner:
    """Refines sets of one response. What it reads for one set serves the next."""

    def __init__(self, candidates: Candidates, test: Fisher, check_time: Callable[[], None]):
        self.candidates, self.test, self.check_time = candidates, test, check_time
        self.names: Sequence[str] = candidates.moments.names
        self.with_y = candidates.adjusted.with_y
        self.usable = np.flatnonzero(~candidates.adjusted.determined[: len(self.names)])
        self._whole = self.pool(self.usable) if len(self.names) <= WHOLE else None
        self._last: Survey | None = None

    def refine(self, start: Index, survivors: Index) -> Refinement:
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
            kept = pool.climb(kept, self.check_time)

    def begin(self, start: Index, survivors: Index) -> tuple[Pool, Kept]:
        """Climb from PC-simple's set and from no columns, and take the better end."""
        strongest = survivors[np.argsort(-np.abs(self.with_y[survivors]), kind="stable")]
        start = strongest[np.isin(strongest, start)][:NEWCOMERS]
        pool = self._whole or self.pool(np.union1d(start, strongest[:NEWCOMERS]))
        kept, other = (pool.climb(s, self.check_time) for s in (pool.start(np.sort(start)), ()))
        return pool, other if pool.cost(other) < pool.cost(kept) - 1e-9 else kept

    def pool(self, columns: Index) -> Pool:
        return Pool(columns, self.candidates.among(columns), self.names, self.test)

    def survey(self, pool: Pool, kept: Kept) -> Survey:
        if self._last is None or self._last.kept != kept:
            self._last = survey(kept, pool.fit(kept), self.with_y, self._strips(kept))
        return self._last

    def described(self, found: Survey, start: Index, sandwich: Floats | None = None) -> Refinement:
        """A sandwich that is below Fisher's z flattens the weights of the stand-ins to match."""
        z = found.fit.z if sandwich is None else np.minimum(found.fit.z, sandwich)
        # In a population the least difference is certain.
        trust = (z / found.fit.z) ** 2 * (1e9 if self.test.freedom is None else 1)
        stand_ins = [found.stand_ins(place, share) for place, share in enumerate(trust.tolist())]
        kept, effects = (
            np.array(found.kept, np.int64),
            Effects(found.fit.slopes, 1 - found.fit.left),
        )
        removed = {j: float(found.z[j]) for j in np.setdiff1d(start, kept).tolist()}
        return Refinement(kept, self.test.cutoff, z, effects, removed, stand_ins, sandwich)

    def _strips(self, kept: Kept) -> Iterator[tuple[Index, Floats]]:
        if self._whole is not None:
            return iter([(self._whole.columns, self._whole.rows(kept))])
        if not kept:
            return iter([(self.usable, np.empty((0, len(self.usable))))])
        return self.candidates.against(np.array(kept, np.int64))
