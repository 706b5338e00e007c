"""CSV, TSV and their kin: one file or several, parsed once into a spool."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pcdist.errors import PcdistError
from pcdist.sources.base.cells import Cells
from pcdist.sources.base.limits import require_columns
from pcdist.sources.base.source import Source
from pcdist.sources.base.table import Request, Table, column_order
from pcdist.sources.text.footer import Footer
from pcdist.sources.text.in_place import open_in_place
from pcdist.sources.text.kept import KeptText
from pcdist.sources.text.layout import TextLayout, read_layout
from pcdist.sources.text.lines import Lines, open_lines
from pcdist.sources.text.meaning import Interpreter
from pcdist.sources.text.records import RowPlaces, read_rows
from pcdist.sources.text.spool import SpoolWriter
from pcdist.sources.text.tally import Tally
from pcdist.sources.text.typed import completed
from pcdist.sources.wrappers.combine import Gathered
from pcdist.storage.location import Location, pin_all, reading_in_turn
from pcdist.support.arrays import Index
from pcdist.support.files import digest


class _Parser:
    """Gathers the rows of files that have the columns of the first."""

    def __init__(self, layout: TextLayout, label: str, several: bool, request: Request) -> None:
        require_columns(len(layout.names), label, request.executor.budget)
        self.layout, self.label, self.request = layout, label, request
        self.places = RowPlaces(several)
        self.tally = Tally(
            Interpreter(layout.names, label, self.places, request),
            request.executor,
            layout.usual_decimal,
        )
        self.spool = SpoolWriter(len(layout.names), request.executor)
        self.kept = KeptText(layout.names, range(len(layout.names)), request)
        self.digest = hashlib.sha256(repr(layout.names).encode())
        self.warnings: list[str] = []

    def add_file(self, lines: Lines, layout: TextLayout, late: Sequence[str]) -> None:
        order = column_order(self.layout.names, layout.names, lines.label, late)
        self.places.start_file(lines.label)
        self.warnings += layout.warnings
        blocks = read_rows(lines, layout.delimiter, len(layout.names), self.request.paired)
        footer = Footer(self.tally, self.request.options.footer, lines.label)
        for cells, numbers in footer.without(self._in_order(blocks, order)):
            self.request.executor.check_time()
            self.places.add(numbers)
            self.spool.add_rows(self.tally.add(cells))
            cells_of = partial(_column, cells, len(layout.names))
            self.kept.add(len(numbers), cells_of, self.tally.interpreter.collector)
            self.digest.update(cells.data)
            self.digest.update(np.diff(cells.offsets).astype(np.uint8).data)
        self.warnings += footer.warnings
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
                places = np.arange(len(numbers))[:, None] * (order.max() + 1) + order
                padded = Cells.joined([cells, Cells.from_strings([""])])
                cells = padded.take(np.where(order < 0, len(cells), places).ravel())
            yield cells, numbers

    def table(self) -> Table:
        if self.tally.text.rows == 0:
            options = self.request.options
            cut = " Check --footer and --data-line." * bool(options.footer or options.data_line)
            raise PcdistError(f"{self.label} has a header and no rows of data.{cut}")
        meaning, options = self.tally.finish(), self.request.options
        self.layout.mark_padding(meaning.remarks)
        source: Source = self.spool.finish(digest(self.digest.hexdigest(), options.of_cells))
        # The spool has the numbers already, however they were written.
        if worded := meaning.worded:
            owner, within = np.zeros(source.shape[1], np.int64), np.arange(source.shape[1])
            owner[worded], within[worded] = 1, np.arange(len(worded))
            decoded = self.tally.text.spooled(meaning.decoder, worded, source.portable)
            source = Gathered([source, decoded], owner, within)
        table = Table(
            source,
            self.layout.names,
            self.label,
            meaning.remarks,
            self.warnings + meaning.warnings,
            self.places,
            named=self.layout.named,
            has_lines=True,
        )
        return completed(table, meaning.counts, self.kept, options)


def _column(cells: Cells, width: int, position: int) -> Cells:
    return cells.take(np.arange(position, len(cells), width))


def open_text(
    files: Sequence[Location], label: str, request: Request, late: Sequence[str] = ()
) -> Table:
    """Parse text tables that have the same columns, in any order, into one table.

    If a file adds columns, the parse starts again with those as `late` ones.
    """
    if not (request.verbatim or late) and (table := open_in_place(files, label, request)):
        return table
    progress, parser = request.executor.progress, None
    total = sum(pinned.entry.size or 0 for pinned in pin_all(files))
    with progress.stage(f"Parsing {label}", total or None), reading_in_turn(files):
        for file in files:
            with open_lines(file, request.options.encoding, progress.advance) as lines:
                layout = read_layout(lines, request)
                widened = replace(layout, names=[*layout.names, *late])
                parser = parser or _Parser(widened, label, len(files) > 1, request)
                if layout.named and {*late, *layout.names} > (known := {*parser.layout.names}):
                    added = [name for name in layout.names if name not in known]
                    return open_text(files, label, request, [*late, *added])
                parser.add_file(lines, layout, late)
    assert parser is not None
    return parser.table().note_late(late)
