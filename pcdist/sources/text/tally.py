"""Turns cells of text into numbers block by block, and decides each column's type at the end."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcdist.errors import listing
from pcdist.sources.base.cells import Cells
from pcdist.sources.base.limits import MAX_LABELS
from pcdist.sources.base.table import Kind, Remark, is_id_name, label_key, spellings
from pcdist.sources.options import ReadOptions, split_names
from pcdist.sources.text import words
from pcdist.sources.text.spool import word_cells
from pcdist.sources.wrappers.masking import is_among
from pcdist.support.arrays import Floats, Index, Mask

_ALL_LABELS = 1_000_000  # Labels remembered over all columns.
_LONGEST_LABEL = 200
# A column with words and at least this share of numbers is damaged, not text.
_NUMERIC_SHARE = 0.1
_LABEL_SHARE = 0.05  # Fewer words than this share among numbers are slips, and never labels.
_MOST_REMEMBERED = 2**16  # Texts whose sort `add_labels` remembers from one batch to the next.
# The sorts of text. A weak word is missing among numbers, and may be a label elsewhere.
_MISSING, _WEAK, _TELLING, _OTHER = range(4)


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
        skipped: Sequence[int] = (),
    ) -> None:
        self.names, self.label, self.locate = names, label, locate
        self._skipped = list(skipped)  # These columns are read as if they were empty.
        self.rows = 0
        self.warnings: list[str] = []
        self._na, self._not_na = frozenset(options.na), frozenset(options.not_na)
        self._codes = options.missing_numbers()
        self._errors: list[str] = []  # The first of a spreadsheet's errors.
        self._imposed, self._apart = options.codings or {}, options.every_spelling
        self.decimal, self._usual_decimal = options.decimal, usual_decimal
        self._told_of_thousands = options.decimal is not None
        width = len(names)
        # Every cell of a categorical column is a label, even one that looks like a number.
        given = np.zeros(width, bool) if categorical is None else categorical
        given = given | _with_mixed_labels(names, self._imposed)
        self._declared = _named(names, options.categorical) & ~given
        self.categorical = given | self._declared
        self._sorts: dict[tuple[str, bool], int] = {}
        self._most_labels = max(8, min(MAX_LABELS, _ALL_LABELS // max(width, 1)))
        self._number_counts = np.zeros(width, np.int64)
        self._word_counts = np.zeros(width, np.int64)
        self._percent_counts = np.zeros(width, np.int64)
        self._first_percent: dict[int, tuple[str, int]] = {}
        self._words: dict[int, _Words] = {}
        # Columns with cells such as 2024-01-31, which pass the quick test for a number.
        self._deceptive = np.zeros(width, bool)

    def worded(self) -> list[int]:
        """List the columns that have held a word."""
        return np.flatnonzero(self._word_counts).tolist()

    def only_worded(self) -> Mask:
        """Mark the columns whose values cannot be numbers, whatever their further rows hold."""
        found = self.categorical | ((self._word_counts > 0) & (self._number_counts == 0))
        found[self._skipped] = True
        return found

    def variety(self, column: int) -> float:
        """Give the share of different words among a column's words, or 1 if they are many."""
        numbers = self._words[column].numbers
        return 1 if numbers is None else len(numbers) / self._word_counts[column]

    def has_seen(self, column: int, word: str) -> bool:
        return column in self._words and word in (self._words[column].numbers or ())

    def add(self, cells: Cells, columns: Index | None = None) -> Floats:
        """Give the values of the next rows of trimmed cells, with words as `spool.word_cells`.

        The rows hold all columns, or only the ascending `columns` that `add_labels` left.
        """
        own = np.arange(len(self.names)) if columns is None else columns
        width = len(own)

        def among_all(at: Any) -> Any:
            return at if columns is None else at // width * len(self.names) + own[at % width]

        filled = np.diff(cells.offsets) > 0
        if self._skipped:
            filled.reshape(-1, width)[:, np.isin(own, self._skipped)] = False
        chosen = cells.like_numbers(filled)
        chosen.reshape(-1, width)[:, self.categorical[own]] = False
        if self.decimal is None:
            marked = ((text, int(among_all(at))) for text, at in _with_marks(cells, chosen))
            self.decimal = words.decimal_mark(marked, self._usual_decimal, self._place)
        plain = cells.with_marks_swapped() if self.decimal == "," else cells
        values = self._numbers(plain, chosen, own)
        rest = np.flatnonzero(filled & ~chosen)
        if len(rest):
            values[rest] = self._others(cells.take(rest), among_all(rest))
        if self._codes:
            values[is_among(values, self._codes)] = np.nan
        block = values.reshape(-1, width)
        self._number_counts[own] += len(block) - np.isnan(block).sum(axis=0)
        self.rows += len(block)
        return block

    def add_labels(self, column: int, texts: list[str], which: np.ndarray) -> np.ndarray | None:
        """Number the words of one column's next rows, whose cells are `texts[which]`.

        This does what `add` would, but looks at each text once. A missing cell gets 0. If a cell
        may be a number or a spreadsheet's error, nothing is counted, and the result is None.
        Call it before `add` or the caller moves `rows` past these rows.
        """
        numbers = np.zeros(len(texts), np.int16)
        if column in self._skipped:
            return numbers.take(which)
        counts, categorical = np.bincount(which), bool(self.categorical[column])
        used = np.flatnonzero(counts)
        sorts = np.full(len(counts), _MISSING)
        sorts[used] = [self._sort(texts[k], categorical) for k in used.tolist()]
        if (sorts == _OTHER).any():
            return None
        if (worded := np.flatnonzero(sorts != _MISSING)).size:
            seen, telling = self._words.setdefault(column, _Words()), sorts == _TELLING
            numbers[worded] = [self._number(seen, texts[k]) for k in worded.tolist()]
            self._word_counts[column] += counts[telling].sum()
            if seen.first is None and telling.any():
                row = int(telling[which].argmax())
                seen.first = texts[which[row]], self.rows + row
        return numbers.take(which)

    def _sort(self, text: str, categorical: bool) -> int:
        if (sort := self._sorts.get((text, categorical))) is not None:
            return sort
        if words.SPREADSHEET_ERROR.fullmatch(text) or (not categorical and words.is_number(text)):
            sort = _OTHER
        elif not text or ((meaning := self._meaning(text)) is not None and meaning != meaning):
            sort = _MISSING
        else:
            sort = _WEAK if self._is_weak(text) else _TELLING
        if len(self._sorts) < _MOST_REMEMBERED:
            self._sorts[text, categorical] = sort
        return sort

    def _number(self, seen: _Words, word: str) -> int:
        """Give a word's number within its column, or 0 in a column of too many words."""
        if seen.numbers is None:
            return 0
        number = seen.numbers.setdefault(word, len(seen.numbers) + 1)
        if number > self._most_labels or len(word) > _LONGEST_LABEL:
            seen.numbers = None
        return number

    def _place(self, cell: int) -> str:
        row, column = divmod(cell, len(self.names))
        return self._cell_name(self.rows + row, column)

    def _cell_name(self, row: int, column: int) -> str:
        return f"Column '{self.names[column]}' of {self.label}, in {self.locate(row)},"

    def _numbers(self, cells: Cells, chosen: Mask, columns: Index) -> Floats:
        """Parse the chosen cells, and unmark those that prove not to be numbers."""
        by_column = chosen.reshape(-1, len(columns))
        if self._deceptive.any():
            doubtful = np.flatnonzero(by_column & self._deceptive[columns])
            if len(doubtful):
                chosen[doubtful] = cells.take(doubtful).are_numbers()
        values = cells.numbers(chosen)
        if values is None:
            mistaken = chosen & ~cells.are_numbers()
            self._deceptive[columns] |= mistaken.reshape(by_column.shape).any(axis=0)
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
        is_word |= self.categorical[columns] & ~np.isnan(values)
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
        """Record the spreadsheet errors and the percentages among the cells that are not words."""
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
                if seen.numbers is None:
                    break
                numbers[at] = self._number(seen, texts[pairs[at] % len(texts)])
        return numbers[inverse]

    def finish(self) -> tuple[dict[int, Remark], dict[int, Floats]]:
        """Say what each column that is not plain numbers holds, and give the lookups of labels."""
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
        """Give the sorted labels, or None if the words are values, and the value of each word."""
        imposed = self._imposed.get(self.names[column], ())
        telling = [word for word in found if not self._is_weak(word)]
        if telling and all(word.lower() in words.TRUTH for word in telling):
            return None, np.array([np.nan, *(words.TRUTH.get(w.lower(), np.nan) for w in found)])
        if self._declared[column] and telling:  # Plain numbers are read alike in every format.
            read = [words.value_of(word, self.decimal or self._usual_decimal) for word in found]
            if read.count(None) + read.count(math.nan) == len(found) - len(telling):
                plain = np.array([np.nan, *read], np.float64)
                return None, np.where(is_among(plain, self._codes), np.nan, plain)
        kept = [
            word
            for word in found
            if not self._is_weak(word)
            or word in (*imposed, *self._not_na)
            or (telling if word.lower() == "none" else "+" in found)
        ]
        # These rows may lack some of the labels that a model or a store knows.
        spelled = spellings(kept, merge=len(imposed) <= 2 and not self._apart)
        if merged := [f"'{word}' as '{to}'" for word, to in sorted(spelled.items()) if word != to]:
            self.warnings.append(
                f"In {self.names[column]}, spellings of one label are read alike: "
                f"{listing(merged)}. If they mean different things, rename them."
            )
        labels = sorted(set(spelled.values()), key=lambda word: (label_key(word), word))
        codes = {label: code for code, label in enumerate(labels)}
        values = [codes[spelled[word]] if word in spelled else np.nan for word in found]
        return tuple(labels), np.array([np.nan, *values])

    def _text(self, column: int, seen: _Words, labels: tuple[str, ...]) -> Remark:
        """Describe a column that holds no number."""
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
        if dressed and len(labels) != 1 and not self.categorical[column]:
            return Remark(Kind.FAULTY, labels, self.fault(column))
        return Remark(Kind.LABELS if 0 < 2 * len(labels) <= count else Kind.TEXT, labels)

    def _mixed(self, column: int, seen: _Words) -> Remark:
        """Describe a column that holds both numbers and words."""
        assert seen.first is not None
        numbers, fault = self._number_counts[column], self.fault(column)
        if is_id_name(self.names[column]):
            return Remark(Kind.IDS, fault=fault)
        count, found = self._word_counts[column], list(seen.numbers or ())
        amounts = len(found) > 3 and all(map(words.is_dressed_number, found))
        recur, common = 0 < 2 * len(found) <= count, count >= _LABEL_SHARE * (numbers + count)
        faulty = numbers >= _NUMERIC_SHARE * (numbers + count)
        kind = Kind.FAULTY if faulty or words.is_dressed_number(seen.first[0]) else Kind.TEXT
        return Remark(kind, fault=fault, partly_labels=bool(recur and common and not amounts))

    def fault(self, column: int) -> str:
        """The error for a column that has a word where numbers are needed."""
        seen = self._words[column]
        assert seen.first is not None
        word, row = seen.first
        fix = (
            "Write a plain number there, or NA for a missing one; --na declares other codes. "
            "--categorical reads a column as labels."
        )
        if words.is_number(word):
            fix = f"The decimal mark is taken to be '{self.decimal or '.'}': see --decimal."
        others = int(self._word_counts[column]) - 1
        more = (
            f" Nor {'is' if others == 1 else 'are'} {others:,} more of its cells." if others else ""
        )
        shown = word if len(word) <= 40 else f"{word[:40]}..."
        return f"{self._cell_name(row, column)} holds '{shown}', which is not a number.{more} {fix}"


def _named(names: list[str], entries: Sequence[str]) -> Mask:
    """Mark the columns that `entries` name, in another letter case if no name fits exactly."""
    if not entries:
        return np.zeros(len(names), bool)
    known = set(names)
    wanted = set(split_names(entries, known))
    loose = {name.casefold() for name in wanted - known}
    return np.array([name in wanted or name.casefold() in loose for name in names], bool)


def _with_mixed_labels(names: list[str], codings: Mapping[str, Sequence[str]]) -> Mask:
    """Mark the columns whose labels in earlier rows were partly numbers, as in 1, 2 and 3+."""
    mixed = {name for name, labels in codings.items() if len({*map(words.is_number, labels)}) == 2}
    return np.array([name in mixed for name in names]) if mixed else np.zeros(len(names), bool)


def _with_marks(cells: Cells, chosen: Mask) -> Iterator[tuple[str, int]]:
    """The chosen cells that have a point or a comma, with their positions."""
    codes = np.frombuffer(cells.data, np.uint8)
    marks = np.flatnonzero((codes == ord(".")) | (codes == ord(",")))
    places = np.searchsorted(cells.offsets, marks, side="right") - 1
    places = places[chosen[places] & (np.diff(places, prepend=-1) > 0)]
    return ((cells[place], place) for place in places.tolist())
