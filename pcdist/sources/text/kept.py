"""The text of the columns that may identify samples."""

import re
from collections.abc import Callable, Sequence
from functools import partial

from pcdist.sources.base.cells import Cells
from pcdist.sources.base.source import FIRST_ROWS
from pcdist.sources.base.table import Kind, Request, Table
from pcdist.sources.text import words
from pcdist.sources.text.identifiers import (
    MOST_ID_COLUMNS,
    id_named,
    may_identify,
    numeric_identifiers,
)
from pcdist.sources.text.vocabulary import Collector

_SUMMARY_COLUMNS = 64  # The columns of summary statistics that may show alleles.


class KeptText:
    """The first rows of columns that may be IDs, and all their rows if the request wants IDs.

    `positions` are the places in the table of the columns `names`.
    """

    def __init__(self, names: list[str], positions: Sequence[int], request: Request) -> None:
        self.names, self.positions, self.request = names, positions, request
        shown = range(len(names))[:_SUMMARY_COLUMNS] if request.verbatim else id_named(names)
        self._first: dict[int, list[str]] = {j: [] for j in shown[:_SUMMARY_COLUMNS]}
        self._blocks: dict[int, list[Cells]] = {j: [] for j in request.verbatim_among(names)}
        self._rows = 0

    def add(self, height: int, cells_of: Callable[[int], Cells], collector: Collector) -> None:
        """Take the next rows, which `collector` has counted. Only kept columns are asked for."""
        if not self._rows and self.request.wants_ids and not self.request.verbatim:
            self._blocks = {j: [] for j in self._likeliest(collector.variety(), height)}
        for column, first in self._first.items() if self._rows < FIRST_ROWS else ():
            first += cells_of(column).arrow()[: FIRST_ROWS - self._rows].to_pylist()
        for column, blocks in self._blocks.items():
            blocks.append(cells_of(column))
        self._rows += height

    def _likeliest(self, variety: dict[int, float], height: int) -> list[int]:
        names, options = list(enumerate(self.names)), self.request.options
        # In many rows, a column whose words mostly repeat is seen to identify nothing.
        varied = [j for j in variety if height < 1000 or variety[j] > 0.2]
        varied.sort(key=variety.__getitem__, reverse=True)
        likely = [*id_named(self.names), *sorted(varied[:MOST_ID_COLUMNS])][:MOST_ID_COLUMNS]
        given = [j for j, name in names if name == options.sample_id]
        return [*(given or likely), *(j for j, name in names if name in options.grouping.values())]

    def attach(self, table: Table) -> None:
        """Give the table its `first_text` and its `identifiers`."""
        for column, first in self._first.items():
            remark = table.remarks.get(position := self.positions[column])
            if remark and not remark.numbers and remark.kind is not Kind.EMPTY:
                table.first_text[table.names[position]] = first
        table.identifiers = partial(self._identifiers, table)

    def _identifiers(self, table: Table) -> dict[str, list[str] | Cells]:
        options = self.request.options
        absent = (words.MISSING - set(map(str.lower, options.not_na))) | set(options.na)
        pattern = f"(?i)^({'|'.join(map(re.escape, sorted(absent)))})$"
        written = {
            table.names[self.positions[column]]: Cells.joined(blocks).replaced(pattern, "")
            for column, blocks in self._blocks.items()
            if self.request.verbatim
            or may_identify(table, self.positions[column])
            or table.names[self.positions[column]] in options.grouping.values()
        }
        return {**numeric_identifiers(table, written), **written}
