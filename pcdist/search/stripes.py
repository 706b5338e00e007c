"""The steps that read whole rows of the correlation matrix.

They read a *stripe* of a few rows at a time, so the whole matrix need not be in memory.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from pcdist.moments.correlations import DETERMINED, Correlations, Dense
from pcdist.search.context import Context
from pcdist.search.kernels.bounds import crowding
from pcdist.search.kernels.greedy import order_one
from pcdist.search.scatter import Scatter
from pcdist.support.arrays import Floats, Index, Mask

_WORTH_SENDING = 2**24  # A matrix of this many cells is worth the executor's overhead.


def find_aliases(correlations: Correlations) -> dict[int, int]:
    """Map each column that is an exact copy of an earlier one, up to scale, to the first copy.

    Copies are equally correlated with y, so only columns whose correlations with y nearly agree are
    compared.
    """
    strength = np.abs(correlations.with_y)
    order = strength.argsort(kind="stable")
    strength = strength[order]
    reach = strength.searchsorted(strength + 2 * DETERMINED**0.5, side="right")
    (starts,) = (reach > np.arange(1, len(order) + 1)).nonzero()
    first: dict[int, int] = {}
    for at in range(0, len(starts), 64):
        group = starts[at : at + 64]
        rows, columns = order[group], order[group[0] : reach[group[-1]]]
        for i, j in np.argwhere(1 - correlations.block(rows, columns) ** 2 <= DETERMINED).tolist():
            early, late = sorted((int(rows[i]), int(columns[j])))
            if early < first.get(late, late):
                first[late] = early
    for late in sorted(first):
        first[late] = first.get(first[late], first[late])
    return first


def first_order(
    context: Context, scatter: Scatter, active: Index, sequence: Index
) -> Iterator[tuple[Index, tuple[Index, Floats]]]:
    """Run order 1 on the columns of `sequence`, a stripe at a time.

    Yields the stripe's columns; for each, the other column given which its statistic is smallest;
    and that statistic. Under `pcalg`, a column stops at its first witness.
    """
    test = partial(_first_order, active, np.ones(len(active), bool))
    return _each(context, scatter, sequence, test, context.options.sequential)


def _first_order(
    active: Index, present: Mask, context: Context, columns: Index
) -> tuple[Index, Floats]:
    correlations, options = context.correlations, context.options
    partner, z = np.empty(len(columns), np.int64), np.empty(len(columns))
    order_one(
        correlations.block(columns, active),
        np.searchsorted(active, columns),
        correlations.with_y[active],
        present.copy() if not options.sequential else present,
        options.sequential,
        options.rule == "pcalg",
        context.weights[1],
        context.cutoff,
        partner,
        z,
    )
    return active[partner], z


def crowding_among(context: Context, scatter: Scatter, active: Index, order: int) -> Floats:
    """Compute `OrderPool.crowding` for sets of `order` of the active columns."""
    out = np.full((len(context.correlations.with_y), 2), np.inf)
    for columns, sums in _each(context, scatter, active, partial(_crowding, active, order), False):
        out[columns] = sums
    return out


def _crowding(active: Index, order: int, context: Context, columns: Index) -> Floats:
    out = np.empty((len(columns), 2))
    stripe = context.correlations.block(columns, active)
    crowding(stripe, np.searchsorted(active, columns), order - 1, out)
    return out


def _each(
    context: Context,
    scatter: Scatter,
    columns: Index,
    work: Callable[[Context, Index], Any],
    in_turn: bool,
) -> Iterator[tuple[Index, Any]]:
    """Apply `work` to stripes of the columns, and yield each stripe with its result.

    With `in_turn`, or for few columns, the stripes run in order in this thread.
    """
    executor, count = scatter.executor, len(columns)
    # Stripes of a matrix should stay in cache; stripes that must be computed should be tall.
    cells = 2**16 if isinstance(context.correlations, Dense) else min(2**23, context.room // 24)
    send = not in_turn and count**2 >= _WORTH_SENDING
    height = max(max(cells, 2**21 * send) // count, 1)
    stripes = [columns[at : at + height] for at in range(0, count, height)]
    with executor.progress.stage(f"Comparing {count:,} columns", len(stripes)):
        if send:
            results = executor.map(work, scatter.shared(context), stripes)
        else:
            results = ((i, work(context, stripe)) for i, stripe in enumerate(stripes))
        for i, result in results:
            yield stripes[i], result
            executor.progress.advance()
            executor.check_time()
