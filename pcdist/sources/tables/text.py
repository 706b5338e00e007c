"""CSV, TSV and their kin: one file or several, parsed once into a spool."""

import hashlib
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from pcdist.errors import PcdistError
from pcdist.sources.limits import require_columns
from pcdist.sources.location import Location
from pcdist.sources.table import Kind, Remark, Request, Table, column_order
from pcdist.sources.tables import words
from pcdist.sources.tables.cells import Cells
from pcdist.sources.tables.identifiers import mark_identifiers
from pcdist.sources.tables.layout import TextLayout, read_layout
from pcdist.sources.tables.lines import Lines, open_lines
from pcdist.sources.tables.records import read_rows
from pcdist.sources.tables.spool import SpoolWriter
from pcdist.sources.tables.tally import KeptText, Tally
from pcdist.support.arrays import Index


class _RowPlaces:
    """Where each row stands. Only rows that do not follow the line before are recorded."""

    def __init__(self, several: bool) -> None:
        self.several, self.count = several, 0
        self._file_rows: list[int] = []
        self._labels: list[str] = []
        self._block_rows: list[int] = []
        self._jumps: list[tuple[Index, Index]] = []

    def start_file(self, label: str) -> None:
        self._file_rows.append(self.count)
        self._labels.append(label)

    def add(self, lines: Index) -> None:
        jumps = np.flatnonzero(np.diff(lines, prepend=-1) != 1)
        self._block_rows.append(self.count)
        self._jumps.append((self.count + jumps, lines[jumps]))
        self.count += len(lines)

    def __call__(self, row: int) -> str:
        rows, lines = self._jumps[bisect_right(self._block_rows, row) - 1]
        jump = np.searchsorted(rows, row, side="right") - 1
        file = bisect_right(self._file_rows, row) - 1
        place = (
            f"data row {row - self._file_rows[file] + 1} (line {lines[jump] + row - rows[jump]})"
        )
        return f"{place} of {self._labels[file]}" if self.several else place


class _Parser:
    """Gathers the rows of files that have the columns of the first."""

    def __init__(self, layout: TextLayout, label: str, several: bool, request: Request) -> None:
        require_columns(len(layout.names), label, request.executor.budget)
        self.layout, self.label, self.request = layout, label, request
        self.places = _RowPlaces(several)
        usual_decimal = "," if layout.delimiter == ";" else "."
        self.tally = Tally(layout.names, label, self.places, request.options, usual_decimal)
        self.spool = SpoolWriter(len(layout.names), request.executor)
        self.kept = KeptText(layout.names, request)
        self.digest = hashlib.sha256(repr(layout.names).encode())
        self.warnings: list[str] = []

    def add_file(self, lines: Lines, layout: TextLayout) -> None:
        order = column_order(self.layout.names, layout.names, lines.label)
        self.places.start_file(lines.label)
        self.warnings += layout.warnings
        blocks = read_rows(lines, layout.delimiter, len(layout.names), self.request.paired)
        for cells, numbers in self._without_totals(self._in_order(blocks, order), lines.label):
            self.request.executor.check_time()
            self.places.add(numbers)
            values = self.tally.add(cells)
            self.spool.add_rows(values)
            self.kept.add(cells, self.tally)
            self.digest.update(cells.data)
            self.digest.update(np.diff(cells.offsets).astype(np.uint8).data)
        if lines.guessed_encoding:
            self.warnings.append(
                f"{lines.label} is not UTF-8, and was read as Windows-1252. "
                "If names look wrong, give its --encoding."
            )

    @staticmethod
    def _in_order(
        blocks: Iterator[tuple[Cells, Index]], order: Index | None
    ) -> Iterator[tuple[Cells, Index]]:
        for cells, numbers in blocks:
            if order is not None:
                cells = cells.take((np.arange(len(numbers))[:, None] * len(order) + order).ravel())
            yield cells, numbers

    def _without_totals(
        self, blocks: Iterator[tuple[Cells, Index]], label: str
    ) -> Iterator[tuple[Cells, Index]]:
        """Leave out a last row of totals: in a column of IDs, its label would pass for one."""
        last = None
        for block in blocks:
            if last is not None:
                yield last
            last = block
        if last is None:
            return
        (cells, numbers), width = last, len(self.layout.names)
        start = len(cells) - width
        column = int(np.flatnonzero(np.diff(cells.offsets[start:]))[0])
        word = cells[start + column]
        if (
            word.lower().rstrip(":") in words.TOTALS
            and not self.tally.has_seen(column, word)
            and not any(cells[at] == word for at in range(column, start, width))
        ):
            self.warnings.append(
                f"Line {numbers[-1]} of {label} starts with '{word}'. "
                "It is taken for a summary of the rows, and left out."
            )
            cells, numbers = cells.take(np.arange(start)), numbers[:-1]
        if len(numbers):
            yield cells, numbers

    def table(self) -> Table:
        if self.tally.rows == 0:
            raise PcdistError(f"{self.label} has a header and no rows of data.")
        remarks, lookups = self.tally.finish()
        for column in self.layout.unnamed:
            if column in remarks and remarks[column].kind is Kind.EMPTY:
                remarks[column] = Remark(Kind.PADDING)
        self.digest.update(repr(self.request.options.decimal).encode())
        table = Table(
            self.spool.finish(lookups, self.digest.hexdigest()),
            self.layout.names,
            self.label,
            remarks,
            self.warnings + self.tally.warnings,
            self.places,
            named=self.layout.named,
            first_text=self.kept.first,
        )
        mark_identifiers(table, self.request.options)
        table.identifiers = partial(self.kept.identifiers, table)
        return table


def open_text(files: Sequence[Location], label: str, request: Request) -> Table:
    """Parse text tables that have the same columns, in any order, into one table."""
    progress, parser, total = request.executor.progress, None, 0
    for file in files:
        with file.reading():
            total += file.size()
    with progress.stage(f"Parsing {label}", total or None):
        for file in files:
            with open_lines(file, request.options.encoding, progress.advance) as lines:
                layout = read_layout(lines, request.options)
                parser = parser or _Parser(layout, label, len(files) > 1, request)
                parser.add_file(lines, layout)
    assert parser is not None
    return parser.table()
