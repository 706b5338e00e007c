"""Tables whose columns have types, as in Parquet and data frames.

Columns of numbers are read in place. Columns of text go through the same rules as a CSV file's.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from pcdist.errors import listing
from pcdist.sources.base.cells import Cells
from pcdist.sources.base.dataset import row_number
from pcdist.sources.base.source import Source, edges, spans
from pcdist.sources.base.table import Kind, Remark, Request, Table, as_text
from pcdist.sources.options import ReadOptions
from pcdist.sources.text.columns import WaitingText, run_height
from pcdist.sources.text.dates import DateForm, wall_clock
from pcdist.sources.text.identifiers import (
    mark_identifiers,
    may_be_codes,
    may_be_days,
    named_as_ids,
    wanted_as_labels,
)
from pcdist.sources.text.kept import KeptText
from pcdist.sources.text.meaning import DURATIONS, Interpreter
from pcdist.sources.text.spellings import join_spellings
from pcdist.sources.wrappers.combine import Gathered, Mapped

# Reads the columns of text, lets the interpreter finish, and gives a source of their values.
TextReader = Callable[[Interpreter, KeptText], Source]


def kind_of(column: pa.DataType) -> Kind | None:
    """Give None for numbers, TEXT for strings, LABELS for categories, or else what it holds."""
    types = pa.types
    if types.is_dictionary(column):
        inner = kind_of(column.value_type)
        return Kind.LABELS if inner in (None, Kind.TEXT) else inner
    numeric = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    if any(test(column) for test in (*numeric, types.is_duration)):
        return None
    # A column of nulls may hold anything in another file, and counts as empty in this one.
    if column in (pa.string(), pa.large_string(), pa.string_view(), pa.null()):
        return Kind.TEXT
    dated = types.is_date(column) or types.is_timestamp(column) or types.is_time(column)
    return Kind.DATES if dated else Kind.OTHER


class Schema:
    """Sorts the columns of a table by their types into numbers, text, and those never read.

    `types` may leave out plain numbers. Dates that are read count among the numbers. Numbers that
    may be IDs or labels count among the text, since a float would round a long one, unless they
    are `settled` as neither.
    """

    def __init__(
        self,
        names: list[str],
        types: Mapping[int, pa.DataType],
        request: Request,
        settled: Collection[int] = (),
    ) -> None:
        self.names, self.request, options = names, request, request.options
        kinds = {j: kind for j, each in types.items() if (kind := kind_of(each))}
        written = named_as_ids(names, options) if request.wants_ids else []
        written += [j for j in may_be_codes(names, options) if j not in settled]
        written += may_be_days(names, options)
        kinds = dict.fromkeys([*written, *request.verbatim_among(names)], Kind.TEXT) | kinds
        durations = [j for j in types if pa.types.is_duration(types[j])]
        labelled = {*np.flatnonzero(wanted_as_labels(names, options)).tolist()} - {*durations}
        kinds |= {j: Kind.LABELS for j in labelled if kinds.get(j) is not Kind.OTHER}
        self._dates = {
            j: getattr(types[j], "value_type", types[j])
            for j, kind in kinds.items()
            if kind is Kind.DATES and options.reads_as_dates(names[j])
        }
        self._durations = [names[j] for j in durations]
        self._kinds = kinds
        self.text = sorted(j for j, kind in kinds.items() if kind in (Kind.TEXT, Kind.LABELS))
        self.numbers = np.delete(np.arange(len(names)), list(kinds.keys() - self._dates.keys()))

    def table(
        self,
        label: str,
        numbers: Source,
        reader: TextReader,
        locate: Callable[[int], str] = row_number,
        has_lines: bool = False,
        named: bool = True,
    ) -> Table:
        """Join the source of the `numbers` and the columns of `text` into one table."""
        table, text = (
            Table(numbers, self.names, label, locate=locate, named=named, has_lines=has_lines),
            self.text,
        )
        table.remarks = {j: Remark(self._kinds[j]) for j in self._kinds.keys() - text}
        names, counts = [table.names[j] for j in text], {}
        parts, kept = [numbers], KeptText(names, text, self.request)
        # A column that is set aside for its type is never read, and stands for any other.
        owner, within = np.zeros((2, len(table.names)), np.int64)
        within[self.numbers] = np.arange(len(self.numbers))
        if text:
            typed = None if has_lines else np.array([self._kinds[j] is Kind.LABELS for j in text])
            meaning = Interpreter(names, label, locate, self.request, typed)
            parts.append(reader(meaning, kept))
            table.remarks |= {text[k]: remark for k, remark in meaning.remarks.items()}
            table.warnings += meaning.warnings
            counts = {text[k]: rows for k, rows in meaning.counts.items()}
            owner[text], within[text] = 1, np.arange(len(text))
        if self._kinds:
            table.source = Gathered(parts, owner, within)
        for position, each in self._dates.items():
            _read_dates(table, position, each, self.request.options)
        table.warnings += [DURATIONS.format(listing(self._durations))] * bool(self._durations)
        return completed(table, counts, kept, self.request.options)

    def from_runs(self, runs: Iterable[Sequence[Any]]) -> TextReader:
        """Read the `text` from runs of rows, each of which has one Arrow array for each column."""

        def reader(interpreter: Interpreter, kept: KeptText) -> Source:
            waiting = WaitingText(interpreter, self.request.executor)
            for run in runs:
                for rows in spans(edges(len(run[0]), run_height(len(run)))):
                    waiting.add_columns(columns := [column[rows] for column in run])
                    kept.add(rows.stop - rows.start, partial(_cells_of, columns), waiting.collector)
            interpreter.finish(waiting.rows)
            return waiting.spooled(interpreter.decoder, range(len(self.text)))

        return reader


def _cells_of(columns: Sequence[Any], position: int) -> Cells:
    return Cells.of_column(columns[position]).trimmed()


def _read_dates(table: Table, position: int, stored: pa.DataType, options: ReadOptions) -> None:
    """Mark a column of typed dates, and move its instants to the wall clock of its time zone."""
    earlier = DateForm.of((options.date_forms or {}).get(table.names[position], ""))
    zone = getattr(stored, "tz", None) and (earlier.zone or stored.tz)
    kind = (
        "date" if pa.types.is_date(stored) else "time" if pa.types.is_time(stored) else "timestamp"
    )
    table.remarks[position] = Remark(Kind.DATES, date=str(DateForm(kind, "", zone or "")))
    if zone not in (None, "UTC"):
        table.source = Mapped(table.source, position, partial(wall_clock, zone))


def completed(
    table: Table, counts: Mapping[int, Any], kept: KeptText, options: ReadOptions
) -> Table:
    """Apply the rules that need to read a table's columns. `counts` has the rows of its labels."""
    join_spellings(table, counts, options)
    mark_identifiers(table, options)
    kept.attach(table)
    for name, form in (p for p in (options.date_forms or {}).items() if p[0] in table.names):
        remark = table.remarks.get(position := table.names.index(name))
        kinds = DateForm.of(form).kind, DateForm.of(remark.date if remark else "").kind
        if remark and (remark.kind is Kind.EMPTY or (kinds[1] and kinds.count("time") != 1)):
            table.remarks[position] = Remark(Kind.DATES, date=form)
        elif not (remark and remark.fault):
            held = f"{kinds[1]}s" if kinds[1] else remark.kind.value if remark else "numbers"
            fault = (
                f"Column '{name}' of {table.label} holds {held}, but earlier rows had {kinds[0]}s."
            )
            table.remarks[position] = Remark(Kind.FAULTY, fault=fault)
    return table


def text_array(values: Any) -> pa.Array:
    """Convert Python objects of any mixture of types to strings."""
    try:
        return pa.array(values, pa.large_string(), from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError, UnicodeError):
        return Cells.from_strings(as_text(values)).arrow()
