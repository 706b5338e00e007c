"""Reads Arrow's columns of text. A column of labels goes by its dictionary, not cell by cell."""

import hashlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from pcdist.sources.base.cells import Cells
from pcdist.sources.base.limits import MAX_LABELS
from pcdist.sources.base.source import FIRST_ROWS, edges, spans
from pcdist.sources.base.table import Remark, Request
from pcdist.sources.text.kept import KeptText
from pcdist.sources.text.spool import Spool, SpoolWriter, word_cells, word_numbers
from pcdist.sources.text.tally import Tally
from pcdist.support.arrays import Floats, Index

_CELLS = 2**17  # The cells in a block, which is what the tally parses at once.
_MOST_TEXTS = 4 * MAX_LABELS  # A column with more in one run gains nothing from a dictionary.


def _block_height(width: int) -> int:
    return max(_CELLS // width, 64)


def run_height(width: int) -> int:
    """Give the number of rows that are encoded at once. It is a whole number of blocks."""
    return _block_height(width) * min(width, 32)


class TextColumns:
    """Spools runs of rows. The first rows show which columns need only two bytes a cell."""

    def __init__(self, tally: Tally, kept: KeptText, request: Request) -> None:
        self.tally, self.kept, self.executor = tally, kept, request.executor
        settings = request.options.of_cells, tally.categorical.tolist()
        self._digest = hashlib.sha256(repr(settings).encode())
        self._first: list[Floats] = []
        # For the columns of words, and for the others: their positions and their spool.
        self._spools: list[tuple[Index, SpoolWriter]] = []

    def add(self, columns: Sequence[Any]) -> None:
        """Take the next rows, as one Arrow array for each column."""
        start, height = 0, len(columns[0])
        while start < height:
            self.executor.check_time()
            step = (run_height if self._spools else _block_height)(len(columns))
            rows = slice(start, min(start + step, height))
            (self._add_run if self._spools else self._add_first)([c[rows] for c in columns])
            start = rows.stop

    def finish(self) -> tuple[list[tuple[Spool, Index]], dict[int, Remark]]:
        """Give each spool with the columns that it holds, and the remarks on the columns."""
        if not self._spools:
            self._start_spools()
        (remarks, lookups), found = self.tally.finish(), []
        for (held, writer), of_words in zip(self._spools, (True, False), strict=True):
            own = {k: lookups[j] for k, j in enumerate(held.tolist()) if j in lookups}
            if len(held):
                found.append((writer.finish(own, self._digest.hexdigest(), of_words), held))
        return found, remarks

    def _digested(self, cells: Cells) -> Cells:
        self._digest.update(cells.data)
        self._digest.update(cells.offsets.data)
        return cells

    def _add_first(self, columns: Sequence[Any]) -> None:
        cells = self._digested(_cells(columns))
        self._first.append(self.tally.add(cells))
        self.kept.add(cells, self.tally)
        if self.tally.rows >= FIRST_ROWS:
            self._start_spools()

    def _start_spools(self) -> None:
        worded = self.tally.only_worded()
        for held in np.flatnonzero(worded), np.flatnonzero(~worded):
            self._spools.append((held, SpoolWriter(len(held), self.executor)))
        (coded, codes), (others, values) = self._spools
        for block in self._first:
            self._spool(codes, word_numbers(block[:, coded]))
            self._spool(values, block[:, others])
        self._first = []

    @staticmethod
    def _spool(writer: SpoolWriter, block: np.ndarray) -> None:
        if block.size:
            writer.add_rows(block)

    def _add_run(self, columns: Sequence[Any]) -> None:
        (coded, codes), (others, values) = self._spools
        height, left = len(columns[0]), []
        numbers = np.zeros((len(columns), height), np.int16)
        for j, column in enumerate(columns):
            if (found := self._by_dictionary(j, column)) is None:
                left.append(j)
            else:
                numbers[j] = found
        floats, rest = word_cells(numbers[others]), np.array(left, np.int64)
        uncoded = np.isin(rest, others)
        for rows in spans(edges(height, _block_height(len(columns)))) if left else ():
            cells = self._digested(_cells([columns[j][rows] for j in left]))
            block = self.tally.add(cells, rest).T
            numbers[rest, rows] = word_numbers(block)
            floats[np.searchsorted(others, rest[uncoded]), rows] = block[uncoded]
        if not left:
            self.tally.rows += height
        self._spool(codes, numbers[coded].T)
        self._spool(values, floats.T)
        self.kept.add_later(partial(_cells_of, columns))

    def _by_dictionary(self, position: int, column: Any) -> np.ndarray | None:
        """Give the number of each cell's word, or None if the cells must be parsed one by one."""
        if (encoded := _encoded(column)) is None:
            return None
        texts, which = encoded
        self._digested(texts)
        self._digest.update(which.astype(np.min_scalar_type(len(texts))).data)
        return self.tally.add_labels(position, texts.strings(), which)


def _chunks(column: Any) -> list[Any]:
    return list(filter(len, column.chunks)) if isinstance(column, pa.ChunkedArray) else [column]


def _strings(array: Any) -> Any:
    """Convert an array to large strings, with an empty one for null."""
    plain = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    plain = plain.cast(pa.large_string())
    return plain.fill_null(Cells.from_strings([""]).arrow()[0]) if plain.null_count else plain


def _cells(columns: Sequence[Any]) -> Cells:
    """Give the trimmed cells of some columns, row by row."""
    pieces = [_strings(chunk) for column in columns for chunk in _chunks(column)]
    cells = Cells.from_arrow(pa.concat_arrays(pieces))
    return cells.take(np.arange(len(cells)).reshape(len(columns), -1).T.ravel()).trimmed()


def _cells_of(columns: Sequence[Any], position: int) -> Cells:
    return _cells([columns[position]])


def _encoded(column: Any) -> tuple[Cells, Index] | None:
    """Give a column's texts and each cell's position among them, or None if the texts are many."""
    chunks = _chunks(column)
    array = chunks[0]
    if len(chunks) > 1 or not pa.types.is_dictionary(array.type):
        array = pa.concat_arrays(list(map(_strings, chunks))).dictionary_encode()
    elif len(array.dictionary) > _MOST_TEXTS:  # These rows may use few of them.
        array = _strings(array).dictionary_encode()
    if len(array.dictionary) > _MOST_TEXTS:
        return None
    texts = Cells.joined([Cells.from_arrow(_strings(array.dictionary)), Cells.from_strings([""])])
    indices = array.indices.cast(pa.int64())
    valid, data = indices.buffers()
    which = np.frombuffer(data, np.int64, len(indices), 8 * indices.offset)
    if indices.null_count:
        bits = np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")
        which = np.where(bits[indices.offset :][: len(which)], which, len(texts) - 1)
    return texts.trimmed(), which
