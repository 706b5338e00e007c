"""Columns of text that can be read only once. They wait until it is known what they hold."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from pcdist.execution.executor import Executor
from pcdist.sources.base.cells import Cells
from pcdist.sources.text.meaning import Interpreter
from pcdist.sources.text.spool import Shelf, Spool, SpoolWriter
from pcdist.sources.text.vocabulary import Decoder, encoded
from pcdist.support.arrays import Index, Mask

_RUN_CELLS = 2**20


def run_height(width: int) -> int:
    """Give the number of rows that are encoded at once."""
    return max(_RUN_CELLS // max(width, 4), 1024)


class WaitingText:
    """Counts runs of rows in a vocabulary, and keeps each as its texts and their positions."""

    def __init__(self, interpreter: Interpreter, executor: Executor) -> None:
        self.collector, self.executor = interpreter.collector, executor
        self._skipped, self._shelf = interpreter.skipped, Shelf(executor)
        self.rows = 0

    def add_columns(self, columns: Sequence[Any]) -> None:
        """Take the next rows, as one Arrow array for each column."""
        pieces = []
        for j in sorted({*range(len(columns))} - {*self._skipped}):
            texts, which = encoded(columns[j])
            self.collector.add(self.collector.of_column(j, texts, which, self.rows))
            pieces.append(self._piece(texts, np.full(len(texts), j), np.array([j]), which[None]))
        self._shelve(len(columns[0]), pieces)

    def add_cells(
        self, cells: Cells, rows: Index, columns: Index, height: int, keep: Mask
    ) -> tuple[Cells, Index]:
        """Take some cells of the next rows, and return them as texts and positions among those.

        The cells come row by row. They are all counted, but kept only in the columns `keep`.
        """
        texts, which = cells.encoded()
        pairs, firsts, entry, counts = np.unique(
            columns * len(texts) + which, return_index=True, return_inverse=True, return_counts=True
        )
        entries, owners = texts.take(pairs % max(len(texts), 1)), columns[firsts]
        self.collector.add(
            self.collector.entries(entries, owners, counts, self.rows + rows[firsts])
        )
        held, lines = np.unique(columns[kept := keep[columns]], return_inverse=True)
        positions = np.full((len(held), height), len(entries))
        positions[lines, rows[kept]] = entry[kept]
        self._shelve(height, [self._piece(entries, owners, held, positions)] if len(held) else [])
        return texts, which

    def _piece(self, texts: Cells, owners: Index, held: Index, which: Index) -> tuple[Any, ...]:
        """Pack the cells `texts[which]` of the columns `held`. Past the texts stands a gap."""
        collector = self.collector
        if (useless := (collector.abridged[owners] > 0) & ~collector.dated[owners]).any():
            useful = np.append(~useless | collector.notation.suspects(texts), False)
            which = np.where(useful, np.cumsum(useful) - 1, useful.sum())[which]
            texts, owners = texts.take(np.flatnonzero(useful)), owners[useful[:-1]]
        return texts, owners, held, which.astype(np.min_scalar_type(len(texts)))

    def _shelve(self, height: int, pieces: list[tuple[Any, ...]]) -> None:
        self.executor.check_time()
        self._shelf.add((height, pieces))
        self.rows += height

    def spooled(self, decoder: Decoder, columns: Sequence[int], spill: bool = False) -> Spool:
        """Decode the rows of some ascending columns. With `spill`, they go to a scratch file."""
        writer, hasher = SpoolWriter(len(columns), self.executor, spill), hashlib.sha256()
        lines = np.full(len(self.collector.most), len(columns))  # The last line is thrown away.
        lines[list(columns)] = np.arange(len(columns))
        for height, pieces in self._shelf:
            self.executor.check_time()
            block = np.full((len(columns) + 1, height), np.nan)
            for texts, owners, held, which in pieces:
                block[lines[held]] = np.append(decoder(texts, owners), np.nan)[which]
            writer.add_rows(block[:-1].T)
            hasher.update(np.ascontiguousarray(block[:-1].T).data)
        return writer.finish(hasher.hexdigest())
