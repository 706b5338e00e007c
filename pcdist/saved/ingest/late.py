"""Columns that appear after a store was made. The earlier rows have gaps in them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pcdist.errors import listing
from pcdist.execution.executor import Executor
from pcdist.saved.format.folder import Folder
from pcdist.saved.format.state import Columns, StoreState, write_summary
from pcdist.saved.ingest.choosing import completed
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Source
from pcdist.sources.base.table import Kind, Remark, Table
from pcdist.sources.roles.coder import Coder
from pcdist.sources.roles.finder import TableColumn
from pcdist.sources.wrappers.combine import Gathered
from pcdist.support.arrays import Floats, Index
from pcdist.support.notices import grave


class _Gaps(Source):
    """Columns that have no value in any row of another source."""

    def __init__(self, like: Source, width: int) -> None:
        self.row_edges, self.column_edges = like.row_edges, np.array([0, width])

    def read(self, rows: slice, columns: Index) -> Floats:
        return np.full((rows.stop - rows.start, len(columns)), np.nan)

    def fingerprint(self) -> str:
        return "gaps"


def with_gaps(table: Table, names: Iterable[str]) -> Table:
    """Add empty columns for those of `names` that a table lacks."""
    held = set(table.names)
    if not (lacking := [name for name in dict.fromkeys(names) if name not in held]):
        return table
    empty = {len(held) + j: Remark(Kind.EMPTY) for j in range(len(lacking))}
    source = Gathered.side_by_side([table.source, _Gaps(table.source, len(lacking))])
    return replace(table, source=source, names=table.names + lacking, remarks=table.remarks | empty)


def with_columns(columns: Columns, table: Table, names: list[str], coder: Coder) -> Columns:
    """Add some columns of a table, as a first batch that had them would have decided."""
    positions = {name: table.names.index(name) for name in names}
    kept = [name for name, j in positions.items() if coder.candidate(TableColumn(table, j))[0]]
    recipe = columns.terms
    return replace(
        columns,
        names=columns.names + kept,
        codings=columns.codings | {name: list(own) for name, own in coder.codings.items()},
        terms=recipe and replace(recipe, set_aside=recipe.set_aside | coder.set_aside),
        late=[*(columns.late or ()), *kept] or None,
    )


def widen(
    state: StoreState, folder: Folder, columns: Columns, data: Dataset, executor: Executor
) -> list[str]:
    """Give a store the `columns` that a batch has added to. Return the warning that says so."""
    added = columns.names[len(state.columns.names) :]
    if added and (recipe := columns.terms) and (placed := completed(columns, data, executor).terms):
        knots = {name: placed.knots[name] for name in added if name in placed.knots}
        straight = recipe.straight + [name for name in added if name in placed.straight]
        columns = replace(
            columns, terms=replace(recipe, knots=recipe.knots | knots, straight=straight)
        )
    for batch in state.live() if added and state.keep_batches else ():
        moments = write_summary(folder, state.moments_of(batch).with_gaps(added))
        state.ledger.put(replace(batch, moments=moments))
    state.total = state.total.with_gaps(added)
    state.columns, state.columns_record = columns, None
    text = f"{data.label} adds {listing(added)}. The rows that came earlier have gaps there."
    return [grave(text, "late columns")] * bool(added)
