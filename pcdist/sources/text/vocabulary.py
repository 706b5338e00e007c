"""The different texts of a table's columns, counted. Parts merge, so that tasks can make them."""

import threading
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import pyarrow as pa

from pcdist.sources.base.cells import BLANK, Cells, indices_of
from pcdist.sources.options import DATE_ORDERS
from pcdist.sources.text.dates import DateForm, WrittenDates
from pcdist.sources.text.words import WORD, Notation
from pcdist.support.arrays import Floats, Index, Mask, mix
from pcdist.support.files import digest

TOO_MANY, NO_ROOM = 1, 2  # Why a column is abridged.
_ENTRY_BYTES = 40  # Beside its text.
_SPARE = 32  # A column may have so many texts beside its labels, for its ways to write a gap.
_FEWEST_MERGED = 2**16
_LARGE_MERGE = threading.Lock()  # One takes several times the memory of its result.
_ONES = bytes.maketrans(b"0123456789", b"1" * 10)
_FORMS = DateForm("time"), *(DateForm("date", order) for order in DATE_ORDERS)


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """Entries in the order of their hashes. Each is a text of a column, with its rows counted.

    A column with too many texts is abridged: one entry then stands for all of a shape, such as
    the numbers like 12.5, the dates like 1/31/24, or the words. That still shows what it holds.
    """

    texts: Cells
    columns: Index
    counts: Index
    firsts: Index  # The first row of each entry.
    hashes: np.ndarray
    abridged: np.ndarray  # For each column of the table: 0, or why it is.

    def __len__(self) -> int:
        return len(self.texts)

    def take(self, at: Index) -> "Vocabulary":
        arrays = self.columns[at], self.counts[at], self.firsts[at], self.hashes[at]
        return Vocabulary(self.texts.take(at), *arrays, self.abridged)

    def first(self, chosen: Mask) -> int:
        """Find which of the chosen entries comes first in the table."""
        return int(np.flatnonzero(chosen)[self.firsts[chosen].argmin()])

    @classmethod
    def summed(cls, parts: Sequence["Vocabulary"], abridged: np.ndarray) -> Self:
        """Sort the entries of all parts, and let the earliest of each hash stand for the others."""

        def joined(name: str, at: Index) -> Any:
            return np.concatenate([getattr(part, name) for part in parts])[at]

        # A stable sort merges sorted runs in linear time.
        at = np.argsort(np.concatenate([part.hashes for part in parts]), kind="stable")
        starts = np.flatnonzero(np.append(True, np.diff(joined("hashes", at)) != 0)[: len(at)])
        counts = np.add.reduceat(joined("counts", at), starts)
        firsts = np.minimum.reduceat(joined("firsts", at), starts)
        at = at[joined("firsts", at) == firsts.repeat(np.diff(starts, append=len(at)))]
        texts = Cells.joined([part.texts for part in parts]).take(at)
        return cls(texts, joined("columns", at), counts, firsts, joined("hashes", at), abridged)


class Collector:
    """Makes and merges vocabularies, with `most` texts for each column and `room` bytes in all."""

    def __init__(self, most: Index, room: int, notation: Notation, dated: Mask) -> None:
        self.most, self.room, self.notation, self.dated = most, room, notation, dated
        none, self.abridged = np.zeros(0, np.int64), np.zeros(len(most), np.int8)
        self._parts = [self.entries(Cells.from_strings([]), none, none, none)]
        self._waiting = 0

    def anew(self) -> "Collector":
        """Make an empty collector with the same limits."""
        return Collector(self.most, self.room, self.notation, self.dated)

    def entries(self, texts: Cells, columns: Index, counts: Index, firsts: Index) -> Vocabulary:
        """Make entries that are not yet summed."""
        crowded = np.bincount(columns, minlength=len(self.most)) > 2 * self.most + _SPARE
        abridged = np.maximum(self.abridged, np.int8(TOO_MANY) * crowded)
        hashes = self._hashes(texts, columns, abridged[columns] > 0)
        return Vocabulary(texts, columns, counts, firsts, hashes, abridged)

    def of_column(self, column: int, texts: Cells, which: Index, start: int) -> Vocabulary:
        """Count the cells `texts[which]` of a column's rows from `start` on."""
        counts, firsts = np.bincount(which, minlength=len(texts)), np.empty(len(texts), np.int64)
        firsts[which[::-1]] = np.arange(start + len(which) - 1, start - 1, -1)
        used = np.flatnonzero(counts)
        return self.entries(
            texts.take(used), np.full(len(used), column), counts[used], firsts[used]
        )

    def merge(self, *parts: Vocabulary) -> Vocabulary:
        """Sum some vocabularies, and abridge the columns that are then too large."""
        abridged = reduce(np.maximum, (part.abridged for part in parts))
        with _LARGE_MERGE if sum(map(len, parts)) > 4 * _FEWEST_MERGED else nullcontext():
            whole = Vocabulary.summed(parts, abridged)
        sizes = np.bincount(
            whole.columns, np.diff(whole.texts.offsets) + _ENTRY_BYTES, len(abridged)
        )
        crowded = np.bincount(whole.columns, minlength=len(abridged)) > self.most + _SPARE
        sizes[crowded | (abridged > 0)], why = 0, np.int8(TOO_MANY) * crowded
        order = np.argsort(sizes, kind="stable")
        why[order[np.cumsum(sizes[order]) > self.room]] = NO_ROOM
        abridged = np.maximum(abridged, why)
        if all(np.array_equal(abridged > 0, part.abridged > 0) for part in parts):
            return whole
        hashes = self._hashes(whole.texts, whole.columns, abridged[whole.columns] > 0)
        return Vocabulary.summed([replace(whole, hashes=hashes)], abridged)

    def add(self, part: Vocabulary) -> None:
        """Take a part. Parts wait until they outweigh the sum, so that the work is linear."""
        self._parts.append(part)
        self._waiting += len(part) + 16
        if self._waiting > max(len(self._parts[0]), _FEWEST_MERGED):
            self.total()

    def total(self) -> Vocabulary:
        """Return the sum of all that was added."""
        if self._waiting:
            self._parts, self._waiting = [self.merge(*self._parts)], 0
            self.abridged = self._parts[0].abridged
        return self._parts[0]

    def variety(self) -> dict[int, float]:
        """Give the share of different words among the words of each column that has any."""
        total = self.total()
        worded = self.notation.read(total.texts)[0] == WORD
        sizes, rows = (np.bincount(total.columns[worded], w) for w in (None, total.counts[worded]))
        return {
            j: 1 if total.abridged[j] else sizes[j] / rows[j]
            for j in np.flatnonzero(sizes).tolist()
        }

    def _hashes(self, texts: Cells, columns: Index, abridged: Mask) -> np.ndarray:
        """Hash each text with its column. Where it is `abridged`, hash its shape."""
        if not abridged.any():
            return texts.hashes(columns)
        marks = np.zeros(len(texts), np.int64)  # What a shape alone does not show.
        if len(at := np.flatnonzero(abridged & self.dated[columns])):
            written = WrittenDates(texts.take(at))
            marks[at] = sum(np.isfinite(written.seconds(f)) << k for k, f in enumerate(_FORMS))
        hashes, at = mix(~columns.view(np.uint64)), np.flatnonzero(~abridged)
        hashes[at] = texts.take(at).hashes(columns[at])
        at = np.flatnonzero(abridged & (self.notation.suspects(texts) | (marks > 0)))
        shaped = texts.take(at)
        marks = marks[at] + 16 * shaped.matching("^[(+-]?0") + 32 * self.notation.declared(shaped)
        shapes = Cells(shaped.data.translate(_ONES), shaped.offsets)
        hashes[at] = shapes.hashes(columns[at]) + marks.view(np.uint64)
        return hashes


@dataclass(frozen=True, eq=False)
class Decoder:
    """Gives the value of any text of a table. It travels to the tasks that read."""

    hashes: np.ndarray
    values: Floats
    notation: Notation
    parsed: dict[int, DateForm | None]  # The abridged columns of dates, or of numbers.

    def __call__(self, texts: Cells, columns: Index) -> Floats:
        values = np.full(len(texts), np.nan)
        if len(self.hashes):
            hashes = texts.hashes(columns)
            order = np.argsort(hashes)  # Searches that ascend stay in the cache.
            at = np.searchsorted(self.hashes, hashes := hashes[order])
            known = self.hashes.take(at, mode="clip") == hashes
            values[order[known]] = self.values[at[known]]
        for column in self.parsed.keys() & np.unique(columns).tolist() if self.parsed else ():
            cells, form = texts.take(at := np.flatnonzero(columns == column)), self.parsed[column]
            values[at] = WrittenDates(cells).seconds(form) if form else self.notation.read(cells)[1]
            values[at[self.notation.declared(cells)]] = np.nan
        return values

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.hashes, self.values, self.notation, self.parsed)


def encoded(column: Any) -> tuple[Cells, Index]:
    """Give the trimmed texts of any Arrow column, and each cell's position among them."""
    array = column.chunk(0) if getattr(column, "num_chunks", 0) == 1 else column
    if isinstance(array, pa.Int64Array | pa.Int32Array | pa.StringArray):
        array = array.dictionary_encode()
    if not isinstance(array, pa.DictionaryArray) or len(array.dictionary) > len(array):
        texts, which = Cells.of_column(array).encoded()
        return texts.trimmed(), which
    texts = Cells.joined([Cells.of_column(array.dictionary), BLANK])
    return texts.trimmed(), indices_of(array.indices, len(texts) - 1)
