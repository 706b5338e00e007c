"""Numbers that were parsed once, kept for random access: in memory, or in a scratch file."""

import contextlib
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor
from pcdist.sources.arrays.raw import BUFFER, RawMatrix
from pcdist.sources.base.source import Filling, as_slice, edges
from pcdist.storage.faults import reading
from pcdist.support.arrays import Floats, Index

_STRIPE = 16 * 2**20  # Bytes of the rows that are stored together, column by column.
_QUIET_NAN = np.uint64(0x7FF8 << 48)
_PAYLOAD = np.uint64(0xFFFF)


def word_cells(numbers: np.ndarray) -> Floats:
    """Make the cells of words: NaNs whose payload numbers the word within its column, from 1.

    Whether a column is numbers or labels is known only at the end of the table. In this form a
    word is a missing value, unless the finished spool has a lookup for its column.
    """
    return (numbers.astype(np.uint64) | _QUIET_NAN).view(np.float64)


def word_numbers(cells: Floats) -> np.ndarray:
    """Undo `word_cells`. A cell that holds no word gets 0."""
    return np.where(np.isnan(cells), cells.view(np.uint64) & _PAYLOAD, 0).astype(np.int16)


class Spool(Filling):
    """Stripes of rows. Each is an array of columns by rows, or such an array's place in a file.

    In a spool `of_words`, each cell is the number of a word, or 0 for none, in two bytes at most.
    """

    def __init__(
        self,
        stripes: list[np.ndarray | RawMatrix],
        width: int,
        path: Path | None,
        lookups: Mapping[int, Floats],
        fingerprint: str,
        of_words: bool = False,
    ) -> None:
        self.of_words = of_words
        self.stripes, self.path, self._fingerprint = stripes, path, fingerprint
        heights = [s.length if isinstance(s, RawMatrix) else s.shape[1] for s in stripes]
        self.starts = np.cumsum([0, *heights], dtype=np.int64)
        # Any rectangle can be read without waste, so tall stripes need not be read whole.
        step = max(_STRIPE // (8 * max(width, 1)), 1024)
        cuts = [self.starts[i] + edges(height, step) for i, height in enumerate(heights)]
        self.row_edges = np.unique(np.concatenate([self.starts, *cuts]))
        self.column_edges = edges(width, 1024)
        self.portable, self.paths = path is not None, (str(path),) if path else ()
        self.decode_bytes = _STRIPE + 2 * BUFFER if path else 0
        self._lookup_at = {}
        self._lookups = np.concatenate([np.empty(0), *lookups.values()])
        at = 0
        for column, lookup in lookups.items():
            self._lookup_at[column], at = at, at + len(lookup)
        self._coded = np.array(sorted(lookups), dtype=np.int64)

    def read_into(self, rows: slice, columns: Index, out: Floats, lines: Index) -> None:
        coded = np.flatnonzero(np.isin(columns, self._coded)).tolist()
        cuts = self.row_edges[(self.row_edges > rows.start) & (self.row_edges < rows.stop)]
        bounds = [rows.start, *cuts.tolist(), rows.stop] if len(lines) and out.size else []
        with contextlib.ExitStack() as stack:
            if self.path is not None:
                stack.enter_context(reading(f"the scratch file {self.path}"))
                file = stack.enter_context(self.path.open("rb", buffering=0))
            for start, stop in zip(bounds, bounds[1:], strict=False):  # noqa: RUF007
                number = int(np.searchsorted(self.starts, start, side="right")) - 1
                stripe, top = self.stripes[number], int(self.starts[number])
                if isinstance(stripe, RawMatrix):
                    part = stripe.read(file, columns, np.arange(start - top, stop - top))
                else:
                    part = stripe[as_slice(columns), start - top : stop - top]
                into = out[:, start - rows.start : stop - rows.start]
                if len(coded) < len(lines):
                    into[as_slice(lines)] = np.nan if self.of_words else part
                for place in coded:
                    line, words = into[lines[place]], part[place]
                    if not self.of_words:
                        words = words.astype(np.float64).view(np.uint64) & _PAYLOAD
                    lookup = self._lookups[self._lookup_at[int(columns[place])] :]
                    lookup.take(words.astype(np.intp), out=line, mode="clip")

    def fingerprint(self) -> str:
        return self._fingerprint


class SpoolWriter:
    """Takes rows in order. They stay in memory until they outgrow their share of the budget."""

    def __init__(self, width: int, executor: Executor) -> None:
        self.width, self.executor = width, executor
        self._room = executor.budget.for_rows
        self._stripes: list[np.ndarray | RawMatrix] = []
        self._pending: list[np.ndarray] = []
        self._path: Path | None = None

    def add_rows(self, block: np.ndarray) -> None:
        """Append a block of rows by columns."""
        self._pending.append(block)
        if sum(len(part) for part in self._pending) * self.width * 8 >= _STRIPE:
            self._flush()

    def add_stripe(self, height: int, groups: Iterable[np.ndarray]) -> None:
        """Append rows that arrive a group of columns at a time, each as columns by rows."""
        self._flush()
        self._spill()
        self._stripes.append(RawMatrix(self._write(groups), np.dtype(np.float64), height))

    def finish(
        self, lookups: Mapping[int, Floats], fingerprint: str, of_words: bool = False
    ) -> Spool:
        """End the spool. Each of `lookups` has a column's value for no word and for each word."""
        self._flush()
        return Spool(self._stripes, self.width, self._path, lookups, fingerprint, of_words)

    def _flush(self) -> None:
        blocks, self._pending = [_narrowed(block) for block in self._pending if len(block)], []
        if not blocks:
            return
        stripe = np.empty((self.width, sum(map(len, blocks))), np.result_type(*blocks))
        np.concatenate([block.T for block in blocks], axis=1, out=stripe)
        self._room -= stripe.nbytes
        if self._room < 0:
            self._spill()
        self._stripes.append(stripe if self._path is None else self._stored(stripe))

    def _spill(self) -> None:
        if self._path is None:
            self._path = self.executor.scratch() / "spool"
            self._stripes = [self._stored(s) for s in self._stripes if isinstance(s, np.ndarray)]

    def _stored(self, stripe: np.ndarray) -> RawMatrix:
        return RawMatrix(self._write([stripe]), stripe.dtype, stripe.shape[1])

    def _write(self, arrays: Iterable[np.ndarray]) -> int:
        """Append to the file, and return where the first array starts."""
        assert self._path is not None
        offset = self._path.stat().st_size if self._path.exists() else 0
        for array in arrays:
            try:
                with self._path.open("ab") as file:
                    file.write(np.ascontiguousarray(array).data)
            except OSError as error:
                raise PcdistError(
                    f"Cannot write the parsed table to {self._path.parent}: {error.strerror}. "
                    "It takes up to 8 bytes a cell. Name a folder with more room with --scratch."
                ) from error
        return offset


def _narrowed(block: np.ndarray) -> np.ndarray:
    """Store a block in one byte a cell where that loses nothing, as with genotypes."""
    with np.errstate(invalid="ignore"):
        if not np.array_equal(block[0], block[0].astype(np.int8)):
            return block
        small = block.astype(np.int8)
    return small if np.array_equal(small, block) else block
