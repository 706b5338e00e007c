"""Finds a text table's delimiter and header from its first lines."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from pcdist.errors import PcdistError, counted
from pcdist.sources.base.limits import MAX_COLUMNS, require_columns
from pcdist.sources.base.table import (
    PEDIGREE,
    ROW_NAMES,
    Kind,
    Remark,
    Request,
    is_id_name,
    numbered,
)
from pcdist.sources.text import words
from pcdist.sources.text.lines import Lines
from pcdist.sources.text.records import record_reader, text_lines, unsplittable

_DELIMITERS = "\t;|,"  # On a tie the earlier wins, as commas also stand inside fields.
_HEAD_BYTES, _HEAD_LINES, _MOST_HEAD_BYTES = 2**17, 12, 2**24
_PROBED_COLUMNS, _PROBED_ROWS = 100, 20
_TYPES = re.compile(r"0( 0)*( [DCPB])+")
_UNNAMED = re.compile(r"|Unnamed: 0|\.\.\.1")  # A first column, from R or pandas.


@dataclass(frozen=True)
class TextLayout:
    delimiter: str
    names: list[str]
    named: bool  # False where the table has no header.
    unnamed: frozenset[int]  # Columns for which the header has no name.
    warnings: list[str]

    @property
    def usual_decimal(self) -> str:
        return "," if self.delimiter == ";" else "."

    def mark_padding(self, remarks: dict[int, Remark]) -> None:
        for column in self.unnamed:
            if column in remarks and remarks[column].kind is Kind.EMPTY:
                remarks[column] = Remark(Kind.PADDING)


@dataclass(frozen=True)
class _Record:
    line: int
    next_line: int
    fields: list[str]

    def number_at(self, column: int) -> bool:
        return column < len(self.fields) and words.is_number(self.fields[column])

    def word_at(self, column: int) -> bool:
        text = self.fields[column].lower() if column < len(self.fields) else ""
        absent = text in words.MISSING_AMONG_NUMBERS or re.match(
            words.SPREADSHEET_ERROR, text.upper()
        )
        return not absent and all(words.value_of(text, mark) is None for mark in ".,")

    @property
    def extent(self) -> int:
        """The number of fields, without any empty ones at the end."""
        return next((j for j in range(len(self.fields), 0, -1) if self.fields[j - 1]), 0)

    @property
    def mostly_empty(self) -> bool:
        return 2 * self.fields.count("") > len(self.fields)

    @property
    def comment(self) -> bool:
        return self.fields[0].startswith("#") and self.word_at(0)


class _Head:
    """The first lines, split at one delimiter."""

    def __init__(self, lines: list[str], first: int, delimiter: str) -> None:
        self.delimiter = delimiter
        self.records: list[_Record] = []
        self.errors: list[tuple[int, csv.Error]] = []
        reader = record_reader(lines, delimiter)
        while reader.line_num < len(lines):
            line = first + reader.line_num
            try:
                fields = [field.strip() for field in next(reader)]
            except csv.Error as error:
                self.errors.append((line, error))
                continue
            if any(fields):
                self.records.append(_Record(line, first + reader.line_num, fields))
        rows = [record for record in self.records if not record.comment] or self.records
        widths = Counter(len(record.fields) for record in rows)
        # Weighted by cells, so that a long title does not outvote a short table.
        self.width = max(reversed(widths), key=lambda w: widths[w] * (w - 0.9), default=0)
        self.full = [record for record in rows if len(record.fields) == self.width]
        self.fit = (len(self.full) + 0.5 * widths[self.width - 1] * (self.width > 2)) / max(
            len(rows) + len(self.errors), 1
        )
        sample = self.full[1:][-_PROBED_ROWS:] or self.full
        probed = range(0, self.width, -(-self.width // _PROBED_COLUMNS) or 1)
        self.numeric = [
            column
            for column in probed
            if sum(r.number_at(column) - r.word_at(column) for r in sample) > 0
        ]

    def is_data(self, record: _Record) -> bool:
        """Whether a record has numbers where the table has them."""
        numbers = sum(map(record.number_at, self.numeric))
        return numbers > 0 and numbers >= sum(map(record.word_at, self.numeric))


def read_layout(lines: Lines, request: Request) -> TextLayout:
    """Find the layout, and leave `lines` at the first row of data."""
    options = request.options
    while lines.number < (options.header_line or 0) and lines.block(1):
        pass
    first = lines.number
    block = lines.block(_HEAD_BYTES)
    while (
        lines.number - first < _HEAD_LINES
        and len(block) < _MOST_HEAD_BYTES
        and (more := lines.block(_HEAD_BYTES))
    ):
        block += more
    if lines.number - first < 3:
        block += lines.block(1) + lines.block(1)
    texts, delimiter = text_lines(block), options.delimiter
    for text in (text for text in texts if len(text) > MAX_COLUMNS):  # Before it is split.
        width = max(map(text.count, delimiter or f"{_DELIMITERS} ")) + 1
        require_columns(width, lines.label, request.executor.budget)
    if texts and (hint := re.fullmatch(r'"?sep=([ -~\t])"?\W*', texts[0])):  # Excel's convention.
        texts[0], delimiter = "", delimiter or hint[1]
    head = _Head(texts, first, delimiter) if delimiter else _best_split(texts, first)
    if not head.records:
        for line, error in head.errors:
            raise unsplittable(error, line, lines.label)
        where = f" from line {options.header_line} on" if options.header_line else ""
        raise PcdistError(f"{lines.label} is empty{where}.")

    warnings: list[str] = []
    bare = request.separate and options.header_line is None and _lacks_header(head)
    if options.header_line == 0 or bare:
        header, start = None, head.full[0].line if head.records[0].comment else head.records[0].line
    else:
        header = head.records[0] if options.header_line else _find_header(head, lines.label)
        start = header.next_line
        if options.data_line is None:
            start = _skip_units(head, header, lines.label, warnings)
        skipped = [record for record in head.records if record.line < header.line]
        if any(not record.comment for record in skipped):
            warnings.insert(
                0,
                f"The header of {lines.label} is taken to be line {header.line}, and "
                f"{counted(len(skipped), 'line')} of text above it went unread. "
                "--header-line overrules that.",
            )
    lines.put_back(block.split(b"\n", start - first)[-1])
    while lines.number < (options.data_line or 0) and lines.block(1):
        pass
    if header is None:
        ids = _leading_ids(head, lines.label, bare) if request.separate else []
        if bare:
            warnings.append(
                f"{lines.label} has no header, and is read as {', '.join([*ids, 'values'])}. "
                "If its first line holds names, give --y-header-line 1."
            )
        names = ids + numbered(head.width)[len(ids) :]
        return TextLayout(head.delimiter, names, False, frozenset(), warnings)
    names = _names(head, header)
    unnamed = frozenset(j for j, name in enumerate(names) if not name)
    names = [name or f"x{j}" for j, name in enumerate(names)]
    return TextLayout(head.delimiter, names, True, unnamed, warnings)


def _best_split(texts: list[str], first: int) -> _Head:
    present = [mark for mark in _DELIMITERS if any(mark in text for text in texts)]
    heads = [_Head(texts, first, mark) for mark in present or ","]
    best = max(heads, key=lambda h: (h.width > 1, bool(h.numeric), round(h.fit, 6)))
    if best.width > 1 and best.numeric:
        return best
    spaced = _Head(texts, first, " ")
    # Words with spaces are columns only below a header that says so, as `FID IID site` does.
    headed = best.width == 1 and any(is_id_name(r.fields[0]) for r in spaced.records[:1])
    return spaced if spaced.width > 1 and (spaced.numeric or headed) and spaced.fit >= 0.5 else best


def _lacks_header(head: _Head) -> bool:
    """Say whether the first line is like the others, with no word where they have numbers."""
    first = next((record for record in head.records if not record.comment), None)
    if first is None or len(first.fields) != head.width:
        return False
    if any(len(record.fields) == head.width for record in head.records if record.line < first.line):
        return False
    if not head.numeric:
        return _lacks_names(head, first)
    named = not first.fields[0] or is_id_name(first.fields[0]) or _numbers_as_names(head, first)
    titled = (
        first.mostly_empty
        or any(  # A row of names may follow a title.
            all(map(record.word_at, head.numeric)) for record in head.full[1:_PROBED_ROWS]
        )
    )
    return not (named or titled or any(map(first.word_at, head.numeric)))


def _leading_ids(head: _Head, label: str, guessed: bool) -> list[str]:
    """The names of the columns before the values, in a table of phenotypes that has no header."""
    if label.endswith(".fam") and head.width == len(PEDIGREE):
        return list(PEDIGREE)

    def holds_ids(column: int) -> bool:
        cells = [record.fields[column] for record in head.full]
        return column not in head.numeric or (guessed and all(map(str.isdecimal, cells)))

    for ids in (["FID", "IID"], ["IID"]):
        keys = [tuple(record.fields[: len(ids)]) for record in head.full]
        if head.width <= len(ids) or 2 * len(set(keys)) <= len(keys):
            continue
        # Beside a first column that tells the samples apart, 0, 1 and 2 are values.
        last = {key[-1] for key in keys}
        values = len({key[0] for key in keys}) == len(keys) and 2 * len(last) <= len(keys)
        if holds_ids(len(ids) - 1) and (len(ids) == 1 or not values):
            return ids
    return []


def _find_header(head: _Head, label: str) -> _Record:
    """Find the fullest row of names above the first row of numbers."""
    # A spreadsheet pads a note such as `Version, 3` to the width of the table.
    rows = sorted(head.full, key=lambda record: record.mostly_empty)
    data = next(filter(head.is_data, rows), None)
    above = [record for record in head.records if data is None or record.line < data.line]
    fitting = [
        record
        for record in above
        if len(record.fields) >= head.width - 1
        and not any(record.fields[head.width :])
        and 2 * sum(map(bool, record.fields)) >= head.width
        and (not record.comment or record is above[-1])  # As in PLINK's `#FID IID height`.
    ]
    if data is None:
        return _header_among_words(head) or (fitting or above)[0]
    wordy = any(map(data.word_at, head.numeric))
    best = max(fitting, key=lambda record: len(set(record.fields) - {""}), default=None)
    # A title of one cell is no match for a row of wavelengths that starts with `y`.
    if best is not None and not (wordy and sum(map(bool, best.fields)) < 2):
        return best
    for line, error in head.errors:
        if line < data.line:
            raise unsplittable(error, line, label)
    if wordy or _numbers_as_names(head, data):
        return data
    raise PcdistError(
        f"{label} has no line of {counted(head.width, 'column name')} above its first numbers, on "
        f"line {data.line}. If that line holds the names, give --header-line {data.line}. "
        "If there are none, give --header-line 0: the columns are then x0, x1 and so on."
    )


def _header_among_words(head: _Head) -> _Record | None:
    """Find the header of a table without numbers: the first full row, or one that names IDs."""
    top, width = head.records[:_HEAD_LINES], max((r.extent for r in head.full), default=0)
    rows = [
        record
        for record in top
        if record.extent == width > 1
        and all(record.fields[1:width])
        and (not record.comment or re.match(r"#\w", record.fields[0]))
    ]
    for record in rows:
        # A name occurs once. A label such as `patient` recurs.
        others = {field for other in head.full if other is not record for field in other.fields}
        if any(is_id_name(field) and field not in others for field in record.fields):
            return record
    plain = next((record for record in rows if not record.comment), None)
    if plain is None or not all(
        record.comment or not any(record.fields[1:]) for record in top[: top.index(plain)]
    ):
        return None
    above = [record for record in rows if record.next_line == plain.line]
    return above[0] if above and _lacks_names(head, plain) else plain


def _lacks_names(head: _Head, record: _Record) -> bool:
    """Say whether a row of words is data: a name does not recur below itself, and a label does."""
    below = (other for other in head.full if other.line > record.line)
    last = min(record.extent, head.width) - 1
    recurs = last > 0 and any(record.fields[last] == other.fields[last] for other in below)
    return recurs and not is_id_name(record.fields[0])


def _numbers_as_names(head: _Head, record: _Record) -> bool:
    """Whether a row is pandas' 0, 1, 2 or a scale, such as wavelengths, that no other row is."""

    def ascends(row: _Record) -> bool:
        values = [words.value_of(row.fields[j].replace(",", "."), ".") for j in head.numeric]
        return all(a is not None and b is not None and a < b for a, b in pairwise(values))

    counting = record.fields[record.fields[0] == "" :]
    if len(counting) > 2 and counting == [str(j) for j in range(len(counting))]:
        return True
    others = (row for row in head.full[:_PROBED_ROWS] if row is not record)
    return len(head.numeric) >= 10 and ascends(record) and not any(map(ascends, others))


def _skip_units(head: _Head, header: _Record, label: str, warnings: list[str]) -> int:
    """Find the line where the data starts: below the header, and below any row of units."""
    below = next((record for record in head.records if record.line > header.line), None)
    if below is None or below.comment or len(below.fields) != head.width:
        return header.next_line
    if header.fields[0].upper() in ("ID", "ID_1") and _TYPES.fullmatch(" ".join(below.fields)):
        warnings.append(
            f"Line {below.line} of {label} is taken for the column types of an Oxford sample file, "
            "and left out. --data-line overrules that."
        )
        return below.next_line
    worded = len(head.numeric) > 1 and any(map(below.word_at, head.numeric))
    dashes = len(head.numeric) > 1 and {*below.fields} <= {"", *words.MISSING_AMONG_NUMBERS}
    if not (worded or dashes) or any(map(words.is_number, below.fields)):
        return header.next_line
    warnings.append(
        f"Line {below.line} of {label} has words where the numbers should be. "
        "It is taken for a row of units, and left out. --data-line overrules that."
    )
    return below.next_line


def _has_row_names(head: _Head, rows: list[_Record]) -> bool:
    if head.delimiter == "," and head.width == 2:  # This may be one column with decimal commas.
        return False
    fractions = any(row.number_at(0) and not row.fields[0].isdigit() for row in rows)
    return not fractions and len({row.fields[0] for row in rows}) == len(rows)


def _names(head: _Head, header: _Record) -> list[str]:
    names = [" ".join(name.split("\n")).lstrip("\ufeff") for name in header.fields]
    if header.comment and len(names[0]) > 1:
        names[0] = names[0].removeprefix("#").strip()
    while len(names) > head.width and not names[-1]:
        names.pop()
    rows = [record for record in head.full if record is not header]
    if len(names) == head.width - 1 and rows:
        if not any(row.fields[-1] for row in rows):  # Only the rows end with a separator.
            names.append("")
        elif _has_row_names(head, rows):
            names.insert(0, "")  # R's write.table has no field above the row names.
    if _UNNAMED.fullmatch(names[0]) and any(row.fields[0] for row in rows):
        names[0] = ROW_NAMES
    return names
