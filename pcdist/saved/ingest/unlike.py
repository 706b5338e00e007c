"""Finds the ways in which a batch is unlike those that a store has."""

from collections.abc import Collection, Iterator

import numpy as np

from pcdist.errors import listing
from pcdist.moments.sums import NONE
from pcdist.saved.format.state import Columns
from pcdist.saved.provenance.origin import Opened
from pcdist.saved.summary.sums import Summary
from pcdist.sources.base.source import dense
from pcdist.sources.text.words import is_number

_FEWEST_ROWS, _LOOKED_AT = 8, 64
_CHANCE = 1e-4  # Of so many gaps in a row, at the share that the store has had.


def differences(
    columns: Columns, earlier: Summary, marginals: Summary, opened: Opened
) -> Iterator[str]:
    """Say which columns of a batch have no value, or have come to hold whole numbers."""
    sums, p = marginals.tracking(NONE).sums(0), len(columns.names)
    rows = sums.n + sums.incomplete
    if not rows and sums.unanswered >= _FEWEST_ROWS:
        yield f"no row has a value of {columns.responses[0]}, so none is used"
    if rows < _FEWEST_ROWS or not earlier.n:
        return
    gaps, low, high = earlier.ranges(columns.names)
    if len(empty := np.flatnonzero((sums.missing[:p] == rows) & (gaps**rows < _CHANCE))):
        yield (
            f"no row has a value of {listing([columns.names[j] for j in empty])}. Where a true "
            "column is empty, one that goes with it can be selected in its place"
        )
    with np.errstate(invalid="ignore"):
        whole = (sums.low[:p] % 1 == 0) & (sums.high[:p] % 1 == 0) & (low % 1 > 0) & (high % 1 > 0)
    for j in np.flatnonzero(whole & (rows - sums.missing[:p] >= _LOOKED_AT))[:_FEWEST_ROWS]:
        cells = dense(opened.data.x.read(slice(0, _LOOKED_AT), opened.own(np.array([j]))))
        if not (cells % 1 > 0).any():
            yield f"{columns.names[j]} has whole numbers, where earlier rows had fractions"


def other_labels(earlier: Summary, batch: Summary, exempt: Collection[object]) -> Iterator[str]:
    """Say which columns of a batch have none of their earlier labels."""
    for name, own in batch.terms[0].columns.items() if earlier.terms else ():
        old = [*(earlier.terms[0].columns[name].labels or ())]
        new = [label for label, rows in (own.labels or {}).items() if rows]
        if old and own.present >= _FEWEST_ROWS and name not in exempt and {*old}.isdisjoint(new):
            retyped = all(map(is_number, new)) and not any(map(is_number, old))
            yield (
                f"{name} has {'numbers' if retyped else 'only new labels'} ({listing(new, 3)}), "
                f"where earlier rows had {listing(old, 3)}. They count as other levels"
            )
