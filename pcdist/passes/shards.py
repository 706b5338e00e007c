"""`Shard`: decoded rows that stay where a task made them, in memory or in a scratch file."""

import tempfile
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from pcdist.execution.executor import Executor
from pcdist.passes.rows import PassLayout
from pcdist.storage.faults import explaining
from pcdist.support.arrays import Floats, Index

_NARROW = (np.uint8, np.float32)  # The types that are tried before float64.


@dataclass(frozen=True)
class Space:
    """How many bytes a shard may hold in memory, and the folder for the rest."""

    room: int
    folder: str | None

    @classmethod
    def of(cls, executor: Executor, layout: PassLayout) -> Self:
        """Share out the memory among the shards that a pass makes."""
        count, named = len(layout.grid[0]), executor.options.scratch
        room = executor.budget.for_shards // -(-count // executor.processes)
        return cls(room, None if named is None else str(named))


class Shard:
    """A run of rows, as blocks. Its scratch file has no name, and goes when the shard does."""

    def __init__(self, space: Space) -> None:
        self.space, self.blocks, self.size = space, list[Block](), 0
        self._arrays: dict[Hashable, Any] = {}  # An array, or its offset, type and shape on disk.
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def add(self, values: np.ndarray, **named: np.ndarray) -> None:
        """Add a block. `values` has a line for each column, kept in its narrowest exact type."""
        block = Block(self, len(self.blocks), values.shape[1], np.full(len(values), len(_NARROW)))
        for kind, dtype in enumerate((*_NARROW, np.float64)):
            left = np.flatnonzero(block.kinds == len(_NARROW))
            with np.errstate(all="ignore"):
                first = values[left, :64]  # These spare most columns the whole comparison.
                left = left[((first.astype(dtype) == first) | (first != first)).all(axis=1)]
                lines = values[left]
                narrow = lines.astype(dtype, order="C", copy=False)
            exact = ((narrow == lines) | (narrow != narrow)).all(axis=1)
            block.kinds[left[exact]] = kind
            self.put((block.number, kind), narrow if exact.all() else narrow[exact])
        for name, array in named.items():
            self.put((block.number, name), array)
        self.blocks.append(block)

    def put(self, key: Hashable, array: np.ndarray) -> None:
        self.size += array.nbytes
        if self.size <= self.space.room:
            self._arrays[key] = array
            return
        named = self.space.folder
        folder = named if named and Path(named).is_dir() else None
        with (
            explaining(
                f"Cannot write rows to {folder or tempfile.gettempdir()}",
                "Name another folder with --scratch, or raise --memory-limit.",
            ),
            self._lock,
        ):
            self._file = self._file or tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            offset = self._file.seek(0, 2)
            self._file.write(np.ascontiguousarray(array).data)
        self._arrays[key] = offset, array.dtype, array.shape

    def get(self, key: Hashable, lines: slice = slice(None)) -> np.ndarray | None:
        """Return some of the lines of an array that was put here, or None if there is none."""
        if not isinstance(kept := self._arrays.get(key), tuple):
            return None if kept is None else kept[lines]
        offset, dtype, shape = kept
        first, end, _ = lines.indices(shape[0])
        array = np.empty((end - first, *shape[1:]), dtype)
        assert self._file is not None
        with self._lock:
            self._file.seek(offset + first * array.strides[0])
            self._file.readinto(array.reshape(-1).data)  # type: ignore[attr-defined]
        return array

    def __sizeof__(self) -> int:
        """Tell Dask what a move would cost, so that tasks come to the shard."""
        return self.size

    def __getstate__(self) -> tuple[Any, ...]:
        return self.space, self.blocks, {key: self.get(key) for key in list(self._arrays)}

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        Shard.__init__(self, state[0])
        self.blocks = state[1]
        for key, array in state[2].items():
            self.put(key, array)


@dataclass(frozen=True, eq=False)
class Block:
    """Some adjacent rows of a shard."""

    shard: Shard
    number: int
    height: int
    kinds: Index  # For each column, the number of the type that it is kept in.

    def lines(self, places: Sequence[int] | Index) -> Floats:
        """Return the columns at some places, with a line for each."""
        out, kinds = np.empty((len(places), self.height)), self.kinds[places]
        for kind in set(kinds.tolist()):
            wanted = np.flatnonzero(kinds == kind)
            at = (np.cumsum(self.kinds == kind) - 1)[places][wanted]
            span = self.shard.get((self.number, kind), slice(at.min(), at.max() + 1))
            assert span is not None
            for line, place in zip(wanted.tolist(), (at - at.min()).tolist(), strict=True):
                out[line] = span[place]
        return out

    def named(self, name: Hashable, make: Callable[[], np.ndarray] | None = None) -> Any:
        """Return the array of that name. One that is absent is made and kept, or else is None."""
        array = self.shard.get((self.number, name))
        if array is None and make is not None:
            self.shard.put((self.number, name), array := make())
        return array
