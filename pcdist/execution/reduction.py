"""A pass over the data as a reduction, its Dask graph, and its merge tree."""

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from pcdist.storage.ahead import Steps

_SMALL = 2**26  # Bytes of all results, which one task can then merge.


@dataclass(frozen=True)
class Reduction:
    """A reduction over a grid of pieces.

    `leaf(shared, piece)` runs for each piece, `merge` joins the results of each row of the grid
    in a balanced tree, and `finish` gets the list of the rows' results. The tree depends on the
    grid alone, so the result does not depend on which task ended first.
    """

    label: str
    leaf: Callable[[Any, Any], Any]
    shared: Any
    grid: Sequence[Sequence[Any]]
    merge: Callable[[Any, Any], Any]
    finish: Callable[[list[Any]], Any]
    task_bytes: int = 0
    # For data that is itself a Dask graph: a piece's own lazy input, in place of `shared`.
    lazy_input: Callable[[Any], Any] | None = None
    # For remote data: what a piece will read. Threads fetch that before its task starts.
    reads: Callable[[Any], Steps] | None = None
    # For rows that are held: gives a handle from `Executor.keep` for each place in a row of the
    # grid. A leaf then runs where that shard is, and gets `[shared, shard]` in place of `shared`.
    shards: Callable[[], Sequence[Any]] | None = None

    @property
    def size(self) -> int:
        return sum(len(row) for row in self.grid)

    def input_at(self, position: int) -> Any:
        """Return what the leaf at a place in a row of the grid gets beside its piece."""
        return self.shared if self.shards is None else [self.shared, self.shards()[position]]

    def graph(self, leaf: Callable[[Any, Any], Any], shared: Any) -> tuple[Any, list[Any]]:
        """Return the reduction as Dask tasks: its root and its leaves, under new keys."""
        from dask.delayed import Delayed
        from dask.highlevelgraph import HighLevelGraph
        from dask.task_spec import List, Task, TaskRef

        run, inputs = uuid.uuid4().hex, []
        layer: dict[Any, Any] = {}

        def task(name: str, function: Callable[..., Any], *args: Any) -> Any:
            key = f"{name}-{run}", len(layer)
            layer[key] = Task(key, function, *args)
            return TaskRef(key)

        def read(position: int, piece: Any) -> Any:
            if self.shards is not None:
                return task("sum", leaf, List(shared, self.shards()[position]), piece)
            if self.lazy_input is None:
                return task("read", leaf, shared, piece)
            inputs.append(self.lazy_input(piece))
            return task("read", leaf, TaskRef(inputs[-1].key), piece)

        rows = [[read(*each) for each in enumerate(row)] for row in self.grid]
        if self.shards and 0 < self.task_bytes * self.size < _SMALL:
            # Passes over shards are many and short, and each level of a tree waits for messages.
            finish = partial(_all_at_once, self.merge, self.finish)
            root = task("finish", finish, List(*(List(*row) for row in rows)))
        else:
            merge = partial(task, "merge", self.merge)
            root = task(
                "finish", self.finish, List(*(in_tree(merge, iter(r), len(r)) for r in rows))
            )
        graph = HighLevelGraph.from_collections(run, layer, dependencies=inputs)
        leaves = [Delayed(node.key, graph, layer=run) for row in rows for node in row]
        return Delayed(root.key, graph, layer=run), leaves


def _all_at_once(merge: Callable[[Any, Any], Any], finish: Callable[..., Any], rows: list) -> Any:
    return finish([in_tree(merge, iter(row), len(row)) for row in rows])


def in_tree(merge: Callable[[Any, Any], Any], values: Iterator[Any], count: int) -> Any:
    """Merge the next `count` values in a balanced tree, which holds one for each of its levels."""
    if not (half := count // 2):
        return next(values)
    return merge(in_tree(merge, values, half), in_tree(merge, values, count - half))


class MergeTree:
    """Merges the results of one row of the grid as they come, in the order of `in_tree`."""

    def __init__(self, count: int, merge: Callable[[Any, Any], Any]) -> None:
        self._count, self._merge, self._lock = count, merge, threading.Lock()
        self._waiting: dict[tuple[int, int], Any] = {}  # By node, the half that came first.
        self.result: Any = None

    def add(self, position: int, value: Any) -> None:
        """Take a piece's result, and merge upwards for as long as the other halves are there."""
        path, start, stop = [], 0, self._count
        while stop - start > 1:
            middle = start + (stop - start) // 2
            path.append(((start, stop), position < middle))
            start, stop = (start, middle) if position < middle else (middle, stop)
        for node, is_left in reversed(path):
            with self._lock:
                if node not in self._waiting:
                    self._waiting[node] = value
                    return
                other = self._waiting.pop(node)
            value = self._merge(value, other) if is_left else self._merge(other, value)
            del other
        self.result = value
