"""Tables whose columns have types, as in Parquet and data frames.

Columns of numbers are read in place. Columns of text go through the same rules as a CSV file's.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from pcdist.sources.base.cells import Cells
from pcdist.sources.base.dataset import row_number
from pcdist.sources.base.source import Source
from pcdist.sources.base.table import Kind, Remark, Request, Table, as_text
from pcdist.sources.text.columns import TextColumns
from pcdist.sources.text.identifiers import mark_identifiers, named_as_ids, numeric_identifiers
from pcdist.sources.text.kept import KeptText
from pcdist.sources.text.tally import Tally
from pcdist.sources.wrappers.combine import Gathered
from pcdist.support.arrays import Index


def kind_of(column: pa.DataType) -> Kind | None:
    """Give None for numbers, TEXT for strings, LABELS for categories, or why it is set aside."""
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


def with_ids_as_text(kinds: dict[int, Kind], names: list[str], request: Request) -> dict[int, Kind]:
    """Where IDs are wanted, read them as text: a float would round a long one."""
    ids = named_as_ids(names, request.options) if request.wants_ids else []
    ids += request.verbatim_among(names)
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
    """Join the columns of numbers and the other columns into one table.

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
            skipped = request.verbatim_among(own)
            tally = Tally(own, label, locate, request.options, ".", categorical, skipped)
            kept = KeptText(own, worded, request)
            parsed = TextColumns(tally, kept, request)
            for columns in text:
                parsed.add(columns)
            spools, remarks = parsed.finish()
            table.remarks |= {worded[column]: remark for column, remark in remarks.items()}
            table.warnings, table.first_text = table.warnings + tally.warnings, kept.first
            for spool, held in spools:
                at = np.array(worded)[held]
                owner[at], within[at] = len(parts), np.arange(len(at))
                parts.append(spool)
        table.source = Gathered(parts, owner, within)
    mark_identifiers(table, request.options)
    table.identifiers = partial(_identifiers, table, kept)
    return table


def _identifiers(table: Table, kept: KeptText | None) -> dict[str, list[str] | Cells]:
    return {**numeric_identifiers(table), **(kept.identifiers(table) if kept else {})}


def text_array(values: Any) -> pa.Array:
    """Convert Python objects of any mixture of types to strings."""
    try:
        return pa.array(values, pa.large_string(), from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError):
        return pa.array(as_text(values), pa.large_string())
