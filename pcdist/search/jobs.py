"""The jobs into which an order is cut. Each runs for a fraction of a second, on any worker.

The witness that is reported does not depend on how the work was cut. Under the rule `pcalg` it is
the first in lexicographic order. Under the other rules it is the one that the greedy search finds,
or the first in lexicographic order if that search finds none.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from pcdist.search.context import FEW, Columns, Context, OrderPool
from pcdist.search.kernels.greedy import greedy
from pcdist.search.kernels.plain import weakest
from pcdist.search.kernels.tree import Goal
from pcdist.search.subtree import Outcome, Subtree

SLICE = 4e8  # The work after which a job hands back its subtrees.
_SLICE_SECONDS = 0.4
_GLANCE = 3e5  # The work of a first try at a proof, before a greedy look for a witness.
_TIGHT = 4e6  # While sets * order² is at most this, the walk also finds the smallest statistic.
_PLAIN = 8e4  # Up to this much work, sets are tested one by one: any order among 12 columns.
_GREEDY_COLUMNS = 160


class Job(NamedTuple):
    """The search for a witness against one column, in one order.

    It covers all sets of the order, or with `undecided` only one subtree: the sets that have all
    the `forced` columns, and take the rest from `undecided`.
    """

    column: int
    smallest: float  # The column's smallest statistic in earlier orders.
    forced: Columns = ()
    undecided: Columns | None = None
    witness: Columns | None = None  # One that is known; the job looks only for earlier ones.
    ahead: float = 0.0  # The work to spend on proving that higher orders have no witness either.


def run_batch(context: Context, pool: OrderPool, jobs: list[Job]) -> list[Outcome]:
    """Run jobs in turn until a slice of time is over, and return the outcomes of those that ran."""
    end = time.monotonic() + _SLICE_SECONDS
    outcomes = [run_job(context, pool, jobs[0])]
    while len(outcomes) < len(jobs) and time.monotonic() < end:
        outcomes.append(run_job(context, pool, jobs[len(outcomes)]))
    return outcomes


def run_job(context: Context, pool: OrderPool, job: Job) -> Outcome:
    """Run one job by the cheapest method that settles it, or return the subtrees that are left."""
    k, options, whole = pool.order, context.options, job.undecided is None
    bounds = options.search == "auto"
    sets = math.comb(len(pool.columns) - 1, k)
    if whole and sets <= _PLAIN // (100 + k**3 // 3):
        return _plain(context, pool, job, sets)
    small = whole and sets * k * k <= _TIGHT
    goal = Goal(k, k, float(options.statistics and (small or not bounds)), bounds, SLICE)
    undecided = pool.besides(job.column) if whole else np.array(job.undecided, np.int64)
    nodes = 0

    def search(goal: Goal, witness: Columns | None = None) -> Outcome:
        nonlocal nodes
        outcome = Outcome(job.smallest, witness=witness)
        Subtree(context, pool, job.column, goal, outcome).search(job.forced, undecided)
        outcome.nodes = nodes = nodes + outcome.nodes
        # With bounds, the subtrees that are left will look for a witness only.
        outcome.exact &= not (bounds and outcome.subtrees)
        return outcome

    if not whole:
        return search(goal, job.witness)
    largest = min(len(undecided), len(context.weights) - 1)
    if job.ahead and largest > k:
        # Try to prove every order below the first that has a witness. The proof stays valid in
        # later orders, because active sets only shrink.
        ahead = search(Goal(k, largest, 0.0, True, job.ahead))
        if ahead.safe >= k and not ahead.subtrees:
            return Outcome(job.smallest, safe=ahead.safe, nodes=nodes)
    if options.rule == "pcalg":
        return search(goal)
    glance = search(goal._replace(budget=_GLANCE)) if len(undecided) <= FEW else None
    if glance and not glance.witness and not glance.subtrees:
        return glance
    if witness := _greedy(context, pool, job.column):
        return Outcome(job.smallest, witness=witness, nodes=nodes + 1)
    return glance if glance and not glance.subtrees else search(goal)


def _plain(context: Context, pool: OrderPool, job: Job, sets: int) -> Outcome:
    """Test the order's sets one by one, without bounds."""
    k, options = pool.order, context.options
    outcome = Outcome(job.smallest, exact=options.statistics, safe=k, nodes=1)
    if not sets:
        return outcome
    frame, ids = context.frame(job.column, pool.besides(job.column))
    places, z = weakest(frame, k, context.weights[k], context.cutoff)
    members = tuple(ids[places].tolist())
    if z <= context.cutoff:
        greedy_one = None if options.rule == "pcalg" else _greedy(context, pool, job.column)
        outcome.witness = greedy_one or members
    elif z < job.smallest:
        outcome.smallest, outcome.nearest = z, members
    return outcome


def _greedy(context: Context, pool: OrderPool, column: int) -> Columns | None:
    """Search greedily for a witness among the columns that each lower |r| most.

    A few such columns are tried first, and then more.
    """
    k, with_y, candidates = pool.order, context.correlations.with_y, pool.besides(column)
    few = 2 * k + 16
    many, tiers = max(min(4 * k * k + 16, _GREEDY_COLUMNS), few), [candidates]
    if len(candidates) > FEW:
        a = context.correlations.block(np.array([column]), candidates)[0]
        # Rounded, so that ties fall the same way whatever the order of the sums behind them.
        effect = np.round(-np.sign(with_y[column]) * a * with_y[candidates], 12)
        near = np.flatnonzero(effect <= np.partition(effect, min(many, len(a) - 1))[:many].max())
        ranked = candidates[near[np.argsort(effect[near], kind="stable")]]
        tiers = [np.sort(ranked[:size]) for size in sorted({few, many})]
    for tier in tiers:
        frame, ids = context.frame(column, tier)
        if (members := greedy(frame, k, context.weights[k], context.cutoff)) is not None:
            return tuple(ids[members].tolist())
    return None
