"""Decides whether the rows of a family wait in the store, or are summed at the current fit.

A fit to few events is far from the one that all the rows will give. So a store holds the rows
themselves until it has enough events, or until they take too much room.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pcdist.errors import counted
from pcdist.saved.format.folder import Folder
from pcdist.saved.format.state import Columns, StoreState, write_summary
from pcdist.saved.model.products import family_of, rate_of
from pcdist.saved.model.renewal import renewed
from pcdist.saved.model.variables import Variables
from pcdist.saved.summary.anchor import Anchor
from pcdist.saved.summary.sums import Summary
from pcdist.saved.summary.terms import TermSummary, TermSums
from pcdist.support.notices import grave
from pcdist.terms.held import HeldRows, RowBlock, Totals, each_block

EVENTS, MOST_CELLS = 1000, 2**23


def _waits(sums: TermSums, columns: Columns, response: str, more: int = 0) -> bool:
    """Say whether a total's rows may go on waiting, with so many `more` rows."""
    events = sums.n * min(rate_of(family_of(sums, columns, response)), 1)
    return events < EVENTS and (sums.waiting + more) * (len(sums.columns) + 1) <= MOST_CELLS


def _sides(summary: Summary, columns: Columns) -> Iterator[tuple[str, range]]:
    """Yield each response of a family, with the numbers of its sums: those that select first."""
    count = len(summary.terms)
    for number, name in enumerate(columns.responses[:count]):
        if name in columns.recipe.families:
            yield name, range(number, count, len(columns.responses))


def admitted(batch: TermSummary, total: TermSummary, columns: Columns) -> TermSummary:
    """Give a new batch its working matrices, or else its rows."""
    terms = list(batch.terms)
    for name, (first, *aside) in _sides(batch, columns):
        parts = [*total.terms[first : first + 1], terms[first]]
        pooled = sum(parts[1:], parts[0])
        if _waits(pooled, columns, name, terms[first].n):
            terms = [
                _with_rows(own, own.held) if own.held and k in (first, *aside) else own
                for k, own in enumerate(terms)
            ]
        else:
            anchor, (*_, terms[first]) = renewed(parts, columns, Variables(pooled, columns, name))
            terms = [anchor.summed(own) if k in aside else own for k, own in enumerate(terms)]
    return replace(batch, terms=tuple(terms))


def _with_rows(sums: TermSums, held: HeldRows) -> TermSums:
    leaf = partial(each_block, partial(_rows, held.holder.mean_weight))
    rows = held.sum("Holding rows", leaf, size=8 * sums.n * len(sums.columns))
    return replace(sums, arrays=sums.arrays | rows, held=None)


def _rows(mean_weight: float, rows: RowBlock) -> Totals:
    return {"rows": np.vstack([rows.lines(rows.columns.tolist()), rows.weights * mean_weight]).T}


def release(state: StoreState, folder: Folder) -> None:
    """Sum the rows that need wait no longer, in the total and in each kept batch."""
    total, columns, anchors = state.total, state.columns, dict[int, Anchor]()
    for name, sides in _sides(total, columns):
        sums = total.terms[sides[0]]
        if any(total.terms[k].waiting for k in sides) and not _waits(sums, columns, name):
            anchors |= dict.fromkeys(
                sides, renewed([sums], columns, Variables(sums, columns, name))[0]
            )

    def summed(summary: Summary) -> Summary:
        terms = (
            anchors[k].summed(own) if k in anchors else own for k, own in enumerate(summary.terms)
        )
        return replace(summary, terms=tuple(terms))

    for batch in state.live() if anchors else ():
        if any("rows" in view["arrays"] for view in batch.moments or ()):
            state.ledger.put(
                replace(batch, moments=write_summary(folder, summed(state.moments_of(batch))))
            )
    state.total = summed(total) if anchors else total


def held_rows(state: StoreState) -> int:
    """Count the rows that a store holds as they are, for the response that has most."""
    each = (
        sum(state.total.terms[k].waiting for k in sides)
        for _, sides in _sides(state.total, state.columns)
    )
    return max(each, default=0)


def about_rows(state: StoreState) -> list[str]:
    """Say that a store holds rows, if it does."""
    text = (
        f"{state.label} holds {counted(held_rows(state), 'row')} of the data, with all their "
        f"values, while it waits for {EVENTS:,} events. Protect it as you do the data. It then "
        "keeps only their sums."
    )
    return [grave(text, "held rows")] * bool(held_rows(state))
