"""What Parquet and data frames share: columns of numbers are read in place, and those of text
go through the same rules as a CSV file's."""

import hashlib
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from pcdist.sources.base import Source, edges, row_number, spans
from pcdist.sources.cells import Cells
from pcdist.sources.combine import Gathered
from pcdist.sources.table import Kind, Remark, Request, Table, as_text
from pcdist.sources.tables.identifiers import mark_identifiers, named_as_ids, numeric_identifiers
from pcdist.sources.tables.kept import KeptText
from pcdist.sources.tables.spool import SpoolWriter
from pcdist.sources.tables.tally import Tally
from pcdist.support.arrays import Index

_CELLS = 2**17  # Cells of text converted at once.


def kind_of(column: pa.DataType) -> Kind | None:
    """None for numbers; TEXT for strings; LABELS for categories; else why it is set aside."""
    types = pa.types
    if types.is_dictionary(column):
        inner = kind_of(column.value_type)
        return Kind.LABELS if inner in (None, Kind.TEXT) else inner
    numeric = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    if any(test(column) for test in numeric):
        return None
    if types.is_string(column) or types.is_large_string(column) or types.is_string_view(column):
        return Kind.TEXT
    if types.is_null(column):
        return Kind.TEXT  # It may hold anything in another file, and counts as empty in this one.
    return Kind.DATES if types.is_temporal(column) else Kind.OTHER


def copy_floats(column: pa.ChunkedArray, out: np.ndarray) -> None:
    """A column of numbers, with NaN for null. `to_numpy` would import pandas."""
    if pa.types.is_decimal(column.type):  # Through text, as the direct cast does not round right.
        column = column.cast(pa.string())
    if column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False)
    for chunk in filter(len, column.chunks):
        (valid, data), size, start = chunk.buffers(), len(chunk), chunk.offset
        part, out = out[:size], out[size:]
        part[:] = np.frombuffer(data, np.float64, size, 8 * start)
        if chunk.null_count:
            bits = np.frombuffer(valid, np.uint8)[start // 8 : (start + size) // 8 + 1]
            part[np.unpackbits(bits, bitorder="little")[start % 8 :][:size] == 0] = np.nan


def columns_by_rows(columns: Sequence[pa.ChunkedArray], height: int) -> np.ndarray:
    """Columns of numbers as the lines of one array."""
    out = np.empty((len(columns), height))
    for line, column in zip(out, columns, strict=True):
        copy_floats(column, line)
    return out


def _cells(columns: Sequence[Any], rows: slice) -> Cells:
    """Some rows of columns of text, row by row."""
    pieces, empty = [], Cells.from_strings([""]).arrow()[0]
    for column in columns:
        piece = column[rows]
        for chunk in piece.chunks if isinstance(piece, pa.ChunkedArray) else [piece]:
            plain = chunk.dictionary_decode() if pa.types.is_dictionary(chunk.type) else chunk
            pieces.append(plain.cast(pa.large_string()).fill_null(empty))
    order = np.arange(len(columns) * (rows.stop - rows.start)).reshape(len(columns), -1).T.ravel()
    return Cells.from_arrow(pa.concat_arrays(pieces)).take(order).trimmed()


def with_ids_as_text(kinds: dict[int, Kind], names: list[str], request: Request) -> dict[int, Kind]:
    """Where IDs are wanted, read them as text: a float would round a long one."""
    ids = named_as_ids(names, request.options) if request.wants_ids else []
    return dict(sorted((dict.fromkeys(ids, Kind.TEXT) | kinds).items()))


def text_positions(kinds: dict[int, Kind]) -> list[int]:
    return [position for position, kind in kinds.items() if kind in (Kind.TEXT, Kind.LABELS)]


def number_positions(width: int, kinds: dict[int, Kind]) -> Index:
    return np.delete(np.arange(width), list(kinds))


def typed_table(
    names: list[str],
    label: str,
    kinds: dict[int, Kind],
    numbers: Source,
    text: Iterable[Sequence[Any]],
    request: Request,
    locate: Any = row_number,
) -> Table:
    """Join the two halves of a table.

    `kinds` has the ascending positions of the columns that are not numbers, and `numbers` has the
    other columns. `text` gives the `text_positions` as Arrow arrays, a run of rows at a time.
    """
    table = Table(numbers, names, label, locate=locate)
    worded, kept = text_positions(kinds), None
    table.remarks = {position: Remark(kinds[position]) for position in kinds.keys() - worded}
    if kinds:
        # A column that is set aside for its type is never read, and stands for any other.
        parts, owner, within = (
            [numbers],
            np.zeros(len(names), np.int64),
            np.zeros(len(names), np.int64),
        )
        within[number_positions(len(names), kinds)] = np.arange(numbers.shape[1])
        if worded:
            own = [table.names[position] for position in worded]
            categorical = np.array([kinds[position] is Kind.LABELS for position in worded])
            tally = Tally(own, label, locate, request.options, categorical=categorical)
            kept = KeptText(own, worded, request)
            spool, remarks = _parse(text, tally, kept, request)
            table.remarks |= {worded[column]: remark for column, remark in remarks.items()}
            table.warnings, table.first_text = table.warnings + tally.warnings, kept.first
            parts.append(spool)
            owner[worded], within[worded] = 1, np.arange(len(worded))
        table.source = Gathered(parts, owner, within)
    mark_identifiers(table, request.options)
    table.identifiers = partial(_identifiers, table, kept)
    return table


def _identifiers(table: Table, kept: KeptText | None) -> dict[str, list[str] | Cells]:
    return {**numeric_identifiers(table), **(kept.identifiers(table) if kept else {})}


def _parse(
    text: Iterable[Sequence[Any]], tally: Tally, kept: KeptText, request: Request
) -> tuple[Source, dict[int, Remark]]:
    width = len(tally.names)
    spool, digest = SpoolWriter(width, request.executor), hashlib.sha256()
    for columns in text:
        for rows in spans(edges(len(columns[0]), max(_CELLS // width, 64))):
            request.executor.check_time()
            cells = _cells(columns, rows)
            spool.add_rows(tally.add(cells))
            kept.add(cells, tally)
            digest.update(cells.data)
            digest.update(cells.offsets.data)
    remarks, lookups = tally.finish()
    return spool.finish(lookups, digest.hexdigest()), remarks


def text_array(values: Any) -> pa.Array:
    """Python objects of any mixture of types as strings."""
    try:
        return pa.array(values, pa.large_string(), from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError):
        return pa.array(as_text(values), pa.large_string())
