"""Reads a column of numbers as labels: under `--categorical`, or where it holds labels too."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from pcdist.errors import PcdistError
from pcdist.sources.base.limits import MAX_LABELS
from pcdist.sources.base.source import Source, Window, coarsen, dense, spans
from pcdist.sources.base.table import Kind, Remark, Table, as_text
from pcdist.support.arrays import Floats, Index

_MOST_NUMBERS = 30  # With more different numbers beside its words, a column is a measurement.


def make_labels(table: Table, position: int) -> None:
    """Change a table so that one of its columns holds labels, whatever it looked like."""
    remark = table.remarks.get(position)
    place = f"Column '{table.names[position]}' of {table.label}"
    too_many = PcdistError(
        f"{place} does not hold a list of up to {MAX_LABELS:,} labels, as --categorical needs. "
        "Join its rare values, or give it to --groups or --within."
    )
    if remark is not None and remark.kind is Kind.EMPTY:
        return
    if remark is not None and not remark.numbers:
        if not remark.labels:
            raise PcdistError(remark.fault) if remark.fault else too_many
        table.remarks[position] = replace(remark, kind=Kind.LABELS, fault="")
        return
    if (values := _distinct(table.source, position, MAX_LABELS)) is None:
        raise too_many
    table.source = _Numbered(table.source, position, values)
    table.remarks[position] = Remark(Kind.LABELS, tuple(as_text(values)))


def mixed_labels(table: Table, ignored: Collection[str]) -> list[str]:
    """Name the columns that hold labels of which a few are numbers, as in 1, 2 and 3+."""
    most = min(_MOST_NUMBERS, table.source.shape[0] // 5)
    return [
        table.names[j]
        for j, remark in sorted(table.remarks.items())
        if remark.partly_labels
        and table.names[j] not in ignored
        and _distinct(table.source, j, most) is not None
    ]


def _distinct(source: Source, position: int, most: int) -> Floats | None:
    """Return the different numbers of a column, or None if there are more than `most`."""
    values = np.empty(0)
    for rows in spans(coarsen(source.row_edges, 2**16)):
        found = dense(source.read(rows, np.array([position])))
        if len(values := np.union1d(values, found[~np.isnan(found)])) > most:
            return None
    return values


class _Numbered(Window):
    """Another source, in which one column gives each value's position among the `values`."""

    def __init__(self, inner: Source, position: int, values: Floats) -> None:
        super().__init__(inner)
        self.position, self.values = position, values
        self.sparse, self.cell_bytes = False, max(inner.cell_bytes, 8) + 8

    def read(self, rows: slice, columns: Index) -> Any:
        block = dense(self.inner.read(rows, columns))
        for at in np.flatnonzero(columns == self.position):
            block = np.array(block, np.promote_types(block.dtype, np.float32))
            known = ~np.isnan(block[:, at])
            block[known, at] = np.searchsorted(self.values, block[known, at])
        return block

    def fingerprint(self) -> str:
        return f"{super().fingerprint()} labels in {self.position}"

    def lazy(self, rows: slice, columns: Index) -> Any:
        from dask import delayed

        return delayed(_Numbered)(self.inner.lazy(rows, columns), self.position, self.values)
