"""The coarse view of a column on one axis, from which its pairs are made."""

import numpy as np

from pcdist.terms.axes import Axis, Levels
from pcdist.terms.candidates import bases
from pcdist.terms.candidates.column import FEWEST_ROWS, Column
from pcdist.terms.term import Margin, Term

_MOST_CONTRASTS = 4


def margin_on(axis: Axis, masses: np.ndarray, column: Column, own: Term) -> Margin:
    """Make the view of levels, a cycle or a number. `masses` are the rows in each slot."""
    if isinstance(axis, Levels):
        # A rare level has no effect of its own, for which a pair would make up with vast ones.
        used = (masses >= min(FEWEST_ROWS, np.sort(masses)[-2])) & (masses > 0)
        masses = masses * used
        centred = bases.apart_from(np.eye(axis.size)[:, used], masses) * used[:, None]
        flat = centred[:, 1:] if np.count_nonzero(used) <= _MOST_CONTRASTS + 1 else None
        return Margin(axis, flat, bases.standardised(centred, masses), own)
    if axis.reading:
        cycle = bases.apart_from(bases.cycle(len(axis.marks) - 1), masses[:-1])
        return Margin(axis, None, bases.with_gap(cycle), own)
    line = (axis.marks[:, None] - column.centre) / column.deviation
    return Margin(
        axis, bases.with_gap(line), bases.with_gap(bases.walk(axis.marks, masses[:-1])), own
    )
