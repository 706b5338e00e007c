"""A large, tall and regular text table, whose numbers are parsed as each task reads them.

Opening counts the lines, and puts a sample of the blocks through the careful reader, which says
what the columns hold. Where it finds anything that needs a guess, it gives up, and `text.py` parses
the table into a spool. A block that the quick parsers refuse later is read the careful way too.
"""

import io
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from pcdist.errors import PcdistError
from pcdist.sources.base import Source, as_slice, edges, spans
from pcdist.sources.cells import Cells
from pcdist.sources.location import Location
from pcdist.sources.options import ReadOptions
from pcdist.sources.table import Kind, Request, Table
from pcdist.sources.tables import typed
from pcdist.sources.tables.footer import Footer
from pcdist.sources.tables.identifiers import named_as_ids
from pcdist.sources.tables.layout import TextLayout, read_layout
from pcdist.sources.tables.lines import Lines, open_lines
from pcdist.sources.tables.records import RowPlaces, read_rows
from pcdist.sources.tables.tally import Tally
from pcdist.support.arrays import Floats, Index
from pcdist.support.files import digest

BLOCK_BYTES = 2**22
_FEWEST_BLOCKS = 4
_WIDEST = 2500  # A wider table is read twice, and by columns.
_SAMPLES, _SAMPLE_BYTES = 16, 2**17
_last = threading.local()  # The response is read from the rows that were just parsed for X.


class _Irregular(Exception):
    pass


@dataclass(frozen=True)
class _Block:
    file: Location
    stamp: str
    start: int
    stop: int
    line: int = 0
    height: int = 0

    def text(self) -> bytes:
        with self.file.reading(), self.file.open() as file:
            file.seek(self.start)
            text = file.read(self.stop - self.start)
        if self.file.stamp() != self.stamp:
            raise PcdistError(
                f"{self.file.label} changed while it was being read. Run again once it is written."
            )
        return text

    def rows(self, text: bytes, layout: TextLayout) -> Iterator[tuple[Cells, Index]]:
        stream = io.TextIOWrapper(io.BytesIO(text), "utf-8", "surrogateescape")
        lines = Lines(stream, self.file.label)
        lines.number = self.line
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
        blocks: list[_Block],
        layout: TextLayout,
        positions: Index,
        places: RowPlaces,
        label: str,
        options: ReadOptions,
    ) -> None:
        self.blocks, self.layout, self.positions = blocks, layout, positions
        self.places, self.label = places, label
        self.options = ReadOptions(decimal=options.decimal, na=options.na, not_na=options.not_na)
        self.row_edges = np.cumsum([0, *(block.height for block in blocks)], dtype=np.int64)
        self.column_edges = edges(len(positions), len(positions))
        self.paths = tuple(dict.fromkeys(block.file.address for block in blocks))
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

    def _rectangle(self, rows: slice, columns: Index) -> tuple[Floats, dict[int, str]]:
        """The values, and the error for each column in which a cell is no number."""
        first = int(np.searchsorted(self.row_edges, rows.start, side="right")) - 1
        cuts = self.row_edges[first : np.searchsorted(self.row_edges, rows.stop) + 1]
        out, faults = np.empty((cuts[-1] - cuts[0], len(columns))), dict[int, str]()
        for k, part in enumerate(spans(cuts - cuts[0]), first):
            faults = self._fill(k, self.positions[columns], out[part]) | faults
        return out[rows.start - cuts[0] : rows.stop - cuts[0]], faults

    def _fill(self, k: int, columns: Index, out: Floats) -> dict[int, str]:
        """By the quickest of three parsers that accepts the block."""
        from pcdist.sources.tables.decimals import parse_decimals

        block, options, layout = self.blocks[k], self.options, self.layout
        text, slots = block.text(), np.full(len(layout.names), -1)
        slots[columns] = np.arange(len(columns))
        ended = np.frombuffer(text if text.endswith(b"\n") else text + b"\n", np.uint8)
        if parse_decimals(ended, ord(layout.delimiter), ord(options.decimal or "."), slots, out):
            return {}
        how = {"decimal_point": options.decimal, "null_values": ["", "NA", *options.na]}
        with suppress(pa.ArrowInvalid):
            found = block.parsed(text, layout, columns, pa.float64(), **how) if len(columns) else []
            out[:] = typed.columns_by_rows(found, len(out)).T
            return {}
        tally = Tally(layout.names, self.label, self.places, options)
        tally.rows, out[:] = int(self.row_edges[k]), np.nan
        for cells, lines in block.rows(text, layout):
            if lines[-1] - block.line >= len(out):
                raise PcdistError(f"{block.file.label} mixes two kinds of line end. Save it again.")
            out[lines - block.line] = tally.add(cells)[:, columns]
        return {column: tally.fault(column) for column in tally.worded()}

    def fingerprint(self) -> str:
        stamps = [file.stamp() for file in {b.file.address: b.file for b in self.blocks}.values()]
        return digest(self.shape, stamps, self.positions, self.options.of_cells)


def open_in_place(files: Sequence[Location], label: str, request: Request) -> Table | None:
    """None unless the table is of the kind that this module reads."""
    options = request.options
    if options.encoding or options.footer or any(f.remote or f.is_pipe() for f in files):
        return None
    if sum(file.size() for file in files) < _FEWEST_BLOCKS * BLOCK_BYTES:
        return None
    try:
        return _open(files, label, request)
    except (_Irregular, pa.ArrowInvalid, PcdistError):  # The careful reader has the right words.
        return None


def _open(files: Sequence[Location], label: str, request: Request) -> Table:
    executor, places, blocks, layouts = request.executor, RowPlaces(len(files) > 1), [], []
    for file in files:
        executor.require_visible(file.address, "")
        layout, own = _cut(file, request)
        layouts.append(layout)
        if replace(layout, warnings=[]) != replace(layouts[0], warnings=[]):
            raise _Irregular
        places.start_file(file.label)
        for block in own:
            places.add(block.line + np.arange(block.height))
        blocks += own
    names, (tally, worded) = layout.names, _sample(blocks, layout, label, request)
    kinds = dict.fromkeys(sorted({*worded, *named_as_ids(names, request.options)}), Kind.TEXT)
    if 2 * len(kinds) > len(names):
        raise _Irregular
    options = replace(request.options, decimal=tally.decimal or layout.usual_decimal)
    other_mark = ".,".replace(options.decimal or "", "").replace(layout.delimiter, "")

    def text_of(block: _Block) -> list[Any]:
        text = block.text() if kinds or other_mark else b""
        if other_mark and other_mark.encode() in text:
            raise _Irregular
        return block.parsed(text, layout, np.array(list(kinds)), pa.large_string()) if kinds else []

    def text() -> Iterator[list[Any]]:
        for at in range(0, len(blocks), 8):
            yield from executor.each_here(text_of, blocks[at : at + 8])

    if not kinds:
        list(text())
    positions = typed.number_positions(len(names), kinds)
    numbers = TextSource(blocks, layout, positions, places, label, options)
    request = replace(request, options=options)
    table = typed.typed_table(names, label, kinds, numbers, text(), request, places)
    layout.mark_padding(table.remarks)
    table.warnings = [warning for each in layouts for warning in each.warnings] + table.warnings
    table.named, table.has_lines = layout.named, True
    return table


def _cut(file: Location, request: Request) -> tuple[TextLayout, list[_Block]]:
    """The body of a file in blocks of whole lines, each of which is one row."""
    stamp, size = file.stamp(), file.size()
    with open_lines(file, None, lambda _: None) as lines:
        layout, line = read_layout(lines, request), lines.number
        first = lines.block(1)
    if lines.guessed_encoding or not 1 < len(layout.names) <= _WIDEST:
        raise _Irregular
    with file.open() as stream:
        for _ in range(line - 1):
            stream.readline(BLOCK_BYTES)
        cuts = [stream.tell()]
        if stream.readline(BLOCK_BYTES).rstrip() != first.rstrip():  # It is packed, or not UTF-8.
            raise _Irregular
        tail = stream.seek(max(size - 4096, cuts[0]))
        size = tail + len(stream.read().rstrip(b"\r\n"))
        while cuts[-1] < size:
            stream.seek(cuts[-1] + BLOCK_BYTES)
            stream.readline(BLOCK_BYTES)
            cuts.append(min(stream.tell(), size))
    blocks = [_Block(file, stamp, start, stop) for start, stop in pairwise(cuts)]
    heights = request.executor.each_here(lambda block: _height(block.text(), layout), blocks)
    starts = np.cumsum([line, *heights]).tolist()
    return layout, [replace(b, line=starts[k], height=heights[k]) for k, b in enumerate(blocks)]


def _height(text: bytes, layout: TextLayout) -> int:
    codes, width = np.frombuffer(text, np.uint8), len(layout.names)
    ends = np.append(np.flatnonzero(codes[:-1] == ord("\n")), len(codes))
    separators = np.count_nonzero(codes == ord(layout.delimiter))
    if (
        separators != len(ends) * (width - 1)
        or np.diff(ends, prepend=-1).min() <= width + (b"\r" in text)  # It may hold nothing else.
        or any(mark in text for mark in (b"\0", b"#", b"%"))
    ):
        raise _Irregular
    return len(ends)


def _sample(
    blocks: list[_Block], layout: TextLayout, label: str, request: Request
) -> tuple[Tally, list[int]]:
    """The careful reader's tally of some rows, and the columns that are not numbers there."""
    tally = Tally(layout.names, label, str, request.options, layout.usual_decimal)
    for k in np.unique(np.linspace(0, len(blocks) - 1, _SAMPLES).astype(int)):
        text = replace(blocks[k], stop=min(blocks[k].stop, blocks[k].start + _SAMPLE_BYTES)).text()
        for cells, _ in blocks[k].rows(text[: text.rfind(b"\n") + 1], layout):
            tally.add(cells)
    for block in {block.file.address: block for block in blocks}.values():  # Each file's last.
        text = replace(block, start=max(block.start, block.stop - _SAMPLE_BYTES)).text()
        whole = text if len(text) == block.stop - block.start else text.partition(b"\n")[2]
        footer = Footer(tally, request.options.footer, label)
        for cells, _ in footer.without(block.rows(whole, layout)):
            tally.add(cells)
        if footer.warnings:
            raise _Irregular
    remarks, lookups = tally.finish()
    return tally, [*remarks, *lookups]
