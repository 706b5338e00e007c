"""Settles which columns are labels: under `--categorical`, or where words stand among numbers."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from pcdist.errors import PcdistError
from pcdist.sources.base.limits import MAX_LABELS
from pcdist.sources.base.source import Source, coarsen, dense, spans
from pcdist.sources.base.table import Kind, Remark, Table, as_text
from pcdist.sources.options import ReadOptions
from pcdist.sources.text.identifiers import named
from pcdist.sources.wrappers.combine import Mapped
from pcdist.support.arrays import Floats

_MOST_NUMBERS = 30  # With more different numbers beside its words, a column is a measurement.


def make_labels(table: Table, position: int) -> None:
    """Change a table so that one of its columns holds labels, whatever it looked like."""
    remark, most = table.remarks.get(position), MAX_LABELS
    too_many = PcdistError(
        f"Column '{table.names[position]}' of {table.label} does not hold a list of up to {most:,} "
        "labels that fits --memory-limit, as --categorical needs. Join its rare values, or leave "
        "it out with --ignore."
    )
    if remark is not None and remark.kind is Kind.EMPTY:
        return
    if remark is not None and not remark.numbers:
        if not remark.labels:
            raise PcdistError(remark.fault) if remark.fault else too_many
        table.remarks[position] = replace(remark, kind=Kind.LABELS, fault="")
        return
    if (values := _distinct(table.source, position, most)) is None:
        raise too_many
    table.source = Mapped(table.source, position, partial(_numbered, values))
    table.remarks[position] = Remark(Kind.LABELS, tuple(as_text(values)))


def forgive_strays(table: Table, options: ReadOptions) -> None:
    """Read as numbers with gaps the columns that have a few words, where the options allow that."""
    for j, remark in sorted(table.remarks.items()) if options.forgives_words else ():
        if remark.strays and table.names[j] not in options.grouping.values():
            del table.remarks[j]
            table.warnings += [] if named(table.names, options.ignore)[j] else [remark.strays]


def mixed_labels(table: Table, ignored: Collection[str]) -> list[str]:
    """Name the columns that hold labels of which a few are numbers, as in 1, 2 and 3+."""
    most = min(_MOST_NUMBERS, table.source.shape[0] // 5)
    return [
        table.names[j]
        for j, remark in sorted(table.remarks.items())
        if remark.partly_labels
        and table.names[j] not in ignored
        and (remark.kind is Kind.TEXT or _distinct(table.source, j, most) is not None)
    ]


def _distinct(source: Source, position: int, most: int) -> Floats | None:
    """Return the different numbers of a column, or None if there are more than `most`."""
    values = np.empty(0)
    for rows in spans(coarsen(source.row_edges, max(most, 2**16))):
        cells = dense(source.read(rows, np.array([position])))
        if len(values := np.union1d(values, cells[~np.isnan(cells)])) > most:
            return None
    return values


def _numbered(values: Floats, cells: Floats) -> Floats:
    """Give each cell's position among the sorted `values`."""
    return np.where(np.isnan(cells), np.nan, np.searchsorted(values, cells))
