"""Turns the cells of a text table into numbers block by block, and counts those that are words."""

import numpy as np
import pyarrow as pa

from pcdist.execution.executor import Executor
from pcdist.sources.base.cells import Cells
from pcdist.sources.text.columns import WaitingText
from pcdist.sources.text.meaning import Interpreter
from pcdist.sources.wrappers.masking import is_among
from pcdist.support.arrays import Floats, Mask


class Tally:
    """Reads rows of text in order. Each cell that is no plain number goes to `text`."""

    def __init__(self, rules: Interpreter, executor: Executor, usual_decimal: str) -> None:
        self.interpreter, self.names, self.text = rules, rules.names, WaitingText(rules, executor)
        self._usual_decimal = usual_decimal
        self._as_text = [*np.flatnonzero(rules.categorical), *rules.codes, *rules.days]
        # For each column, how many of its numbers are not in `text` too.
        self._plain = np.zeros(len(rules.names), np.int64)

    def has_seen(self, column: int, word: str) -> bool:
        (hashed,) = Cells.from_strings([word]).hashes(np.array([column]))
        return hashed in self.interpreter.collector.total().hashes

    def add(self, cells: Cells) -> Floats:
        """Give the values of the next rows of trimmed cells, with NaN for words."""
        rules, width = self.interpreter, len(self.names)
        filled = np.diff(cells.offsets) > 0
        filled.reshape(-1, width)[:, rules.skipped] = False
        chosen = cells.like_numbers(filled)
        chosen.reshape(-1, width)[:, rules.categorical] = False
        if rules.notation.decimal is None and (b"." in cells.data or b"," in cells.data):
            rows, columns = np.divmod(at := np.flatnonzero(chosen), width)
            rules.find_decimal(cells.take(at), self.text.rows + rows, columns, self._usual_decimal)
        plain = cells.with_marks_swapped() if rules.notation.decimal == "," else cells
        values = self._numbers(plain, chosen)
        values[is_among(values, rules.notation.codes)] = np.nan
        block = values.reshape(-1, width)
        self._plain += len(block) - np.isnan(block).sum(axis=0)
        self._plain[self._as_text], chosen.reshape(-1, width)[:, self._as_text] = 0, False
        rows, columns = np.divmod(rest := np.flatnonzero(filled & ~chosen), width)
        texts, which = self.text.add_cells(
            cells.take(rest), rows, columns, len(block), self._plain == 0
        )
        values[rest] = rules.notation.read(texts)[1][which]
        return block

    def _numbers(self, cells: Cells, chosen: Mask) -> Floats:
        """Parse the chosen cells, and unmark those that prove not to be numbers."""
        if self.text.rows:  # Columns that have shown no number may have cells such as 2024-01-31.
            doubtful = np.flatnonzero(chosen.reshape(-1, len(self.names)) & (self._plain == 0))
            chosen[doubtful] = cells.take(doubtful).are_numbers()
        try:
            return cells.numbers(chosen)
        except pa.ArrowInvalid:
            chosen &= cells.are_numbers()
            return cells.numbers(chosen)

    def finish(self) -> Interpreter:
        """Decide what each column that is not plain numbers holds."""
        self.interpreter.finish(self.text.rows, self._plain)
        return self.interpreter
