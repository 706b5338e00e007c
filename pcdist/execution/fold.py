"""A pass over the data as a reduction, and its Dask graph."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Fold:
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

    @property
    def size(self) -> int:
        return sum(len(row) for row in self.grid)

    def graph(self, leaf: Callable[[Any, Any], Any], shared: Any) -> tuple[Any, list[Any]]:
        """The reduction as Dask tasks: its root and its leaves. Keys are unique to this call."""
        from dask.delayed import Delayed
        from dask.highlevelgraph import HighLevelGraph
        from dask.task_spec import List, Task, TaskRef

        run, inputs = uuid.uuid4().hex, []
        layer: dict[Any, Any] = {}

        def task(name: str, function: Callable[..., Any], *args: Any) -> Any:
            key = f"{name}-{run}", len(layer)
            layer[key] = Task(key, function, *args)
            return TaskRef(key)

        def tree(nodes: list[Any]) -> Any:
            if len(nodes) == 1:
                return nodes[0]
            half = len(nodes) // 2
            return task("merge", self.merge, tree(nodes[:half]), tree(nodes[half:]))

        def read(piece: Any) -> Any:
            if self.lazy_input is None:
                return task("read", leaf, shared, piece)
            inputs.append(self.lazy_input(piece))
            return task("read", leaf, TaskRef(inputs[-1].key), piece)

        rows = [[read(piece) for piece in row] for row in self.grid]
        root = task("finish", self.finish, List(*[tree(row) for row in rows]))
        graph = HighLevelGraph.from_collections(run, layer, dependencies=inputs)
        leaves = [Delayed(node.key, graph, layer=run) for row in rows for node in row]
        return Delayed(root.key, graph, layer=run), leaves
