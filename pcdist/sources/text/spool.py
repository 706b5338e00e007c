"""Numbers that were parsed once, kept for random access: in memory, or in a scratch file."""

import contextlib
import pickle
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcdist.execution.executor import Executor
from pcdist.sources.arrays.raw import BUFFER, RawMatrix
from pcdist.sources.base.source import Filling, as_slice, edges, overlaps
from pcdist.storage.faults import explaining, reading
from pcdist.support.arrays import Floats, Index

_STRIPE = 16 * 2**20  # Bytes of the rows that are stored together, column by column.


class Spool(Filling):
    """Stripes of rows. Each is an array of columns by rows, or such an array's place in a file."""

    def __init__(
        self, stripes: list[np.ndarray | RawMatrix], width: int, path: Path | None, fingerprint: str
    ) -> None:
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

    def read_into(self, rows: slice, columns: Index, out: Floats, lines: Index) -> None:
        with contextlib.ExitStack() as stack:
            if self.path is not None:
                stack.enter_context(reading(f"the scratch file {self.path}"))
                file = stack.enter_context(self.path.open("rb", buffering=0))
            for _, _, into in overlaps(self.row_edges, rows) if len(lines) else ():
                run = slice(rows.start + into.start, rows.start + into.stop)
                ((number, in_stripe, _),) = overlaps(self.starts, run)
                if isinstance(stripe := self.stripes[number], RawMatrix):
                    out[as_slice(lines), into] = stripe.read(file, columns, np.r_[in_stripe])
                else:
                    out[as_slice(lines), into] = stripe[as_slice(columns), in_stripe]

    def fingerprint(self) -> str:
        return self._fingerprint


class SpoolWriter:
    """Takes rows in order. They stay in memory until they outgrow their share of the budget."""

    def __init__(self, width: int, executor: Executor, spill: bool = False) -> None:
        self.width, self.executor = width, executor
        self._room = 0 if spill else executor.budget.for_rows
        self._stripes: list[np.ndarray | RawMatrix] = []
        self._pending: list[np.ndarray] = []
        self._path: Path | None = None

    def add_rows(self, block: np.ndarray) -> None:
        """Append a block of rows by columns."""
        self._pending.append(block)
        if sum(len(part) for part in self._pending) * self.width * 8 >= _STRIPE:
            self._flush()

    def add_stripe(self, height: int, groups: Iterable[np.ndarray]) -> None:
        """In place of `add_rows`, append rows that arrive in groups of columns by rows."""
        self._spill()
        self._stripes.append(RawMatrix(self._write(groups), np.dtype(np.float64), height))

    def finish(self, fingerprint: str) -> Spool:
        self._flush()
        return Spool(self._stripes, self.width, self._path, fingerprint)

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
            _append(self._path, np.ascontiguousarray(array).data)
        return offset


class Shelf:
    """Keeps objects to be taken once, in order. What outgrows the budget goes to a scratch file."""

    def __init__(self, executor: Executor) -> None:
        self.executor, self._room = executor, executor.budget.for_rows
        self._held: deque[bytes] = deque()
        self._path: Path | None = None

    def add(self, value: Any) -> None:
        content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        self._room -= len(content)
        if self._room < 0:
            self._path = self._path or self.executor.scratch() / "shelf"
            _append(self._path, content)
        else:
            self._held.append(content)

    def __iter__(self) -> Iterator[Any]:
        while self._held:
            yield pickle.loads(self._held.popleft())
        if self._path is not None:
            with self._path.open("rb") as file:
                while file.peek(1):
                    yield pickle.load(file)
            self._path.unlink()


def _append(path: Path, content: bytes | memoryview) -> None:
    with (
        explaining(
            f"Cannot write the parsed table to {path.parent}",
            "It takes up to 8 bytes a cell. Name a folder with more room with --scratch.",
        ),
        path.open("ab") as file,
    ):
        file.write(content)


def _narrowed(block: np.ndarray) -> np.ndarray:
    """Store a block in fewer bytes a cell where that loses nothing, as with genotypes and codes."""
    with np.errstate(invalid="ignore", over="ignore"):
        for kind in (np.int8, np.int16, np.float32):
            if all(np.array_equal(x, x.astype(kind), equal_nan=True) for x in (block[0], block)):
                return block.astype(kind)
    return block
