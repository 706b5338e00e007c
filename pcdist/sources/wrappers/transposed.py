"""Tables whose samples are the columns, as expression data has its genes in rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.sources.base.cells import Cells
from pcdist.sources.base.dataset import no_ids
from pcdist.sources.base.source import Source, covering_spans
from pcdist.sources.base.table import ROW_NAMES, Kind, Table, numbered
from pcdist.sources.wrappers.combine import narrowed
from pcdist.storage.ahead import Extent
from pcdist.support.arrays import Index

SAMPLES = "(header)"


class _Transposed(Source):
    def __init__(self, inner: Source) -> None:
        self.inner, self.portable, self.paths = inner, inner.portable, inner.paths
        self.row_edges, self.column_edges = inner.column_edges, inner.row_edges
        self.decode_bytes = (
            inner.decode_bytes
            + int(
                inner.cell_bytes
                * np.diff(inner.row_edges).max()
                * np.diff(inner.column_edges).max()
            )
            * inner.portable
        )

    def read(self, rows: slice, columns: Index) -> Any:
        out, samples = (
            np.empty((len(columns), rows.stop - rows.start)),
            np.arange(rows.start, rows.stop),
        )
        for lines, which in covering_spans(columns, self.column_edges):
            out[which] = self.inner.read(lines, samples)[columns[which] - lines.start]
        return out.T

    def extents(self, rows: slice, columns: Index) -> Iterator[Extent]:
        for lines, _ in covering_spans(columns, self.column_edges):
            yield from self.inner.extents(lines, np.arange(rows.start, rows.stop))

    def fingerprint(self) -> str:
        return f"{self.inner.fingerprint()} transposed"


def header_holds_ids(table: Table, other: Table) -> bool:
    """Whether most column names are sample IDs of `other`, and the rows' own IDs are not."""
    if not table.named or table.variants is not None or len(table.names) < 5:
        return False
    header = Cells.from_strings(table.names[:1000])

    def shared(ours: Cells, theirs: Cells) -> int:
        return int(np.count_nonzero(ours.encoded()[0].places_in(theirs) >= 0))

    for theirs in map(Cells.of, other.identifiers().values()):
        if 2 * shared(header, theirs) > max(min(len(header), len(theirs)), 6):
            return all(shared(Cells.of(ours), theirs) < 2 for ours in table.identifiers().values())
    return False


def transposed(table: Table) -> Table:
    """Transpose a table. Its first column of text gives the names, and its header the IDs."""
    source, label = table.source, table.label
    if source.sparse or source.deferred or table.variants is not None:
        raise PcdistError(
            f"{label} cannot be transposed as it is read. Give it with samples in rows."
        )
    for remark in table.remarks.values():
        if remark.kind is Kind.FAULTY:
            raise PcdistError(remark.fault)
    aside = {j for j, remark in table.remarks.items() if remark.kind is not Kind.EMPTY}
    samples = np.delete(np.arange(len(table.names)), list(aside))
    if not len(samples):
        raise PcdistError(f"{label} has no columns of numbers. Leave out --transpose.")
    found = table.identifiers()
    own = next((table.names[j] for j in sorted(aside) if table.names[j] in found), None)
    key = own or next(iter(found), None)
    names = Cells.of(found[key]).strings() if key else numbered(source.shape[0])
    ids = [table.names[j] for j in samples.tolist()]
    if others := [
        table.names[j]
        for j in sorted(aside)
        if table.names[j] != key and table.remarks[j].kind is not Kind.PADDING
    ]:
        table.warnings.append(f"These columns of {label} are no samples: {listing(others)}.")
    return Table(
        _Transposed(narrowed(source, samples)),
        [name or f"x{j}" for j, name in enumerate(names)],
        label,
        warnings=table.warnings,
        locate=lambda row: f"sample {ids[row]}",
        identifiers=(lambda: {SAMPLES: ids}) if table.named else no_ids,
        named=key is not None and (key != ROW_NAMES or names[:2] != ["0", "1"]),
    )
