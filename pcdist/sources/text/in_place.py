"""A large, tall and regular text table, whose numbers are parsed as each task reads them.

Opening counts the lines, and puts a sample of the blocks through the careful reader, which says
what the columns hold. Where it finds anything that needs a guess, it gives up, and `open.py` parses
the table into a spool. A block that the quick parsers refuse later is read the careful way too.
"""

import io
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import IO, Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from pcdist.errors import PcdistError
from pcdist.sources.base import limits
from pcdist.sources.base.cells import Cells, columns_by_rows
from pcdist.sources.base.source import Source, as_slice, edges, overlaps
from pcdist.sources.base.table import Request, Table
from pcdist.sources.options import ReadOptions
from pcdist.sources.text.footer import Footer
from pcdist.sources.text.identifiers import named_as_ids
from pcdist.sources.text.layout import TextLayout, read_layout
from pcdist.sources.text.lines import Lines, open_lines
from pcdist.sources.text.meaning import Interpreter
from pcdist.sources.text.records import RowPlaces, read_rows
from pcdist.sources.text.tally import Tally
from pcdist.sources.text.typed import Schema
from pcdist.sources.text.words import WEAK, WORD, Notation, holding, not_a_number
from pcdist.storage.ahead import Extent, foreseeing, reading_ahead
from pcdist.storage.faults import StoreError
from pcdist.storage.location import Location, Pinned, pin_all, reading_in_turn, stamps_of
from pcdist.support.arrays import Floats, Index
from pcdist.support.files import digest

BLOCK_BYTES = 2**22
_FEWEST_BLOCKS = 4
_SAMPLES, _SAMPLE_BYTES = 16, 2**17
_last = threading.local()  # The response is read from the rows that were just parsed for X.


class _Irregular(Exception):
    """The table needs the careful reader."""


@dataclass(frozen=True)
class _TextBlock:
    pinned: Pinned
    start: int
    stop: int
    line: int = 0
    height: int = 0
    marks: str = ""  # Which of the point and the comma it holds.

    @property
    def file(self) -> Location:
        return self.pinned.location

    def extents(self) -> Iterable[Extent]:
        return self.pinned.extents([(self.start, self.stop)])

    def text(self) -> bytes:
        with self.file.reading(), self.pinned.open() as file:
            file.seek(self.start)
            text = file.read(self.stop - self.start)
        if not self.file.remote and self.file.entry() != self.pinned.entry:
            raise PcdistError(
                f"{self.file.label} changed while it was being read. Run again once it is written."
            )
        return text

    def rows(self, text: bytes, layout: TextLayout) -> Iterator[tuple[Cells, Index]]:
        stream = io.TextIOWrapper(io.BytesIO(text), "utf-8", "surrogateescape")
        lines = Lines(stream, self.file.label, self.line)
        return read_rows(lines, layout.delimiter, len(layout.names), keep_empty=True)

    def parsed(
        self, text: bytes, layout: TextLayout, columns: Index, kind: Any, **how: Any
    ) -> list[Any]:
        names = list(map(str, range(len(layout.names))))
        wanted = [names[j] for j in columns.tolist()]
        table = csv.read_csv(
            pa.py_buffer(text),
            csv.ReadOptions(use_threads=False, column_names=names, block_size=2**20),
            csv.ParseOptions(delimiter=layout.delimiter),
            csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, kind), include_columns=wanted, **how
            ),
        )
        if table.num_rows != self.height:
            raise pa.ArrowInvalid("Some lines are no rows.")
        return table.columns


class TextSource(Source):
    """The columns at `positions`, which hold numbers."""

    decode_bytes = 6 * BLOCK_BYTES

    def __init__(
        self,
        blocks: list[_TextBlock],
        layout: TextLayout,
        positions: Index,
        places: RowPlaces,
        label: str,
        options: ReadOptions,
    ) -> None:
        self.blocks, self.layout, self.positions = blocks, layout, positions
        self.places, self.label = places, label
        self.notation = Notation.of(options)
        self.row_edges = np.cumsum([0, *(block.height for block in blocks)], dtype=np.int64)
        self.column_edges = edges(len(positions), len(positions))
        self.paths = tuple(dict.fromkeys(path for block in blocks for path in block.file.paths))
        self.remote = blocks[0].file.remote
        self.decode_bytes += 16 * len(positions) * max(block.height for block in blocks)

    def read(self, rows: slice, columns: Index) -> Any:
        most = 2 * len(columns) > self.shape[1]
        last = getattr(_last, "read", None)
        if last is None or last[:2] != (self, rows):
            last = (self, rows, *self._rectangle(rows, np.arange(self.shape[1]))) if most else None
        _last.read = last if most else None  # The few columns that follow are its last use.
        if last is None:
            values, faults = self._rectangle(rows, columns)
        else:
            values, faults = last[2][:, as_slice(columns)], last[3]
        for column in (j for j in self.positions[columns].tolist() if j in faults):
            advice = f"To leave the column out, add --ignore '{self.layout.names[column]}'."
            raise PcdistError(f"{faults[column]} {advice}")
        return values

    def extents(self, rows: slice, columns: Index) -> Iterator[Extent]:
        for k, _, _ in overlaps(self.row_edges, rows):
            yield from self.blocks[k].extents()

    def _rectangle(self, rows: slice, columns: Index) -> tuple[Floats, dict[int, str]]:
        """Return the values, and the error for each column in which a cell is no number."""
        out, faults = np.empty((rows.stop - rows.start, len(columns))), dict[int, str]()
        for k, inside, into in overlaps(self.row_edges, rows):
            whole = inside.stop - inside.start == self.blocks[k].height
            block = out[into] if whole else np.empty((self.blocks[k].height, len(columns)))
            faults = self._fill(k, self.positions[columns], block) | faults
            out[into] = block[inside]
        return out, faults

    def _fill(self, k: int, columns: Index, out: Floats) -> dict[int, str]:
        """Parse a block by the quickest of three parsers that accepts it."""
        from pcdist.sources.text.decimals import parse_decimals

        block, notation, layout = self.blocks[k], self.notation, self.layout
        text, slots = block.text(), np.full(len(layout.names), -1)
        slots[columns] = np.arange(len(columns))
        ended = np.frombuffer(text if text.endswith(b"\n") else text + b"\n", np.uint8)
        if parse_decimals(ended, ord(layout.delimiter), ord(notation.decimal or "."), slots, out):
            return {}
        how = {"decimal_point": notation.decimal, "null_values": ["", "NA", *notation.na]}
        with suppress(pa.ArrowInvalid):
            read = block.parsed(text, layout, columns, pa.float64(), **how) if len(columns) else []
            out[:] = columns_by_rows(read, len(out)).T
            return {}
        out[:], worded = np.nan, dict[int, list[tuple[int, str]]]()
        for cells, lines in block.rows(text, layout):
            if lines[-1] - block.line >= len(out):
                raise PcdistError(f"{block.file.label} mixes two kinds of line end. Save it again.")
            cells = cells.take((np.arange(len(lines))[:, None] * len(slots) + columns).ravel())
            sorts, values = notation.read(cells)
            out[lines - block.line] = values.reshape(len(lines), -1)
            for at in np.flatnonzero(sorts == WORD).tolist():
                row = int(self.row_edges[k] + lines[at // len(columns)] - block.line)
                worded.setdefault(int(columns[at % len(columns)]), []).append((row, cells[at]))
        return {
            j: not_a_number(
                holding(
                    f"Column '{layout.names[j]}' of {self.label}, in {self.places(row)},", word
                ),
                word,
                len(others),
                notation.decimal,
            )
            for j, ((row, word), *others) in worded.items()
        }

    def faulty(self, k: int) -> Iterable[int]:
        """List the columns that hold a word in a block."""
        return self._fill(k, self.positions, np.empty((self.blocks[k].height, self.shape[1])))

    def fingerprint(self) -> str:
        stamps = stamps_of(list({b.file.address: b.file for b in self.blocks}.values()))
        return digest(self.shape, stamps, self.positions, self.notation)


def open_in_place(files: Sequence[Location], label: str, request: Request) -> Table | None:
    """Open a table, or return None unless it is of the kind that this module reads."""
    options = request.options
    if options.encoding or options.footer or any(file.is_pipe() for file in files):
        return None
    pinned = pin_all(files)
    if any(each.location.remote and not (each.whole and each.entry.version) for each in pinned):
        return None
    if sum(each.entry.size or 0 for each in pinned) < _FEWEST_BLOCKS * BLOCK_BYTES:
        return None
    try:
        return _open(pinned, label, request)
    except StoreError:
        raise
    except (_Irregular, pa.ArrowInvalid, PcdistError):  # The careful reader has the right words.
        return None


def _open(files: Sequence[Pinned], label: str, request: Request) -> Table:
    executor, places, blocks, layouts = request.executor, RowPlaces(len(files) > 1), [], []
    with reading_in_turn([file.location for file in files]):
        for file in files:
            layout, of_file = _cut(file, request)
            layouts.append(layout)
            if replace(layout, warnings=[]) != replace(layouts[0], warnings=[]):
                raise _Irregular
            places.start_file(file.location.label)
            for block in of_file:
                places.add(block.line + np.arange(block.height))
            blocks += of_file
    if not blocks:
        raise _Irregular
    names, (decimal, sampled) = layout.names, _sample(blocks, layout, label, request)
    options = replace(request.options, decimal=decimal or layout.usual_decimal)
    request, worded = replace(request, options=options), {*sampled, *named_as_ids(names, options)}
    if options.forgives_words:  # The samples may have missed stray words, which must be counted.
        others = np.delete(np.arange(len(names)), list(worded))
        numbers = TextSource(blocks, layout, others, places, label, options)
        worded = worded.union(*executor.each_here(numbers.faulty, range(len(blocks))))
    schema = Schema(names, dict.fromkeys(worded, pa.string()), request)
    if 2 * len(schema.text) > len(names):
        raise _Irregular
    other_mark = ".,".replace(options.decimal or "", "").replace(layout.delimiter, "")
    if other_mark and any(other_mark in block.marks for block in blocks):
        raise _Irregular

    def text_of(block: _TextBlock) -> list[Any]:
        return block.parsed(block.text(), layout, np.array(schema.text), pa.large_string())

    def text() -> Iterator[list[Any]]:
        batches = [blocks[at : at + 8] for at in range(0, len(blocks), 8)]
        with foreseeing([e for b in batch for e in b.extents()] for batch in batches) as serving:
            for batch in batches:
                with serving():
                    parsed = executor.each_here(text_of, batch)
                yield from parsed

    numbers = TextSource(blocks, layout, schema.numbers, places, label, options)
    table = schema.table(
        label, numbers, schema.from_runs(text()), places, has_lines=True, named=layout.named
    )
    layout.mark_padding(table.remarks)
    table.warnings = [warning for each in layouts for warning in each.warnings] + table.warnings
    return table


def _cut(file: Pinned, request: Request) -> tuple[TextLayout, list[_TextBlock]]:
    """Cut the body of a file into blocks of whole lines, each of which is one row."""
    with open_lines(file.location) as lines:
        layout, line = read_layout(lines, request), lines.number
        first = lines.block(1)
    if lines.guessed_encoding or not 1 < len(layout.names) <= limits.TALL:
        raise _Irregular
    with file.open(in_order=True) as stream:
        for _ in range(line - 1):
            stream.readline(BLOCK_BYTES)
        start = stream.tell()
        if stream.readline(BLOCK_BYTES).rstrip() != first.rstrip():  # It is packed, or not UTF-8.
            raise _Irregular
        cut = _cut_in_passing if file.location.remote else _cut_by_seeking
        blocks = list(cut(file, stream, start, layout, request))
    starts = np.cumsum([line, *(block.height for block in blocks)]).tolist()
    return layout, [replace(block, line=starts[k]) for k, block in enumerate(blocks)]


def _cut_by_seeking(
    file: Pinned, stream: IO[bytes], start: int, layout: TextLayout, request: Request
) -> list[_TextBlock]:
    """Find the ends of a local file's blocks first, so that all threads can count their lines."""
    cuts, tail = [start], stream.seek(max((file.entry.size or 0) - 4096, start))
    size = tail + len(stream.read().rstrip(b"\r\n"))
    while cuts[-1] < size:
        stream.seek(cuts[-1] + BLOCK_BYTES)
        stream.readline(BLOCK_BYTES)
        cuts.append(min(stream.tell(), size))
    blocks = [_TextBlock(file, start, stop) for start, stop in pairwise(cuts)]
    return request.executor.each_here(lambda block: _counted(block, block.text(), layout), blocks)


def _cut_in_passing(
    file: Pinned, stream: IO[bytes], start: int, layout: TextLayout, request: Request
) -> Iterator[_TextBlock]:
    """Cut a remote file in the same places, in one read from start to end."""
    stream.seek(start)
    while text := stream.read(BLOCK_BYTES) + stream.readline(BLOCK_BYTES):
        request.executor.check_time()
        if stream.tell() == file.entry.size and not (text := text.rstrip(b"\r\n")):
            return
        yield _counted(_TextBlock(file, start, start + len(text)), text, layout)
        start += len(text)


def _counted(block: _TextBlock, text: bytes, layout: TextLayout) -> _TextBlock:
    codes, width = np.frombuffer(text, np.uint8), len(layout.names)
    ends = np.append(np.flatnonzero(codes[:-1] == ord("\n")), len(codes))
    separators = np.count_nonzero(codes == ord(layout.delimiter))
    if (
        separators != len(ends) * (width - 1)
        or np.diff(ends, prepend=-1).min() <= width + (b"\r" in text)  # It may hold nothing else.
        or any(mark in text for mark in (b"\0", b"#", b"%"))
    ):
        raise _Irregular
    return replace(block, height=len(ends), marks="".join(m for m in ".," if m.encode() in text))


def _sample(
    blocks: list[_TextBlock], layout: TextLayout, label: str, request: Request
) -> tuple[str | None, list[int]]:
    """Find in some rows the decimal mark, and the columns that are not plain numbers."""
    tally = Tally(
        Interpreter(layout.names, label, str, request), request.executor, layout.usual_decimal
    )
    spread = [blocks[k] for k in np.unique(np.linspace(0, len(blocks) - 1, _SAMPLES).astype(int))]
    heads = [replace(block, stop=min(block.stop, block.start + _SAMPLE_BYTES)) for block in spread]
    lasts = {block.file.address: block for block in blocks}.values()  # Of each file.
    tails = [replace(block, start=max(block.start, block.stop - _SAMPLE_BYTES)) for block in lasts]
    with reading_ahead(extent for block in (*heads, *tails) for extent in block.extents()):
        for block in heads:
            text = block.text()
            for cells, _ in block.rows(text[: text.rfind(b"\n") + 1], layout):
                tally.add(cells)
        for block, tail in zip(lasts, tails, strict=True):
            text = tail.text() if tail == block else tail.text().partition(b"\n")[2]
            footer = Footer(tally, request.options.footer, label)
            for cells, _ in footer.without(block.rows(text, layout)):
                tally.add(cells)
            if footer.warnings:
                raise _Irregular
    total = (rules := tally.finish()).collector.total()
    written = total.columns[rules.notation.read(total.texts)[0] > WEAK]
    return rules.notation.decimal, [*rules.remarks, *np.unique(written).tolist()]
