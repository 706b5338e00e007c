"""Sums up some columns of a source in tasks, as a table is opened."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from pcdist.execution.executor import Executor, check_running
from pcdist.execution.reduction import MergeTree, Reduction
from pcdist.sources.base.source import Source, Window, coarsen, read_in_turn, spans
from pcdist.sources.wrappers.shipped import Sent, shipping
from pcdist.support.arrays import Index

Summarise = Callable[[Any, slice, Index], Any]
_READ_ROWS, _TASKS = 2**14, 32


class _Summaries(Window):
    """Its reads give a summary in place of the values. It can be sent wherever a source can."""

    def __init__(self, inner: Source, summarise: Summarise) -> None:
        super().__init__(inner)
        self.summarise = summarise

    def read(self, rows: slice, columns: Index) -> Any:
        return self.summarise(self.inner, rows, columns)


def scan(
    label: str,
    source: Source,
    columns: Index,
    summarise: Summarise,
    merge: Callable[[Any, Any], Any],
    executor: Executor,
) -> Any:
    """Merge `summarise(source, rows, columns)` over all runs of rows, in their order."""
    reads = spans(coarsen(source.row_edges, _READ_ROWS))
    step = -(-len(reads) // _TASKS)
    grid = [[reads[at : at + step] for at in range(0, len(reads), step)]]
    travels, summaries = source.portable and len(reads) > 1, _Summaries(source, summarise)

    with shipping([summaries], executor, travels) as sent:
        leaf = partial(_leaf, columns, merge)
        task_bytes = source.decode_bytes + 64 * int(np.diff(source.row_edges).max())
        reduction = Reduction(label, leaf, sent, grid, merge, itemgetter(0), task_bytes)
        if source.is_remote():
            reduction = replace(
                reduction, reads=lambda task: (source.extents(r, columns) for r in task)
            )
        return executor.reduce(reduction, travels)


def _leaf(columns: Index, merge: Callable[[Any, Any], Any], sent: Sent, reads: list[slice]) -> Any:
    tree = MergeTree(len(reads), merge)
    for position, (_, summary) in enumerate(read_in_turn(sent.here[0], reads, columns)):
        check_running()
        tree.add(position, summary)
    return tree.result
