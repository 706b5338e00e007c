"""A kept column's smallest statistic over the orders that were proved and not visited."""

import math
from dataclasses import dataclass

import numpy as np

from pcdist.search.context import Context, OrderPool
from pcdist.search.kernels.tree import Goal
from pcdist.search.subtree import Outcome, Subtree

_SHARES = (1.0, 0.9, 0.5)  # Of the smallest seen: the lower bounds to try for, best first.
_ALL_COLUMNS, _LEAST, _MOST = 2e9, 2e6, 2e8  # Work for each try.


@dataclass(frozen=True, eq=False)
class Question:
    column: int
    smallest: float
    pools: list[OrderPool]  # By order, as they stood at the column's turn.
    budget: float


def budget_for(columns: int) -> float:
    """Work is counted and not timed, so a bracket is the same on every machine."""
    return min(max(_ALL_COLUMNS / columns, _LEAST), _MOST)


def bracket(context: Context, question: Question) -> tuple[float, float, int]:
    """A proved lower bound, the smallest statistic seen, and the nodes visited."""
    smallest, nodes, lower = question.smallest, 0, math.inf
    left = {share: question.budget / (1 if share == 1 else 4) for share in _SHARES}
    for fewest, pool in _runs(question.pools):
        proved = context.cutoff
        for share in _SHARES:
            if left[share] <= 0 or share * smallest <= context.cutoff:
                continue
            goal = Goal(fewest, pool.order, share, True, left[share])
            subtree = Subtree(context, pool, question.column, goal, Outcome(smallest))
            outcome = subtree.search((), pool.besides(question.column))
            smallest, nodes = outcome.smallest, nodes + outcome.nodes
            left[share] -= outcome.work
            if not outcome.subtrees:
                proved = max(share * smallest, proved)
                break
        lower = min(lower, proved)
    return min(lower, smallest), smallest, nodes


def _runs(pools: list[OrderPool]) -> list[tuple[int, OrderPool]]:
    """Join successive orders that had the same columns: the first such order, and the last pool."""
    runs: list[tuple[int, OrderPool]] = []
    for pool in pools:
        if runs and runs[-1][1].order + 1 == pool.order:
            first, last = runs[-1]
            if np.array_equal(last.columns, pool.columns):
                runs[-1] = first, pool
                continue
        runs.append((pool.order, pool))
    return runs
