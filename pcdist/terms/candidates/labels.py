"""A column of labels: an effect of each level, which is shrunk where levels are many or thin."""

import numpy as np

from pcdist.terms.axes import Levels
from pcdist.terms.candidates.column import FEWEST_ROWS, Column, Forms
from pcdist.terms.candidates.margins import margin_on
from pcdist.terms.term import Candidate, Margin, Term

_MOST_FLAT = 30  # More levels than this are shrunk,
_FEWEST_EVENTS = 3  # and so are more than `_FEW` if most of them expect fewer events than this.
_FEW = 4
IN_A_PAIR = 24  # A pair tells so many of the most frequent levels apart.


def of_labels(column: Column, forms: Forms) -> Candidate:
    rows, events = column.counts.T
    if np.count_nonzero(rows) < 2:
        return Candidate((column.number,), ())
    # A row of a table of rates can hold the information of many, so its expected count matters.
    sizes, levels = np.maximum(rows, 2 * events), np.count_nonzero(rows)
    thin = 2 * np.count_nonzero(sizes >= FEWEST_ROWS) <= levels
    thin |= levels > _FEW and np.median(events[rows > 0]) < _FEWEST_EVENTS
    term = shrunk_levels(column) if thin or levels > _MOST_FLAT else _flat_levels(column, sizes)
    return Candidate(term.owner, (term,), (margin(column, term),) * forms.margins)


def _flat_levels(column: Column, sizes: np.ndarray) -> Term:
    """Give each level an indicator, against the reference in slot 0.

    Rare levels share the last slot, or if they are rare even together, join the most frequent one.
    A label that was not seen counts as a rare one.
    """
    rows, common = column.counts[:, 0], sizes >= FEWEST_ROWS
    reference = 0 if column.reference and rows[0] else rows.argmax()
    common[reference] = False
    slots = common.cumsum() * common
    rare = (sizes < FEWEST_ROWS) & (np.arange(len(rows)) != reference)
    pooled = common.sum() + 1 if sizes[rare].sum() >= FEWEST_ROWS else slots[rows.argmax()]
    slots[rare] = pooled
    axis = Levels(column.number, np.insert(slots, -1, pooled))
    least = np.bincount(slots, rows).min() / rows.sum()
    basis, ends = np.eye(axis.size)[:, 1:], (least**0.5, least**-0.5)
    return Term((column.number,), "levels", axes=(axis,), basis=basis, ends=ends)


def shrunk_levels(column: Column) -> Term:
    """Give each level a slot, the most frequent first. A last, empty slot takes other values."""
    axis = _by_frequency(column, None)
    basis = np.eye(axis.size) if column.dense else None
    return Term((column.number,), "levels", axes=(axis,), basis=basis, shrunk=True)


def margin(column: Column, own: Term) -> Margin:
    """Make the coarse view of a factor. Its rarer levels share a slot."""
    axis = _by_frequency(column, IN_A_PAIR)
    masses = np.bincount(np.delete(axis.slots, -2), column.counts[:, 0], axis.size)
    return margin_on(axis, masses, column, own)


def _by_frequency(column: Column, most: int | None) -> Levels:
    rows = column.counts[:, 0]
    count = min(int(np.count_nonzero(rows)), most or len(rows))
    slots = np.full(len(rows) + 1, count, np.int32)
    order = np.argsort(-rows, kind="stable")[:count]
    slots[order + (order == len(rows) - 1)] = np.arange(count)  # The gaps' entry comes last.
    return Levels(column.number, slots, column.distinct)
