"""The units of work that are scattered. Each runs for a fraction of a second, anywhere.

A witness does not depend on how the work was cut. Under `pcalg` it is the first in lexicographic
order. Under the other rules it is the greedy one, and the first where greed finds none.
"""

import math
import time
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pcdist.arrays import Floats, Index
from pcdist.moments.correlations import Correlations
from pcdist.search.kernels import tree
from pcdist.search.kernels.bounds import sized_gap
from pcdist.search.kernels.greedy import greedy
from pcdist.search.kernels.partial import ROUNDING, statistic, threshold
from pcdist.search.kernels.tree import Goal
from pcdist.search.options import SearchOptions

Columns = tuple[int, ...]

SLICE = 2e8  # The work after which a job hands back its subtrees.
_SLICE_SECONDS = 0.2
_GLANCE = 1e5  # The work of a first try at a proof, before a greedy look for a witness.
_TIGHT_SETS = 1e6  # In a family up to this size, the smallest statistic is found on the way.
_SHORTLIST_ABOVE = 48
_GREEDY_COLUMNS = 200
_MOST_COLUMNS = 3000  # In one frame, so that no single step of a walk takes long.


@dataclass(frozen=True, eq=False)
class Context:
    """What every job of a search needs. It goes to each worker once."""

    correlations: Correlations
    weights: Floats
    cutoff: float
    options: SearchOptions
    room: int  # Bytes for one job.

    def capacity(self, largest: int) -> int:
        """The most columns of a frame whose walk, up to sets of this size, fits."""
        fitting = math.isqrt(self.room // (8 * (largest + 4)))
        return max(min(fitting, _MOST_COLUMNS), largest + 32)

    def frame(self, column: int, members: Index) -> tuple[Floats, Index]:
        ids = np.concatenate([[column, column], members])
        frame = self.correlations.block(ids, ids)
        frame[1] = frame[:, 1] = self.correlations.with_y[ids]
        frame[1, 1] = 1.0
        return frame, ids

    def statistic(self, column: int, members: Columns) -> float:
        k = len(members)
        frame, _ = self.frame(column, np.array(members, np.int64))
        return float(statistic(frame, np.arange(2, k + 2), k, self.weights[k]))


@dataclass(frozen=True, eq=False)
class Pool:
    """The columns that an order conditions on, with their crowding if they are many."""

    order: int
    columns: Index
    crowding: Floats | None = None

    def where(self, present: np.ndarray) -> "Pool":
        """Those that `present` marks. Crowding among more columns still bounds theirs."""
        keep = present[self.columns]
        crowding = None if self.crowding is None else self.crowding[keep]
        return Pool(self.order, self.columns[keep], crowding)

    @staticmethod
    def needs_crowding(count: int, options: SearchOptions) -> bool:
        return count > _SHORTLIST_ABOVE and options.search == "auto"


class Job(NamedTuple):
    """A column's whole order, or with `undecided` one subtree of it."""

    column: int
    smallest: float  # Its smallest statistic in earlier orders.
    forced: Columns = ()
    undecided: Columns | None = None
    witness: Columns | None = None  # Only an earlier witness than this is of use.
    ahead: float = 0.0  # Work to spend on proving the higher orders too.


@dataclass
class Outcome:
    witness: Columns | None = None
    # If `exact`, no set has a statistic below `smallest`, which `nearest` gives if it is new.
    exact: bool = False
    smallest: float = math.inf
    nearest: Columns | None = None
    safe: int = 0  # No witness exists up to this order.
    subtrees: list[tuple[Columns, Columns]] = field(default_factory=list)
    nodes: int = 0
    work: float = 0.0


def run_batch(context: Context, pool: Pool, jobs: list[Job]) -> list[Outcome]:
    """The outcomes of as many of the jobs, from the first, as start within a slice of time."""
    end = time.monotonic() + _SLICE_SECONDS
    outcomes = [run_job(context, pool, jobs[0])]
    while len(outcomes) < len(jobs) and time.monotonic() < end:
        outcomes.append(run_job(context, pool, jobs[len(outcomes)]))
    return outcomes


def run_job(context: Context, pool: Pool, job: Job) -> Outcome:
    k, bounds = pool.order, context.options.search == "auto"
    tight = context.options.statistics and (
        not bounds or (job.undecided is None and math.comb(len(pool.columns) - 1, k) <= _TIGHT_SETS)
    )
    goal = Goal(k, k, context.cutoff, job.smallest, float(tight), bounds, SLICE)
    if job.undecided is not None:
        undecided = np.array(job.undecided, np.int64)
        return search(context, job.column, job.forced, undecided, goal, job.witness)

    spent = Outcome()
    if job.ahead:
        spent = _look_ahead(context, pool, job)
        if spent.safe >= k:
            return spent
    candidates = shortlist(context, pool, job.column, goal)
    outcome, greed = None, context.options.rule != "pcalg"
    if greed and len(candidates) <= _SHORTLIST_ABOVE:
        outcome = search(context, job.column, (), candidates, goal._replace(budget=_GLANCE))
    if greed and (outcome is None or outcome.witness or outcome.subtrees):
        if witness := _greedy(context, pool, job.column):
            outcome = Outcome(witness, nodes=outcome.nodes if outcome else 0)
        elif outcome is not None and outcome.subtrees:
            outcome = None
    if outcome is None:
        outcome = search(context, job.column, (), candidates, goal)
    outcome.exact &= not (bounds and outcome.subtrees)
    outcome.nodes += spent.nodes + 1
    return outcome


def shortlist(context: Context, pool: Pool, column: int, goal: Goal) -> Index:
    """The other columns, less those that the size-aware bound shows to be in no set of interest.

    It reads one row of the correlations, so that a frame is gathered for few columns.
    """
    others = pool.columns != column
    candidates = pool.columns[others]
    if pool.crowding is None or len(candidates) < goal.largest:
        return candidates
    with_y, count = context.correlations.with_y, len(candidates)
    columns, score = np.ones((4, count)), np.empty(count)
    columns[0] = context.correlations.block(np.array([column]), candidates)[0]
    columns[1], columns[2] = with_y[candidates], pool.crowding[others]
    tau = threshold(max(goal.cutoff, goal.share * goal.smallest), context.weights[goal.largest])
    node = np.array([1.0, 1.0, with_y[column], tau, ROUNDING, 1.0])
    gap, floor = sized_gap(node, columns, count, goal.fewest, goal.largest, score)
    return candidates[:0] if gap < 0 else candidates[~(score < floor)]


def search(
    context: Context,
    column: int,
    forced: Columns,
    undecided: Index,
    goal: Goal,
    witness: Columns | None = None,
) -> Outcome:
    """Walk one subtree, or split it if its frame would be too large."""
    outcome = Outcome(exact=goal.share == 1, smallest=goal.smallest, safe=goal.largest)
    if len(forced) + len(undecided) < goal.fewest:
        return outcome
    if len(forced) + len(undecided) > context.capacity(goal.largest):
        # A set of k columns misses at least one of k + 1 groups.
        groups = np.array_split(np.arange(len(undecided)), goal.largest - len(forced) + 1)
        outcome.subtrees = [(forced, tuple(np.delete(undecided, g).tolist())) for g in groups]
        return outcome
    frame, ids = context.frame(column, np.union1d(forced, undecided) if forced else undecided)
    start = np.full(len(ids), tree.UNDECIDED, np.int8)
    tally, found = np.zeros(6), np.empty((3, goal.largest + 1), np.int64)
    if forced:
        start[2 + np.searchsorted(ids[2:], forced)] = tree.FORCED
    if witness:
        found[0, : len(witness)], tally[tree.WITNESS_SIZE] = witness, len(witness)
    for marks in tree.walk(frame, ids, start, context.weights, goal, tally, found):
        outcome.subtrees.append(
            (
                tuple(ids[marks == tree.FORCED].tolist()),
                tuple(ids[marks == tree.UNDECIDED].tolist()),
            )
        )
    outcome.smallest, nearest, size, safe, outcome.work, nodes = tally.tolist()
    outcome.witness = tuple(found[0, : int(size)].tolist()) or None
    outcome.nearest = tuple(found[1, : int(nearest)].tolist()) or None
    outcome.safe, outcome.nodes = int(safe), int(nodes)
    return outcome


def _look_ahead(context: Context, pool: Pool, job: Job) -> Outcome:
    """Try to prove every order from this one up to the first with a witness.

    Active sets only shrink, so the proof stays valid.
    """
    candidates = pool.columns[pool.columns != job.column]
    largest = min(len(candidates), len(context.weights) - 1)
    if largest <= pool.order:
        return Outcome()
    goal = Goal(pool.order, largest, context.cutoff, job.smallest, 0.0, True, job.ahead)
    tried = search(context, job.column, (), candidates, goal)
    return Outcome(safe=0 if tried.subtrees else tried.safe, nodes=tried.nodes)


def _greedy(context: Context, pool: Pool, column: int) -> Columns | None:
    """Look among the columns that lower |r| most when alone: first a few, then more."""
    k, with_y = pool.order, context.correlations.with_y
    candidates = pool.columns[pool.columns != column]
    few, many = 2 * k + 24, max(_GREEDY_COLUMNS, 2 * k + 24)
    tiers = [candidates]
    if len(candidates) > 2 * few:
        a = context.correlations.block(np.array([column]), candidates)[0]
        # Rounded, so that ties fall the same way whatever the order of the sums behind them.
        effect = np.round(-np.sign(with_y[column]) * a * with_y[candidates], 12)
        near = np.flatnonzero(effect <= np.partition(effect, min(many, len(a) - 1))[:many].max())
        ranked = candidates[near[np.argsort(effect[near], kind="stable")]]
        tiers = [np.sort(ranked[:few]), np.sort(ranked[:many])]
    members = np.empty(k, np.int64)
    for tier in tiers:
        frame, ids = context.frame(column, tier)
        if greedy(frame, k, context.weights[k], context.cutoff, members) <= context.cutoff:
            return tuple(ids[members].tolist())
    return None
