"""The search for a kept column's smallest statistic.

A bound proves that an order has no witness without testing its sets, so it does not give their
smallest statistic. This module searches those orders again, for a limited amount of work.
"""

import math
from dataclasses import dataclass

import numpy as np

from pcdist.search.context import Context, OrderPool
from pcdist.search.kernels.tree import Goal
from pcdist.search.subtree import Outcome, Subtree

# The lower bounds to try to prove, best first, as shares of the smallest statistic seen.
_SHARES = (1.0, 0.9, 0.5)
# The work for all columns together, and the least and the most for one column.
_ALL_COLUMNS, _LEAST, _MOST = 2e9, 2e6, 2e8


@dataclass(frozen=True, eq=False)
class Question:
    """A kept column, its smallest statistic so far, and the orders that may hide a smaller one."""

    column: int
    smallest: float
    pools: list[OrderPool]  # One for each such order, as it stood at the column's turn.
    budget: float


def budget_for(columns: int) -> float:
    """Return the work that each of so many columns may take.

    Work is counted and not timed, so a bracket is the same on every machine.
    """
    return min(max(_ALL_COLUMNS / columns, _LEAST), _MOST)


def bracket(context: Context, question: Question) -> tuple[float, float, int]:
    """Return a proved lower bound, the smallest statistic seen, and the number of nodes visited."""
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
    """Group successive orders that had the same columns, so that one walk can cover them.

    Returns the first order and the last pool of each group.
    """
    runs: list[tuple[int, OrderPool]] = []
    for pool in pools:
        last = runs[-1][1] if runs else None
        goes_on = (
            last and last.order + 1 == pool.order and np.array_equal(last.columns, pool.columns)
        )
        runs.append((runs.pop()[0] if goes_on else pool.order, pool))
    return runs
