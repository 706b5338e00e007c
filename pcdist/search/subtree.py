"""The search of one subtree, for a bounded amount of work.

A compiled walk needs the matrix of its columns. Where they are many, the size-aware bound is first
applied from a few rows of the correlations, which mostly leaves small subtrees.
"""

from dataclasses import dataclass, field

import numpy as np

from pcdist.search.context import FEW, Columns, Context, OrderPool
from pcdist.search.kernels import leaves, tree
from pcdist.search.kernels.bounds import SCORE, SIZED_SPACE, conditioned, sized_gap
from pcdist.search.kernels.partial import threshold
from pcdist.search.kernels.tree import Goal
from pcdist.support.arrays import Floats, Index

_STEP = 5e4  # The work of a step in Python.
_WALK_BELOW = 150  # With more columns, one compiled node costs more than a step in Python.
_CELL = 5.0  # The work, for each cell of its matrix, of starting a walk.


@dataclass
class Outcome:
    """What one job found, and what it left undone."""

    smallest: float  # The smallest statistic seen, by this job or before it.
    nearest: Columns | None = None  # The set that gave `smallest`, if this job found it.
    exact: bool = False  # Whether it is certain that no set covered has a smaller statistic.
    witness: Columns | None = None
    safe: int = 0  # No witness exists up to this order.
    # The subtrees that are still to be searched, each as its forced and its undecided columns.
    subtrees: list[tuple[Columns, Columns]] = field(default_factory=list)
    nodes: int = 0
    work: float = 0.0


def comes_after(witness: Columns | None, forced: Columns, undecided: Columns | Index) -> bool:
    """Whether no set of a subtree precedes the known witness in lexicographic order."""
    if witness is None:
        return False
    return tuple(sorted((*forced, *undecided[: len(witness) - len(forced)]))) >= witness


class Subtree:
    """A search of one column's sets, which ends when they are settled or the budget is spent."""

    def __init__(
        self, context: Context, pool: OrderPool, column: int, goal: Goal, outcome: Outcome
    ):
        self.context, self.pool, self.column, self.goal = context, pool, column, goal
        self.outcome = outcome
        outcome.exact, outcome.safe = goal.share == 1, goal.largest

    def search(self, forced: Columns, undecided: Index) -> Outcome:
        outcome, goal = self.outcome, self.goal
        stack = [(forced, undecided)]
        while stack and outcome.work < goal.budget:
            forced, undecided = stack.pop()
            enough = len(forced) + len(undecided) >= goal.fewest
            late = goal.fewest == goal.largest and comes_after(outcome.witness, forced, undecided)
            if enough and not late:
                stack += self._step(forced, undecided)
        outcome.subtrees[:0] = [(forced, tuple(rest.tolist())) for forced, rest in stack]
        return outcome

    def _step(self, forced: Columns, undecided: Index) -> list[tuple[Columns, Index]]:
        """Settle a node, or return its branches. The last branch is to be searched first."""
        goal, more = self.goal, self.goal.largest - len(forced)
        # The pool's crowding holds for sets up to its own order only.
        crowding_holds = self.pool.crowding is not None and goal.largest <= self.pool.order
        if len(undecided) > max(FEW, more) and crowding_holds and more:
            undecided, score = self._shortlist(forced, undecided)
            if len(undecided) > max(FEW, more) and goal.fewest == goal.largest:
                if more == 1:
                    return [(forced, undecided[FEW:]), (forced, undecided[:FEW])]
                if len(undecided) > _WALK_BELOW and np.isfinite(score).all():
                    at = self._branch(forced, undecided, score)
                    rest = np.delete(undecided, at)
                    return [(forced, rest), (tuple(sorted((*forced, int(undecided[at])))), rest)]
        if len(forced) + len(undecided) > self.context.capacity(goal.largest):
            # A set with `more` further columns misses at least one of `more + 1` groups.
            groups = np.array_split(np.arange(len(undecided)), more + 1)
            return [(forced, np.delete(undecided, group)) for group in groups]
        if len(forced) + len(undecided) >= goal.fewest:
            self.outcome.subtrees += self._walk(forced, undecided)
        return []

    def _shortlist(self, forced: Columns, undecided: Index) -> tuple[Index, Floats]:
        """Return the columns that the size-aware bound cannot rule out, and their scores."""
        context, goal, outcome, count = self.context, self.goal, self.outcome, len(undecided)
        assert self.pool.crowding is not None
        fewest, most = max(goal.fewest - len(forced), 0), goal.largest - len(forced)
        members = np.concatenate([np.array(forced, np.int64), undecided])
        rows, _ = context.frame(self.column, members, len(forced) + 2)
        columns = np.empty((SIZED_SPACE, rows.shape[1]))
        crowding = self.pool.crowding.take(undecided, axis=0)
        vx, vy, cov, _, unit, growth = conditioned(rows, len(forced), crowding, most, columns)
        outcome.work, outcome.nodes = outcome.work + _STEP + 30 * count, outcome.nodes + 1
        if min(vx, vy) < 1e-9:
            return undecided, np.full(count, np.inf)
        z = max(context.cutoff, goal.share * outcome.smallest)
        corner = vx, vy, cov, threshold(z, context.weights[goal.largest]), unit, growth
        gap, floor = sized_gap(corner, columns, count, fewest, most)
        score = columns[SCORE, :count]
        keep = np.zeros(count, bool) if gap < 0 else ~(score < floor)
        return undecided[keep], score[keep]

    def _branch(self, forced: Columns, undecided: Index, score: Floats) -> int:
        """Choose the column to branch on, and return its place in `undecided`.

        That is the column with the best score. While some sets come after the known witness, it is
        the first column instead, since that splits those sets off.
        """
        last = tuple(sorted((*forced, *undecided[len(forced) - self.goal.largest :].tolist())))
        return 0 if self.outcome.witness and last >= self.outcome.witness else int(score.argmax())

    def _walk(self, forced: Columns, undecided: Index) -> list[tuple[Columns, Columns]]:
        """Run the compiled walk on a node, and return the subtrees that it left unsearched."""
        context, goal, outcome = self.context, self.goal, self.outcome
        members = np.union1d(forced, undecided).astype(np.int64) if forced else undecided
        frame, ids = context.frame(self.column, members)
        start = np.full(len(ids), tree.UNDECIDED, np.int8)
        if forced:
            start[2 + np.searchsorted(members, forced)] = tree.FORCED
        tally, sets = np.zeros(6), np.zeros((4, goal.largest + 1), np.int64)
        tally[leaves.SMALLEST] = outcome.smallest
        if witness := outcome.witness:
            sets[leaves.WITNESS, : len(witness)], tally[leaves.WITNESS_SIZE] = witness, len(witness)
        room = np.empty((goal.largest + 2, goal.largest + 2))
        book = leaves.Logbook(frame, ids, context.weights, context.cutoff, tally, sets, room)
        left = tree.walk(book, start, goal._replace(budget=max(goal.budget - outcome.work, 1.0)))

        outcome.smallest, nearest, size, safe, work, nodes = tally.tolist()
        outcome.witness = tuple(sets[leaves.WITNESS, : int(size)].tolist()) or None
        outcome.nearest = tuple(sets[leaves.NEAREST, : int(nearest)].tolist()) or outcome.nearest
        outcome.safe, outcome.nodes = min(outcome.safe, int(safe)), outcome.nodes + int(nodes)
        outcome.work += work + _STEP + _CELL * frame.size
        return [
            (
                tuple(ids[marks == tree.FORCED].tolist()),
                tuple(ids[marks == tree.UNDECIDED].tolist()),
            )
            for marks in left
        ]
