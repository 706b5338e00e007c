"""`LineRefiner`: climb within a pool of plain columns, survey all the others, and widen the pool.

The pools follow from the statistics alone, so every read plan takes the same steps. With robust
tests, a test rejects only if Fisher's z and the sandwich statistic both do.
"""

from collections.abc import Callable, Collection, Iterator

import numpy as np

from pcdist.passes.candidates import Candidates
from pcdist.passes.sandwich import Tests
from pcdist.refining.check import Effects
from pcdist.refining.climb import Move, Refiner, climb, robust_z
from pcdist.refining.cutoffs import Cutoffs, tail_or_skew_allowance
from pcdist.refining.lines.pool import Kept, Pool
from pcdist.refining.lines.state import Criterion, LineState, moved
from pcdist.refining.lines.survey import LineSurvey, survey
from pcdist.refining.refine import Refinement
from pcdist.search.fisher import Fisher
from pcdist.sources.base import limits
from pcdist.support.arrays import Floats, Index

NEWCOMERS = 1000  # The pool of wide data grows by so many candidates at a time.


class LineRefiner(Refiner[int]):
    """Refines sets of one response. What it reads for one set serves the next."""

    def __init__(
        self, candidates: Candidates, test: Fisher, cutoffs: Cutoffs, check_time: Callable[[], None]
    ) -> None:
        super().__init__(check_time)
        self.candidates, self.test, self.robust = candidates, test, cutoffs.options.robust
        self.criterion = Criterion(cutoffs, self._allowance(cutoffs))
        self.names, self.with_y = candidates.moments.names, candidates.adjusted.with_y
        self.usable = np.flatnonzero(~candidates.adjusted.determined[: len(self.names)])
        self._whole = self._pool(self.usable) if len(self.names) <= limits.TALL else None
        self._last: LineSurvey | None = None
        self._sandwich = np.empty(0)  # Of the last review's kept columns.
        self._groups: int | None = None

    def refine(self, start: Index, survivors: Index) -> Refinement:
        """Refine PC-simple's set `start`. The `survivors` of order 0 fill the first pool."""
        self.barred.clear()
        self.certify(self._begin(start, survivors))
        last = self._last
        assert last is not None
        fit, kept = last.fit, np.array(last.kept, np.int64)
        z = np.minimum(fit.z, self._sandwich) if self.robust else fit.z
        scale = 3e4 if self.test.freedom is None else 1  # In a population any difference counts.
        rival_z = scale * (self._robust_rivals(last, z) if self.robust else last.rival_z)
        return Refinement(
            kept,
            self.criterion.cutoff(len(kept)),
            z,
            Effects(fit.slopes, 1 - fit.residual_variance, fit.gains),
            {j: float(last.z[j]) for j in np.setdiff1d(start, kept).tolist()},
            [last.stand_ins(place, scale * own, rival_z) for place, own in enumerate(z.tolist())],
            self._sandwich if self.robust else None,
            self._groups,
            tuple(sorted(j for j in self.barred - {*last.kept} if last.z[j] > 0)),
            last.z,
        )

    def _begin(self, start: Index, survivors: Index) -> frozenset[int]:
        """Climb from PC-simple's set and from no columns, and take the better end."""
        strongest = survivors[np.argsort(-np.abs(self.with_y[survivors]), kind="stable")]
        start = strongest[np.isin(strongest, start)][:NEWCOMERS]
        self.pool = self._whole or self._pool(np.union1d(start, strongest[:NEWCOMERS]))
        known = dict[frozenset[int], frozenset[int]]()
        kept, other = (
            self._climb(each, self.barred, known) for each in (self.pool.start(np.sort(start)), ())
        )
        if other == kept or kept & self.barred:
            return other
        ours, theirs = (self.criterion.cost(self.pool, tuple(sorted(s))) for s in (kept, other))
        return other if theirs < ours - 1e-9 else kept

    def _climb(
        self, kept: Collection[int], barred: set[int], known: dict | None = None
    ) -> frozenset[int]:
        return climb(LineState(self.pool, self.criterion, kept), barred, self.check_time, known)

    def review(self, kept: frozenset[int]) -> list[Move]:
        ordered: Kept = tuple(sorted(kept))
        if self._last is None or self._last.kept != ordered:
            fit, strips = self.pool.fit(ordered), self._strips(ordered)
            self._last = survey(ordered, fit, self.with_y, strips, self.criterion)
        last, columns = self._last, np.array(ordered, np.int64)
        better = np.flatnonzero(last.better)
        better = better[np.argsort(-last.rival_z[better], kind="stable")]
        earlier = np.flatnonzero(last.copy & (last.rival < columns[last.place]))
        # A move is the place that is given up, or -1, and the column that enters.
        places = np.r_[np.full(len(last.additions), -1), last.place[better], last.place[earlier]]
        moves = np.column_stack(
            [places, np.r_[last.additions, last.rival[better], last.rival[earlier]]]
        )
        # The climb has had the last word on its own pool, unless a sandwich takes part.
        moves = moves[~np.isin(moves[:, 1], [*self.barred] if self.robust else self.pool.columns)]
        if self.robust:
            moves = self._passing(columns, moves)
            z = np.minimum(last.fit.z, self._sandwich)
            failing = np.flatnonzero(~self.criterion.admits(len(kept), columns, z, last.fit.gains))
            drops = [Move((ordered[place],)) for place in failing[np.argsort(z[failing])].tolist()]
        listed = [Move(ordered[at : at + 1] * (at >= 0), j) for at, j in moves[:NEWCOMERS].tolist()]
        return drops + listed if self.robust else listed

    def leap(self, moves: list[Move]) -> frozenset[int]:
        assert self._last is not None and self.kept is not None
        last, kept = (
            self._last,
            self.kept.difference(*(m.leaves for m in moves if m.enters is None)),
        )
        wanted = [*kept, *(move.enters for move in moves if move.enters is not None)]
        if not self.robust:
            # Columns that nearly count may do so once others are in, and would cost a pass then.
            promising = np.argsort(-last.z, kind="stable")[:NEWCOMERS]
            wanted += [*promising[last.z[promising] > 0], *last.rival[:NEWCOMERS]]
        self.pool = self._pool(np.unique(np.array([*wanted, *self.kept], np.int64)))
        dropped = self.kept - kept
        return self._climb(kept, self.barred | dropped if dropped else self.barred)

    def step(self, move: Move) -> frozenset[int]:
        assert self.kept is not None
        following = moved(self.kept, move)
        self.pool = self._pool(np.array(sorted(self.kept | following), np.int64))
        return following

    def _passing(self, kept: Index, moves: Index) -> Index:
        """Test the kept columns robustly, and moves in batches until there is something to do."""
        size, cutoff = len(kept), self.criterion.cutoff
        needed = np.where(moves[:, 0] < 0, cutoff(size + 1), cutoff(size))
        own = np.column_stack([np.arange(size), kept])
        z = self._robust_z(Tests(kept, *np.vstack([own, moves[:NEWCOMERS]]).T))
        self._sandwich, passing = z[:size], moves[:NEWCOMERS][z[size:] > needed[:NEWCOMERS]]
        for at in range(NEWCOMERS, len(moves), 4 * NEWCOMERS):
            if len(passing) or (self._sandwich <= cutoff(size)).any():
                break
            batch = slice(at, at + 4 * NEWCOMERS)
            passing = moves[batch][self._robust_z(Tests(kept, *moves[batch].T)) > needed[batch]]
        return passing

    def _robust_rivals(self, last: LineSurvey, z: Floats) -> Floats:
        """Return the statistics of the rivals of kept columns whose robust statistics are `z`.

        Fisher's statistics for a place shrink by the same factor as the kept column's, because
        they compare close columns with less noise than sandwiches would. But a rival that fails
        its own sandwich test, as one with a few outlying rows does, gets no more than that gives.
        """
        rival_z = last.rival_z * (z / last.fit.z)[last.place]
        (close,) = (last.close & ~last.copy).nonzero()
        own = self._robust_z(
            Tests(np.array(last.kept, np.int64), last.place[close], last.rival[close])
        )
        failing = own <= self.criterion.cutoff(len(z))
        rival_z[close[failing]] = np.minimum(rival_z[close], own)[failing]
        return rival_z

    def _robust_z(self, tests: Tests) -> Floats:
        if not len(tests.columns):
            return np.empty(0)
        (raw, self._groups), moments = self.candidates.sandwich(tests), self.candidates.moments
        return robust_z(raw, self._groups, moments.absorbed / moments.sums.n)

    def _pool(self, columns: Index) -> Pool:
        return Pool(columns, self.candidates.among(columns), self.names, self.test)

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
