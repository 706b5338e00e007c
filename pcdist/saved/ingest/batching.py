"""Cuts a table's new rows into the pieces that are counted: for `--batch-by`, by their value."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pcdist.errors import PcdistError, not_found
from pcdist.execution.budget import Budget
from pcdist.saved.format.state import NO_VALUE
from pcdist.sources.arrays.memory import ArraySource
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.limits import FEW_LABELS
from pcdist.sources.base.source import Window, dense, edges, spans
from pcdist.sources.base.table import Kind, Table, as_text
from pcdist.sources.open.lakes import Partition
from pcdist.sources.wrappers.combine import column_of
from pcdist.support.arrays import Index

_MIDNIGHT = re.compile(r"(?<=\d{4}-\d\d-\d\d)[ T]00:00:00(\.0+)?Z?$")
_FEW_RUNS = 16


def _batch_name(value: str | None) -> str:
    """Name a batch by its value. A day has one name, whether it is a date or a time at midnight."""
    return _MIDNIGHT.sub("", value) if value else NO_VALUE


def values_of(
    table: Table, partition: Partition, name: str, rows: slice
) -> tuple[list[str], Index]:
    """Return the names of the batches of some rows, and each row's position among them."""
    if name in partition:
        return [_batch_name(partition[name])], np.zeros(rows.stop - rows.start, np.int64)
    if name not in table.names:
        raise not_found("column", name, table.names, table.label)
    remark = table.remarks.get(position := table.names.index(name))
    cells = column_of(Window(table.source, rows), position)
    values, codes = np.unique(cells, return_inverse=True)
    read = not remark or remark.labels or remark.numbers or remark.date or remark.kind is Kind.EMPTY
    if len(values) > FEW_LABELS or not read:
        raise PcdistError(
            f"Column '{name}' of {table.label} does not hold a list of up to {FEW_LABELS:,} "
            "values, as --batch-by needs. Give a column such as the day."
        )
    known = values[~np.isnan(values)]
    if remark and remark.labels:
        texts = [remark.labels[int(code)] for code in known]
    else:
        texts = as_text(known.astype("datetime64[s]") if remark and remark.date else known)
    return [*map(_batch_name, texts), NO_VALUE], codes


def pieces(data: Dataset, codes: Index, budget: Budget) -> Iterator[tuple[int, Index, Dataset]]:
    """Yield each code that is not negative, with the positions and the data of its rows.

    Adjacent rows are read in place. Scattered ones are sorted in memory, a block at a time.
    """
    cuts = np.flatnonzero(np.diff(codes, prepend=-2, append=-2))
    if len(cuts) <= _FEW_RUNS + 2 * codes.max():
        for run in (run for run in spans(cuts) if codes[run.start] >= 0):
            yield codes[run.start], np.arange(run.start, run.stop), data.rows(run.start, run.stop)
        return
    height = budget.held // (32 * (data.x.shape[1] + data.side.shape[1]))
    for block in (block for block in spans(edges(len(codes), height)) if codes[block].max() >= 0):
        x, side = (dense(s.read(block, np.arange(s.shape[1]))) for s in (data.x, data.side))
        for code in dict.fromkeys(codes[block][codes[block] >= 0].tolist()):
            at = np.flatnonzero(codes[block] == code)
            piece = replace(data, x=ArraySource(x[at]), side=ArraySource(side[at]), ids=tuple)
            yield code, block.start + at, _placed(piece, block.start + at)


def _placed(piece: Dataset, rows: Index) -> Dataset:
    """Make messages name a piece's rows as they stand in their table."""
    return replace(piece, locate=lambda row: piece.locate(int(rows[row])), elsewhere={})
