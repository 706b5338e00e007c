"""`--categorical`: reads a column of numbers as labels."""

from dataclasses import replace
from typing import Any

import numpy as np

from pcdist.errors import PcdistError
from pcdist.sources.base.limits import MAX_LABELS
from pcdist.sources.base.source import Source, Window, coarsen, dense, spans
from pcdist.sources.base.table import Kind, Remark, Table, as_text
from pcdist.support.arrays import Floats, Index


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
    values = np.empty(0)
    for rows in spans(coarsen(table.source.row_edges, 2**16)):
        found = dense(table.source.read(rows, np.array([position])))
        values = np.union1d(values, found[~np.isnan(found)])
        if len(values) > MAX_LABELS:
            raise too_many
    table.source = _Numbered(table.source, position, values)
    table.remarks[position] = Remark(Kind.LABELS, tuple(as_text(values)))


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
