"""Opens data as `select` does, allowing for what one batch of many cannot show."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

from pcdist.errors import PcdistError, listing
from pcdist.execution.executor import Executor
from pcdist.sources.base import Dataset, Window
from pcdist.sources.open import loaded_if_costly, open_tables
from pcdist.sources.options import ReadOptions
from pcdist.sources.roles import assemble
from pcdist.sources.table import Kind, Request, Table

_FEW_ROWS = 8  # In fewer, a column with no value probably just has gaps.


def open_first(
    data: Any, y: Any, options: ReadOptions, executor: Executor
) -> tuple[Dataset, list[str]]:
    """A store's first batch, and the columns that were set aside for having no value in it."""
    table, separate, options = open_tables(data, y, Request(options, executor))
    empty = [j for j, remark in table.remarks.items() if remark.kind is Kind.EMPTY]
    if options.missing == "mean" or table.source.shape[0] < _FEW_ROWS:
        for each in (table, *filter(None, [separate])):
            each.remarks = {j: r for j, r in each.remarks.items() if r.kind is not Kind.EMPTY}
    dataset = assemble(table, separate, options)
    aside = [table.names[j] for j in empty if dataset.codings.get(table.names[j]) == ()]
    return replace(dataset, side=loaded_if_costly(dataset.side, executor)), aside


def open_later(
    data: Any,
    y: Any,
    options: ReadOptions,
    executor: Executor,
    empty: Collection[str],
    growing: bool,
) -> tuple[Dataset, int]:
    """A later batch, and how many more rows its longest array has.

    A writer extends the arrays of a `growing` store one by one, so they are cut to the shortest.
    """
    table, separate, options = open_tables(data, y, Request(options, executor))
    lengths = [table.source.shape[0]]

    def beside(open_array: Callable[[], Table], rows: int) -> Table:
        found = open_array()
        lengths.append(found.source.shape[0])
        return _cut(found, rows)

    while True:
        rows, given = min(lengths), table
        if growing and separate is None:
            arrays = {name: partial(beside, each, rows) for name, each in table.beside.items()}
            given = replace(_cut(table, rows), beside=arrays)
        try:
            dataset = assemble(given, separate, options)
            break
        except PcdistError:
            if not 0 < min(lengths) < rows:
                raise
    if empty:
        _require_still_empty(table, empty, dataset)
    return replace(dataset, side=loaded_if_costly(dataset.side, executor)), max(lengths) - rows


def _cut(table: Table, rows: int) -> Table:
    if table.source.shape[0] <= rows:
        return table
    return replace(table, source=Window(table.source, slice(0, rows)))


def _require_still_empty(table: Table, empty: Collection[str], dataset: Dataset) -> None:
    aside = set(empty) & set(dataset.codings)  # An ignored column has no coding.
    found = [name for j, name in enumerate(table.names) if name in aside and j not in table.remarks]
    if found:
        raise PcdistError(
            f"{table.label} has numbers in {listing(found)}, which the store lacks because its "
            "first batch had no value there. Go on without them with --ignore, or make the store "
            "again and start with this batch."
        )
