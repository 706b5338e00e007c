"""The text of the columns that may identify samples."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from pcdist.sources.base.cells import Cells
from pcdist.sources.base.source import FIRST_ROWS
from pcdist.sources.base.table import Request, Table, is_id_name
from pcdist.sources.text import words
from pcdist.sources.text.identifiers import MOST_ID_COLUMNS, may_identify
from pcdist.sources.text.tally import Tally


class KeptText:
    """The first rows of columns that may be IDs, and all their rows if the request wants IDs.

    `positions` are the places in the table of the columns `names`.
    """

    def __init__(self, names: list[str], positions: Sequence[int], request: Request) -> None:
        self.names, self.positions, self.request = names, positions, request
        self._blocks: dict[int, list[Cells]] | None = None
        if request.verbatim:
            self._blocks = {j: [] for j in request.verbatim_among(names)}
        self.first: dict[str, list[str]] = {}

    def add(self, cells: Cells, tally: Tally) -> None:
        """Take the rows that the tally has just counted."""
        width = len(self.names)
        if (wanted := FIRST_ROWS - (tally.rows - len(cells) // width)) > 0:
            shown = [
                j for j in tally.worded() if self.request.verbatim or is_id_name(self.names[j])
            ]
            for j in shown[:MOST_ID_COLUMNS]:
                text = cells.take(np.arange(j, len(cells), width)[:wanted]).strings()
                self.first.setdefault(self.names[j], []).extend(text)
        if not (self.request.wants_ids or self.request.verbatim):
            return
        if self._blocks is None:
            names, given = list(enumerate(self.names)), self.request.options.sample_id
            named = [j for j, name in names if name == given]
            likely = [j for j, name in names if is_id_name(name)]
            # In many rows, a column whose words mostly repeat is seen to identify nothing.
            varied = [j for j in tally.worded() if tally.rows < 1000 or tally.variety(j) > 0.2]
            likely += sorted(sorted(varied, key=tally.variety, reverse=True)[:MOST_ID_COLUMNS])
            grouping = [j for j, name in names if name in self.request.options.grouping.values()]
            self._blocks = {j: [] for j in (*(named or likely[:MOST_ID_COLUMNS]), *grouping)}
        self.add_later(lambda column: cells.take(np.arange(column, len(cells), width)))

    def add_later(self, cells_of: Callable[[int], Cells]) -> None:
        """Take rows that come after the `FIRST_ROWS`, asking only for the columns that are kept."""
        for column, blocks in (self._blocks or {}).items():
            blocks.append(cells_of(column))

    def identifiers(self, table: Table) -> dict[str, Cells]:
        options = self.request.options
        absent = (words.MISSING - set(map(str.lower, options.not_na))) | set(options.na)
        pattern = f"(?i)^({'|'.join(map(re.escape, sorted(absent)))})$"
        return {
            table.names[self.positions[column]]: Cells.joined(blocks).replaced(pattern, "")
            for column, blocks in (self._blocks or {}).items()
            if self.request.verbatim
            or may_identify(table, self.positions[column])
            or self._mixed_groups(table, self.positions[column])
        }

    def _mixed_groups(self, table: Table, position: int) -> bool:
        """Say whether a column names groups by numbers and words, as in 135, 136 and 136A."""
        remark = table.remarks.get(position)
        grouping = table.names[position] in self.request.options.grouping.values()
        return grouping and remark is not None and bool(remark.fault)
