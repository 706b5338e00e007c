"""Turns cells of text into numbers block by block, and decides each column's type at the end."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from pcdist.sources.base import FIRST_ROWS
from pcdist.sources.limits import MAX_LABELS
from pcdist.sources.options import ReadOptions
from pcdist.sources.table import Kind, Remark, Request, Table, is_id_name, label_key
from pcdist.sources.tables import words
from pcdist.sources.tables.cells import Cells
from pcdist.sources.tables.identifiers import MOST_ID_COLUMNS, may_identify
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
        self._imposed = options.codings or {}
        self._decimal, self._usual_decimal = options.decimal, usual_decimal
        self._told_of_thousands = options.decimal is not None
        width = len(names)
        self._categorical = np.zeros(width, bool) if categorical is None else categorical
        self._most_labels = max(8, min(MAX_LABELS, _ALL_LABELS // max(width, 1)))
        self._number_counts = np.zeros(width, np.int64)
        self._word_counts = np.zeros(width, np.int64)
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
        if self._decimal is None:
            marked = _with_marks(cells, chosen)
            self._decimal = words.decimal_mark(marked, self._usual_decimal, self._place)
        values = self._numbers(
            cells.with_marks_swapped() if self._decimal == "," else cells, chosen
        )
        rest = np.flatnonzero(filled & ~chosen)
        if len(rest):
            values[rest] = self._others(cells.take(rest), rest)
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
        meanings = [words.value_of(text, self._decimal or ".") for text in texts]
        values = np.array(meanings, dtype=np.float64)[which]
        is_word = np.array([meaning is None for meaning in meanings])[which]
        is_word |= self._categorical[columns] & ~np.isnan(values)
        if not self._told_of_thousands:
            for place in np.flatnonzero(~is_word & ~np.isnan(values))[:1000].tolist():
                if words.reads_either_way(text := texts[which[place]]):
                    self._told_of_thousands = True
                    self.warnings.append(
                        f"{self._place(int(places[place]))} holds '{text}', which is read as "
                        f"{values[place]:.0f}: the decimal mark elsewhere is '{self._decimal}'."
                    )
                    break
        at = np.flatnonzero(is_word)
        if len(at):
            values[at] = word_cells(self._number_words(texts, which[at], places[at]))
        return values

    def _number_words(self, texts: list[str], which: Index, places: Index) -> Index:
        """The number of each word within its column, or 0 in a column of many."""
        rows, columns = np.divmod(places, len(self.names))
        weak = np.array([text.lower() in words.MISSING_AMONG_NUMBERS for text in texts])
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
        return remarks, lookups

    def _labels(self, column: int, found: list[str]) -> tuple[tuple[str, ...] | None, Floats]:
        """The sorted labels, or None for true and false, and the value of each word."""
        imposed = self._imposed.get(self.names[column], ())
        telling = [word for word in found if word.lower() not in words.MISSING_AMONG_NUMBERS]
        if telling and all(word.lower() in words.TRUTH for word in telling):
            return None, np.array([np.nan, *(words.TRUTH.get(w.lower(), np.nan) for w in found)])
        kept = [
            word
            for word in found
            if word.lower() not in words.MISSING_AMONG_NUMBERS
            or word in imposed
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
            return Remark(Kind.FAULTY, labels, self._fault(column, seen))
        return Remark(Kind.LABELS if 0 < 2 * len(labels) <= count else Kind.TEXT, labels)

    def _mixed(self, column: int, seen: _Words) -> Remark:
        """A column with both numbers and words."""
        assert seen.first is not None
        numbers, fault = self._number_counts[column], self._fault(column, seen)
        if is_id_name(self.names[column]):
            return Remark(Kind.IDS, fault=fault)
        if numbers >= _NUMERIC_SHARE * (numbers + self._word_counts[column]):
            return Remark(Kind.FAULTY, fault=fault)
        return Remark(
            Kind.FAULTY if words.is_dressed_number(seen.first[0]) else Kind.TEXT, (), fault
        )

    def _fault(self, column: int, seen: _Words) -> str:
        assert seen.first is not None
        word, row = seen.first
        fix = "Write a plain number there, or NA for a missing one."
        if words.is_number(word):
            fix = f"The decimal mark is taken to be '{self._decimal or '.'}': see --decimal."
        others = int(self._word_counts[column]) - 1
        more = (
            f" Nor {'is' if others == 1 else 'are'} {others:,} more of its cells." if others else ""
        )
        shown = word if len(word) <= 40 else f"{word[:40]}..."
        return f"{self._cell_name(row, column)} holds '{shown}', which is not a number.{more} {fix}"


class KeptText:
    """The text of the columns that may identify samples, where the request wants IDs."""

    def __init__(self, names: list[str], request: Request) -> None:
        self.names, self.request = names, request
        self._blocks: dict[int, list[Cells]] | None = None
        self.first: dict[str, list[str]] = {}

    def add(self, cells: Cells, tally: Tally) -> None:
        width = len(self.names)
        if (wanted := FIRST_ROWS - (tally.rows - len(cells) // width)) > 0:
            for j in [j for j in tally.worded() if is_id_name(self.names[j])][:MOST_ID_COLUMNS]:
                text = cells.take(np.arange(j, len(cells), width)[:wanted]).strings()
                self.first.setdefault(self.names[j], []).extend(text)
        if not self.request.wants_ids:
            return
        if self._blocks is None:
            names, given = list(enumerate(self.names)), self.request.options.sample_id
            named = [j for j, name in names if name == given]
            likely = [j for j, name in names if is_id_name(name)]
            likely += tally.worded()
            grouping = [j for j, name in names if name in self.request.options.grouping.values()]
            self._blocks = {j: [] for j in (*(named or likely[:MOST_ID_COLUMNS]), *grouping)}
        for column, blocks in self._blocks.items():
            blocks.append(cells.take(np.arange(column, len(cells), len(self.names))))

    def identifiers(self, table: Table) -> dict[str, list[str]]:
        return {
            self.names[column]: [
                "" if text.lower() in words.MISSING else text
                for block in blocks
                for text in block.strings()
            ]
            for column, blocks in (self._blocks or {}).items()
            if may_identify(table, table.names.index(self.names[column]))
        }


def _with_marks(cells: Cells, chosen: Mask) -> Iterator[tuple[str, int]]:
    """The chosen cells that have a point or a comma, with their positions."""
    codes = np.frombuffer(cells.data, np.uint8)
    marks = np.flatnonzero((codes == ord(".")) | (codes == ord(",")))
    places = np.searchsorted(cells.offsets, marks, side="right") - 1
    places = places[chosen[places] & (np.diff(places, prepend=-1) > 0)]
    return ((cells[place], place) for place in places.tolist())
