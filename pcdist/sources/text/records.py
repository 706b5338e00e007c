"""Splits lines into fields: with NumPy where a block is regular, else with Python's `csv`."""

import csv
import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted
from pcdist.sources.base.cells import Cells
from pcdist.sources.text.lines import Lines
from pcdist.support.arrays import Index

_BLOCK = 2**19  # Bytes of text split at once. The arrays made from them then stay in cache.
_QUOTE, _NEWLINE = b'"\n'


def record_reader(lines: Iterable[str], delimiter: str) -> Any:
    """A `csv` reader that forgives spaces round quotes, but not a quote that is left open."""
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    else:
        padding = re.compile(f'" +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    ended = (f"{line}\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)


def text_lines(block: bytes) -> list[str]:
    return block.decode().split("\n")[:-1]


def read_rows(
    lines: Lines, delimiter: str, width: int, keep_empty: bool
) -> Iterator[tuple[Cells, Index]]:
    """Yield blocks of rows: their trimmed cells, row by row, and the line where each row starts.

    Rows of bare separators are left out. With `keep_empty` only those at the end are, so that the
    other rows keep their positions.
    """
    waiting: list[Index] = []  # Empty rows, which are at the end unless more follows.
    for cells, numbers in _blocks(lines, delimiter, width):
        rows = np.flatnonzero(np.diff(cells.offsets[::width]))
        if keep_empty and len(rows):
            rows = np.arange(rows[-1] + 1)
            for empty in filter(len, waiting):
                yield Cells(b"", np.zeros(len(empty) * width + 1, np.int64)), empty
            waiting = []
        if keep_empty:
            waiting.append(numbers[len(rows) :])
        if 0 < len(rows) < len(numbers):
            cells = cells.take((rows[:, None] * width + np.arange(width)).ravel())
        if len(rows):
            yield cells, numbers[rows]


def _blocks(lines: Lines, delimiter: str, width: int) -> Iterator[tuple[Cells, Index]]:
    first = lines.number
    while block := lines.block(_BLOCK):
        regular = _single_spaced(block) if delimiter == " " else block
        cells = _split(regular, ord(delimiter), width, lines.number - first)
        if cells is None:
            cells, numbers = _split_slowly(block, first, lines, delimiter, width)
        else:
            numbers = np.arange(first, lines.number)
        yield cells.trimmed(), numbers
        first = lines.number


def _single_spaced(block: bytes) -> bytes:
    if block[:1] == b" " or any(run in block for run in (b"  ", b"\t", b" \n", b"\n ")):
        return b"\n".join(b" ".join(line.split()) for line in block.split(b"\n"))
    return block


def _split(block: bytes, delimiter: int, width: int, height: int) -> Cells | None:
    """Split a block into cells, if each line has `width` fields and quotes enclose whole ones."""
    codes = np.frombuffer(block, np.uint8)
    separating = (codes == delimiter) | (codes == _NEWLINE)
    ends = np.flatnonzero(separating)
    quotes = np.flatnonzero(codes == _QUOTE) if _QUOTE in block else ends[:0]
    quotes_before: Any = 0
    count = len(ends)
    if len(quotes):
        # The byte before the block's first is, by wrapping round, its last: a line feed.
        if (
            len(quotes) % 2
            or not (separating[quotes[::2] - 1] & separating[quotes[1::2] + 1]).all()
        ):
            return None
        quotes_before = np.cumsum(np.bincount(np.searchsorted(ends, quotes), minlength=count))
        outside = quotes_before % 2 == 0
        ends, quotes_before = ends[outside], quotes_before[outside]
    if len(ends) != width * height or (codes[ends[width - 1 :: width]] != _NEWLINE).any():
        return None
    if len(ends) == count:
        data = block.translate(None, bytes([delimiter, _NEWLINE, _QUOTE]))
    else:
        kept = codes != _QUOTE
        kept[ends] = False
        data = codes[kept].tobytes()
    offsets = np.zeros(len(ends) + 1, np.int64)
    np.subtract(ends, np.arange(len(ends)) + quotes_before, out=offsets[1:])
    return Cells(data, offsets)


def _split_slowly(
    block: bytes, first: int, lines: Lines, delimiter: str, width: int
) -> tuple[Cells, Index]:
    """Split with `csv`, and take more `lines` if a quoted field runs past the end of the block."""
    in_block = text_lines(block)

    def supply() -> Iterator[str]:
        yield from in_block
        while more := lines.block(1):
            yield from text_lines(more)

    reader = record_reader(supply(), delimiter)
    fields, numbers = [], []
    while first + reader.line_num < lines.number:
        line = first + reader.line_num
        try:
            record = next(reader)
        except csv.Error as error:
            raise unsplittable(error, line, lines.label) from error
        if len(record) != width:
            if not any(map(str.strip, record)) or (len(record) < width and record[0][:1] == "#"):
                continue
            if len(record) < width or any(map(str.strip, record[width:])):
                raise PcdistError(
                    f"Line {line:,} of {lines.label} has {counted(len(record), 'field')}, and the "
                    f"table has {width:,}. Correct or delete that line. If the table's layout was "
                    "misjudged, give --delimiter or --header-line."
                )
        fields += record[:width]
        numbers.append(line)
    return Cells.from_strings(fields), np.array(numbers, dtype=np.int64)


def unsplittable(error: csv.Error, line: int, label: str) -> PcdistError:
    """The error for a record that `csv` gave up on."""
    cause = "a quote that is not closed, or text after a closing quote"
    if "limit" in str(error):
        cause = (
            f"a quote that is not closed, or a field of over {csv.field_size_limit():,} characters"
        )
    return PcdistError(f"Line {line:,} of {label} has {cause}. Correct that line.")


class RowPlaces:
    """Where each row stands. Only rows that do not follow the line before are recorded."""

    def __init__(self, several: bool) -> None:
        self.several, self.count = several, 0
        self._files: list[tuple[int, str]] = []  # The first row and the label of each.
        # The first row of each block, its rows that are recorded, and their lines.
        self._blocks: list[tuple[int, Index, Index]] = []

    def start_file(self, label: str) -> None:
        self._files.append((self.count, label))

    def add(self, lines: Index) -> None:
        jumps = np.flatnonzero(np.diff(lines, prepend=-1) != 1)
        self._blocks.append((self.count, self.count + jumps, lines[jumps]))
        self.count += len(lines)

    def __call__(self, row: int) -> str:
        first, label = self._files[bisect_right(self._files, row, key=itemgetter(0)) - 1]
        _, rows, lines = self._blocks[bisect_right(self._blocks, row, key=itemgetter(0)) - 1]
        jump = np.searchsorted(rows, row, side="right") - 1
        place = f"data row {row - first + 1} (line {lines[jump] + row - rows[jump]})"
        return f"{place} of {label}" if self.several else place
