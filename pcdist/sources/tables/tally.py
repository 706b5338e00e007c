"""Turns cells of text into numbers block by block, and decides each column's type at the end."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from pcdist.errors import listing
from pcdist.sources.cells import Cells
from pcdist.sources.limits import MAX_LABELS
from pcdist.sources.masking import is_among
from pcdist.sources.options import ReadOptions
from pcdist.sources.table import Kind, Remark, is_id_name, label_key
from pcdist.sources.tables import words
from pcdist.sources.tables.spool import word_cells
from pcdist.support.arrays import Floats, Index, Mask

_ALL_LABELS = 1_000_000  # Labels remembered over all columns.
_LONGEST_LABEL = 200
# A column with words and at least this share of numbers is damaged, not text.
_NUMERIC_SHARE = 0.1


@dataclass
class _Words:
    """The words of one column. `numbers` numbers them from 1, and is None once they are many."""

    numbers: dict[str, int] | None = field(default_factory=dict)
    first: tuple[str, int] | None = None  # The first that cannot mean "missing", and its row.


class Tally:
    """Reads rows of text in order, and remembers what each column has held."""

    def __init__(
        self,
        names: list[str],
        label: str,
        locate: Callable[[int], str],
        options: ReadOptions,
        usual_decimal: str = ".",
        categorical: Mask | None = None,
    ) -> None:
        self.names, self.label, self.locate = names, label, locate
        self.rows = 0
        self.warnings: list[str] = []
        self._na, self._not_na = frozenset(options.na), frozenset(options.not_na)
        self._codes = options.missing_numbers()
        self._errors: list[str] = []  # The first of a spreadsheet's errors.
        self._imposed = options.codings or {}
        self.decimal, self._usual_decimal = options.decimal, usual_decimal
        self._told_of_thousands = options.decimal is not None
        width = len(names)
        self._categorical = np.zeros(width, bool) if categorical is None else categorical
        self._most_labels = max(8, min(MAX_LABELS, _ALL_LABELS // max(width, 1)))
        self._number_counts = np.zeros(width, np.int64)
        self._word_counts = np.zeros(width, np.int64)
        self._percent_counts = np.zeros(width, np.int64)
        self._first_percent: dict[int, tuple[str, int]] = {}
        self._words: dict[int, _Words] = {}
        # Columns with cells such as 2024-01-31, which pass the quick test for a number.
        self._deceptive = np.zeros(width, bool)

    def worded(self) -> list[int]:
        return np.flatnonzero(self._word_counts).tolist()

    def has_seen(self, column: int, word: str) -> bool:
        return column in self._words and word in (self._words[column].numbers or ())

    def add(self, cells: Cells) -> Floats:
        """The values of whole rows of trimmed cells, with words as `spool.word_cells`."""
        width = len(self.names)
        filled = np.diff(cells.offsets) > 0
        chosen = cells.like_numbers(filled)
        chosen.reshape(-1, width)[:, self._categorical] = False
        if self.decimal is None:
            marked = _with_marks(cells, chosen)
            self.decimal = words.decimal_mark(marked, self._usual_decimal, self._place)
        values = self._numbers(cells.with_marks_swapped() if self.decimal == "," else cells, chosen)
        rest = np.flatnonzero(filled & ~chosen)
        if len(rest):
            values[rest] = self._others(cells.take(rest), rest)
        if self._codes:
            values[is_among(values, self._codes)] = np.nan
        block = values.reshape(-1, width)
        self._number_counts += len(block) - np.isnan(block).sum(axis=0)
        self.rows += len(block)
        return block

    def _place(self, cell: int) -> str:
        row, column = divmod(cell, len(self.names))
        return self._cell_name(self.rows + row, column)

    def _cell_name(self, row: int, column: int) -> str:
        return f"Column '{self.names[column]}' of {self.label}, in {self.locate(row)},"

    def _numbers(self, cells: Cells, chosen: Mask) -> Floats:
        """Parse the chosen cells, and unmark those that prove not to be numbers."""
        by_column = chosen.reshape(-1, len(self.names))
        if self._deceptive.any():
            doubtful = np.flatnonzero(by_column & self._deceptive)
            if len(doubtful):
                chosen[doubtful] = cells.take(doubtful).are_numbers()
        values = cells.numbers(chosen)
        if values is None:
            mistaken = chosen & ~cells.are_numbers()
            self._deceptive |= mistaken.reshape(by_column.shape).any(axis=0)
            chosen &= ~mistaken
            values = cells.numbers(chosen)
        assert values is not None
        return values

    def _others(self, cells: Cells, places: Index) -> Floats:
        """The values of cells that are not plain numbers. Python sees each different one once."""
        width = len(self.names)
        columns = places % width
        texts, which = cells.distinct()
        meanings = [self._meaning(text) for text in texts]
        values = np.array(meanings, dtype=np.float64)[which]
        is_word = np.array([meaning is None for meaning in meanings])[which]
        is_word |= self._categorical[columns] & ~np.isnan(values)
        if not self._told_of_thousands:
            for place in np.flatnonzero(~is_word & ~np.isnan(values))[:1000].tolist():
                if words.reads_either_way(text := texts[which[place]]):
                    self._told_of_thousands = True
                    self.warnings.append(
                        f"{self._place(int(places[place]))} holds '{text}', which is read as "
                        f"{values[place]:.0f}: the decimal mark elsewhere is '{self.decimal}'."
                    )
                    break
        self._note_spreadsheet_cells(texts, which[~is_word], places[~is_word])
        at = np.flatnonzero(is_word)
        if len(at):
            values[at] = word_cells(self._number_words(texts, which[at], places[at]))
        return values

    def _meaning(self, text: str) -> float | None:
        if text in self._na:
            return np.nan
        value = words.value_of(text, self.decimal or ".")
        return None if text in self._not_na and value != value else value

    def _is_weak(self, word: str) -> bool:
        """Whether a word is missing among numbers, and may be a label elsewhere."""
        spared = word in self._not_na and word.lower() in words.MISSING
        return spared or word.lower() in words.MISSING_AMONG_NUMBERS

    def _note_spreadsheet_cells(self, texts: list[str], which: Index, places: Index) -> None:
        """Errors and percentages, among the cells that are no words."""
        marks = [k for k, text in enumerate(texts) if text[-1:] in "%!?" or text[:4] == "Err:"]
        marks = [k for k in marks if texts[k] not in self._na]
        errors = [k for k in marks if words.SPREADSHEET_ERROR.fullmatch(texts[k])]
        if not self._errors and len(at := np.flatnonzero(np.isin(which, errors))):
            self._errors.append(
                f"{self._place(int(places[at[0]]))} holds the spreadsheet error "
                f"'{texts[which[at[0]]]}'. All such cells are taken for missing."
            )
        at = np.flatnonzero(np.isin(which, [k for k in marks if texts[k].endswith("%")]))
        rows, columns = np.divmod(places[at], len(self.names))
        self._percent_counts += np.bincount(columns, minlength=len(self.names))
        for column, first in zip(*np.unique(columns, return_index=True), strict=True):
            cell = texts[which[at[first]]], self.rows + int(rows[first])
            self._first_percent.setdefault(int(column), cell)

    def _number_words(self, texts: list[str], which: Index, places: Index) -> Index:
        """The number of each word within its column, or 0 in a column of many."""
        rows, columns = np.divmod(places, len(self.names))
        weak = np.array([self._is_weak(text) for text in texts])
        telling = np.flatnonzero(~weak[which])
        self._word_counts += np.bincount(columns[telling], minlength=len(self.names))
        for column, first in zip(*np.unique(columns[telling], return_index=True), strict=True):
            seen = self._words.setdefault(int(column), _Words())
            at = telling[first]
            seen.first = seen.first or (texts[which[at]], self.rows + int(rows[at]))

        pairs, inverse = np.unique(columns * len(texts) + which, return_inverse=True)
        numbers = np.zeros(len(pairs), np.int64)
        owners, starts = np.unique(pairs // len(texts), return_index=True)
        for column, start, stop in zip(
            owners.tolist(), starts, [*starts[1:], len(pairs)], strict=True
        ):
            seen = self._words.setdefault(column, _Words())
            for at in range(start, stop):
                text = texts[pairs[at] % len(texts)]
                if seen.numbers is None:
                    break
                numbers[at] = seen.numbers.setdefault(text, len(seen.numbers) + 1)
                if len(seen.numbers) > self._most_labels or len(text) > _LONGEST_LABEL:
                    seen.numbers = None
        return numbers[inverse]

    def finish(self) -> tuple[dict[int, Remark], dict[int, Floats]]:
        """What each column that is not plain numbers holds, and the spool's lookups for labels."""
        remarks, lookups = {}, {}
        for column in np.flatnonzero((self._word_counts > 0) | (self._number_counts == 0)).tolist():
            seen = self._words.get(column, _Words())
            if self._number_counts[column]:
                remarks[column] = self._mixed(column, seen)
            elif seen.numbers is None:
                remarks[column] = self._text(column, seen, ())
            else:
                labels, lookups[column] = self._labels(column, list(seen.numbers))
                if labels is not None:
                    remarks[column] = self._text(column, seen, labels)
        shares = []
        for column, (word, row) in sorted(self._first_percent.items()):
            if self._percent_counts[column] < self._number_counts[column]:
                fault = (
                    f"{self._cell_name(row, column)} holds '{word}', and other cells there are "
                    "plain numbers. Write them all in one way."
                )
                remarks.setdefault(column, Remark(Kind.FAULTY, fault=fault))
            elif column not in remarks:
                shares.append(self.names[column])
        self.warnings += self._errors
        if shares:
            self.warnings.append(f"Percentages are read as shares, 5% as 0.05: {listing(shares)}.")
        return remarks, lookups

    def _labels(self, column: int, found: list[str]) -> tuple[tuple[str, ...] | None, Floats]:
        """The sorted labels, or None for true and false, and the value of each word."""
        imposed = self._imposed.get(self.names[column], ())
        telling = [word for word in found if not self._is_weak(word)]
        if telling and all(word.lower() in words.TRUTH for word in telling):
            return None, np.array([np.nan, *(words.TRUTH.get(w.lower(), np.nan) for w in found)])
        kept = [
            word
            for word in found
            if not self._is_weak(word)
            or word in (*imposed, *self._not_na)
            or (telling if word.lower() == "none" else "+" in found)
        ]
        # Male, male and Female are two labels. AA, Aa and aa are three.
        two = len({label_key(word) for word in kept}) == 2
        spelling = {label_key(word) if two else word: word for word in sorted(kept, reverse=True)}
        labels = sorted(spelling.values(), key=lambda word: (label_key(word), word))
        codes = {label_key(label) if two else label: code for code, label in enumerate(labels)}
        values = [codes.get(label_key(word) if two else word, np.nan) for word in found]
        return tuple(labels), np.array([np.nan, *values])

    def _text(self, column: int, seen: _Words, labels: tuple[str, ...]) -> Remark:
        """A column without a number."""
        if seen.first is None:
            return Remark(Kind.LABELS if labels else Kind.EMPTY, labels)
        word, count = seen.first[0], self._word_counts[column]
        if words.is_date(word):
            return Remark(Kind.DATES, labels)
        if len(labels) == 2 and (count > 2 or not is_id_name(self.names[column])):
            return Remark(Kind.LABELS, labels)
        if is_id_name(self.names[column]):
            return Remark(Kind.IDS, labels)
        dressed = all(map(words.is_dressed_number, labels or [word]))
        if dressed and len(labels) != 1 and not self._categorical[column]:
            return Remark(Kind.FAULTY, labels, self.fault(column))
        return Remark(Kind.LABELS if 0 < 2 * len(labels) <= count else Kind.TEXT, labels)

    def _mixed(self, column: int, seen: _Words) -> Remark:
        """A column with both numbers and words."""
        assert seen.first is not None
        numbers, fault = self._number_counts[column], self.fault(column)
        if is_id_name(self.names[column]):
            return Remark(Kind.IDS, fault=fault)
        if numbers >= _NUMERIC_SHARE * (numbers + self._word_counts[column]):
            return Remark(Kind.FAULTY, fault=fault)
        return Remark(
            Kind.FAULTY if words.is_dressed_number(seen.first[0]) else Kind.TEXT, (), fault
        )

    def fault(self, column: int) -> str:
        """The error for a column that has a word where numbers are needed."""
        seen = self._words[column]
        assert seen.first is not None
        word, row = seen.first
        fix = "Write a plain number there, or NA for a missing one; --na declares other codes."
        if words.is_number(word):
            fix = f"The decimal mark is taken to be '{self.decimal or '.'}': see --decimal."
        others = int(self._word_counts[column]) - 1
        more = (
            f" Nor {'is' if others == 1 else 'are'} {others:,} more of its cells." if others else ""
        )
        shown = word if len(word) <= 40 else f"{word[:40]}..."
        return f"{self._cell_name(row, column)} holds '{shown}', which is not a number.{more} {fix}"


def _with_marks(cells: Cells, chosen: Mask) -> Iterator[tuple[str, int]]:
    """The chosen cells that have a point or a comma, with their positions."""
    codes = np.frombuffer(cells.data, np.uint8)
    marks = np.flatnonzero((codes == ord(".")) | (codes == ord(",")))
    places = np.searchsorted(cells.offsets, marks, side="right") - 1
    places = places[chosen[places] & (np.diff(places, prepend=-1) > 0)]
    return ((cells[place], place) for place in places.tolist())
