"""Refining in which a test rejects only if Fisher's z and the sandwich statistic both do.

Each look at the sandwich is a pass over the rows, so a round acts on all that it learns. No cost
falls at every such step. Where a set comes round again, the steps become single; where it still
does, the column that keeps coming back is barred.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from pcdist.errors import PcdistError
from pcdist.passes.sandwich import Tests
from pcdist.refining.climb import climb
from pcdist.refining.pool import Kept
from pcdist.refining.refine import NEWCOMERS, Refinement, Refiner
from pcdist.refining.survey import Survey
from pcdist.support.arrays import Floats, Index

_BOLD_ROUNDS = 12


class RobustRefiner(Refiner):
    def refine(self, start: Index, survivors: Index) -> Refinement:
        pool, kept = self.begin(start, survivors)
        visits, barred = Counter[Kept](), list[int]()
        while True:
            self.check_time()
            visits[kept] += 1
            found = self.survey(pool, kept)
            sandwich, groups, moves = self._look(found, barred)
            z, columns = np.minimum(found.fit.z, sandwich), np.array(kept, np.int64)
            admitted = self.criterion.admits(len(kept), columns, z, found.fit.gains)
            passing = columns[admitted]
            if len(passing) == len(kept) and not len(moves) and not len(found.earlier_copies):
                return replace(
                    self.described(found, start),
                    z=z,
                    stand_ins=self._stand_ins(found, z),
                    sandwich=sandwich,
                    groups=groups,
                    barred=tuple(barred),
                )
            if max(visits.values()) == 1 and len(visits) <= _BOLD_ROUNDS:
                pool = self.pool(np.unique(np.r_[passing, moves[:, 1], found.earlier_copies]))
                kept = climb(pool, self.criterion, tuple(passing.tolist()), self.check_time)
                continue
            following = _single_step(found, np.where(admitted, np.inf, z), moves)
            if visits[following] > 1 and (entering := set(following) - set(kept)):
                barred += entering
            else:
                pool, kept = self.pool(np.array(following, np.int64)), following

    def _look(self, found: Survey, barred: list[int]) -> tuple[Floats, int | None, Index]:
        """Return the kept columns' sandwich statistics, the number of groups, and passing moves.

        A move is the place that is given up (-1 for none) and the column that enters. They are
        tested in batches, strongest first, until there is something to act on.
        """
        size, cutoff, additions = len(found.kept), self.criterion.cutoff, found.additions
        exchanges = np.flatnonzero(found.better)
        exchanges = exchanges[np.argsort(-found.rival_z[exchanges], kind="stable")]
        places = np.concatenate([np.full(len(additions), -1), found.place[exchanges]])
        moves = np.column_stack([places, np.concatenate([additions, found.rival[exchanges]])])
        moves = moves[~np.isin(moves[:, 1], barred)]
        needed = np.where(moves[:, 0] < 0, cutoff(size + 1), cutoff(size))
        kept = np.array(found.kept, np.int64)
        own = np.column_stack([np.arange(size), kept])
        z, groups = self._sandwich(Tests(kept, *np.vstack([own, moves[:NEWCOMERS]]).T))
        sandwich, passing = z[:size], moves[:NEWCOMERS][z[size:] > needed[:NEWCOMERS]]
        for at in range(NEWCOMERS, len(moves), 4 * NEWCOMERS):
            if len(passing) or (sandwich <= cutoff(size)).any():
                break
            batch = slice(at, at + 4 * NEWCOMERS)
            passing = moves[batch][self._sandwich(Tests(kept, *moves[batch].T))[0] > needed[batch]]
        return sandwich, groups, passing

    def _stand_ins(self, found: Survey, z: Floats) -> list[tuple[Index, Floats]]:
        """Weigh the stand-ins of kept columns whose robust statistics are `z`.

        Fisher's statistics for a place shrink by the same factor as the kept column's, because
        they compare close columns with less noise than sandwiches would. But a rival that fails
        its own sandwich test, as one with a few outlying rows does, gets no more than that gives.
        """
        rival_z = found.rival_z * (z / found.fit.z)[found.place]
        (close,) = (found.close & ~found.copy).nonzero()
        kept = np.array(found.kept, np.int64)
        own, _ = self._sandwich(Tests(kept, found.place[close], found.rival[close]))
        failing = own <= self.criterion.cutoff(len(kept))
        rival_z[close[failing]] = np.minimum(rival_z[close], own)[failing]
        return [found.stand_ins(place, value, rival_z) for place, value in enumerate(z.tolist())]

    def _sandwich(self, tests: Tests) -> tuple[Floats, int | None]:
        """Return the statistics on the scale of z, and the number of groups."""
        if not len(tests.columns):
            return np.empty(0), None
        raw, groups = self.candidates.sandwich(tests)
        if groups is not None:
            return among_groups(raw, groups), groups
        moments = self.candidates.moments
        # Centring in each level makes its rows' products alike, which single rows do not show.
        return raw * np.sqrt(1 - moments.absorbed / moments.sums.n), None


def among_groups(raw: Floats, groups: int) -> Floats:
    """Return the z of a one-sample t-test on the groups' sums. T cannot exceed sqrt(groups)."""
    from scipy.special import ndtri, stdtr

    if groups < 2:
        raise PcdistError(
            "All rows are in one group, and a robust test compares groups. "
            "Name a finer column in --groups, or give fewer rows in --blocks."
        )
    t = raw * np.sqrt((groups - 1) / np.maximum(groups - raw**2, 1e-12))
    return np.minimum(-ndtri(np.maximum(stdtr(groups - 1, -t), 1e-320)), t)


def _single_step(found: Survey, failing_z: Floats, moves: Index) -> Kept:
    """Drop the weakest column that fails, or else make one move. Those that pass have z = inf."""
    kept = set(found.kept)
    if np.isfinite(failing_z).any():
        kept.remove(found.kept[failing_z.argmin()])
    else:
        earlier = np.flatnonzero(np.isin(found.rival, found.earlier_copies) & found.copy)
        place, column = (
            moves[0] if len(moves) else (found.place[earlier[0]], found.rival[earlier[0]])
        )
        kept = kept - {found.kept[place] if place >= 0 else -1} | {int(column)}
    return tuple(sorted(kept))
