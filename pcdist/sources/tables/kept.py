"""The text of the columns that may identify samples."""

import re
from collections.abc import Sequence

import numpy as np

from pcdist.sources.base import FIRST_ROWS
from pcdist.sources.cells import Cells
from pcdist.sources.table import Request, Table, is_id_name
from pcdist.sources.tables import words
from pcdist.sources.tables.identifiers import MOST_ID_COLUMNS, may_identify
from pcdist.sources.tables.tally import Tally


class KeptText:
    """It is kept whole where the request wants IDs. `positions` are those in the table."""

    def __init__(self, names: list[str], positions: Sequence[int], request: Request) -> None:
        self.names, self.positions, self.request = names, positions, request
        self._blocks: dict[int, list[Cells]] | None = None
        self.first: dict[str, list[str]] = {}

    def add(self, cells: Cells, tally: Tally) -> None:
        width = len(self.names)
        if (wanted := FIRST_ROWS - (tally.rows - len(cells) // width)) > 0:
            for j in [j for j in tally.worded() if is_id_name(self.names[j])][:MOST_ID_COLUMNS]:
                text = cells.take(np.arange(j, len(cells), width)[:wanted]).strings()
                self.first.setdefault(self.names[j], []).extend(text)
        if not self.request.wants_ids:
            return
        if self._blocks is None:
            names, given = list(enumerate(self.names)), self.request.options.sample_id
            named = [j for j, name in names if name == given]
            likely = [j for j, name in names if is_id_name(name)]
            likely += tally.worded()
            grouping = [j for j, name in names if name in self.request.options.grouping.values()]
            self._blocks = {j: [] for j in (*(named or likely[:MOST_ID_COLUMNS]), *grouping)}
        for column, blocks in self._blocks.items():
            blocks.append(cells.take(np.arange(column, len(cells), len(self.names))))

    def identifiers(self, table: Table) -> dict[str, Cells]:
        options = self.request.options
        absent = (words.MISSING - set(map(str.lower, options.not_na))) | set(options.na)
        pattern = f"(?i)^({'|'.join(map(re.escape, sorted(absent)))})$"
        return {
            table.names[self.positions[column]]: Cells.joined(blocks).replaced(pattern, "")
            for column, blocks in (self._blocks or {}).items()
            if may_identify(table, self.positions[column])
        }
