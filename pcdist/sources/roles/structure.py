"""Adds to a data set what is known of its rows: their weights, groups and levels."""

from dataclasses import replace
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted
from pcdist.sources.arrays.memory import ArraySource
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.groups import Groups
from pcdist.sources.base.source import Source, Window
from pcdist.sources.wrappers.combine import Gathered, column_of
from pcdist.support.arrays import Floats, Index, Mask

# The keywords that name a column, or in Python may give its values.
ROLES = ("weights", "counts", "groups", "within")


def weighted(data: Dataset, role: str, name: str, weights: Source) -> Dataset:
    """Add a column in the role "weights", "counts" or "trials"."""
    if role != "weights":
        return replace(data, sizes={**data.sizes, role: (name, column_of(weights, 0))})
    side = Gathered.side_by_side([data.side, weights]) if data.side.shape[1] else weights
    return replace(data, side=side, weights=name)


def grouped(data: Dataset, role: str, groups: Groups) -> Dataset:
    """Add groups in the role "groups" or "within". A row that has none is left out."""
    if groups.codes is not None and (lacking := groups.codes < 0).any():
        note = f"Left out {counted(int(lacking.sum()), 'row')} with no value of {groups.name}."
        data = replace(data, side=_Blanked(data.side, lacking), warnings=(*data.warnings, note))
    return replace(data, groups=groups) if role == "groups" else replace(data, within=groups)


def with_values(data: Dataset, role: str, values: Any) -> Dataset:
    """Add weights, counts or groups from an array, which is matched with the rows by position."""
    array, n = np.asarray(values), data.x.shape[0]
    if array.shape != (n,):
        raise PcdistError(
            f"{role} has the shape {array.shape}, and {data.label} has {counted(n, 'row')}. "
            "Give one value for each row, or the name of a column."
        )
    name = str(getattr(values, "name", None) or role)
    if role in ("groups", "within"):
        return grouped(data, role, Groups.by(name, array))
    try:
        return weighted(data, role, name, ArraySource(array.astype(np.float64)[:, None]))
    except (TypeError, ValueError):
        raise PcdistError(f"{role} must be numbers.") from None


class _Blanked(Window):
    """Another dense source, with every value missing in some rows."""

    def __init__(self, inner: Source, blank: Mask) -> None:
        super().__init__(inner)
        self.blank, self.parts = blank, [inner]

    def read(self, rows: slice, columns: Index) -> Floats:
        return np.where(self.blank[rows, None], np.nan, self.inner.read(rows, columns))


class Requiring(Window):
    """Another dense source, in which a row that lacks one of the last columns lacks all others.

    With some `counts`, the last column is their exposure. A row that has none of either says
    nothing.
    """

    def __init__(self, inner: Source, required: int, counts: int) -> None:
        super().__init__(inner)
        self.required, self.counts, self.parts = required, counts, [inner]

    def read(self, rows: slice, columns: Index) -> Floats:
        values = self.inner.read(rows, self.columns)
        lacking = np.isnan(values[:, -self.required :]).any(axis=1)
        if self.counts:
            lacking |= (values[:, -1] == 0) & ~(values[:, : self.counts] > 0).any(axis=1)
        return np.where(lacking[:, None], np.nan, values[:, columns])
