"""Sends sources to workers that may not see their files. The client then reads for them."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pcdist.execution.executor import Executor
from pcdist.sources.base.calls import Calls
from pcdist.sources.base.source import Source, as_slice
from pcdist.storage.pickling import CachesLocally
from pcdist.support.arrays import Index

_LAYOUT = ("row_edges", "column_edges", "cell_bytes", "decode_bytes", "sparse", "packed")


class _Server:
    """Reads on the client. A run of columns travels as a slice."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources = sources

    def read(self, number: int, method: str, rows: slice, columns: slice | Index) -> Any:
        return getattr(self._sources[number], method)(rows, np.r_[columns])


class _Streamed(Source):
    """Stands on a worker for a source of the client, and asks for one rectangle at a time."""

    def __init__(self, source: Source, number: int, call: Callable[..., Any]) -> None:
        self._number, self._call = number, call
        for name in _LAYOUT:
            setattr(self, name, getattr(source, name))

    def read(self, rows: slice, columns: Index) -> Any:
        return self._call("read", self._number, "read", rows, as_slice(columns))

    def read_calls(self, rows: slice, columns: Index) -> Calls:
        return self._call("read", self._number, "read_calls", rows, as_slice(columns))


class Shipped(CachesLocally):
    """Sources on their way to workers. In a task, `here` gives those to read from."""

    def __init__(self, sources: Sequence[Source], sight: Any, call: Callable[..., Any]) -> None:
        self._sight = sight
        # Unpickling a source may open its files, so that waits until they are known to be there.
        self._own = pickle.dumps([each if each.paths else None for each in sources])
        self._others = [_Streamed(s, i, call) if s.paths else s for i, s in enumerate(sources)]

    @cached_property
    def here(self) -> list[Source]:
        if not self._sight.is_shared():
            return self._others
        return [a or b for a, b in zip(pickle.loads(self._own), self._others, strict=True)]


class _AtHand(NamedTuple):
    here: Sequence[Source]


Sent = Shipped | _AtHand


@contextmanager
def shipping(sources: Sequence[Source], executor: Executor, travel: bool = True) -> Iterator[Sent]:
    """Make sources readable in any task of the executor, for as long as the block lasts."""
    paths = tuple(dict.fromkeys(path for source in sources for path in source.paths if travel))
    with executor.offering(_Server(sources), paths) as offer:
        yield _AtHand(sources) if offer is None else Shipped(sources, *offer)
