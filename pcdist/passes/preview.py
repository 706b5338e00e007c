"""What a run would read, hold and write, from the same layouts that its passes use."""

from dataclasses import dataclass

import numpy as np

from pcdist.moments.block import Keep
from pcdist.passes import plan, tiles
from pcdist.passes.rows import Rows
from pcdist.passes.runner import Runner
from pcdist.sources.base import limits
from pcdist.storage.ahead import requests_for
from pcdist.support.arrays import Index


@dataclass(frozen=True)
class PassPreview:
    name: str
    certain: bool  # False if its size, or whether it runs at all, depends on the values.
    columns: int
    tasks: int
    task_bytes: int
    value_bytes: int  # Of the values that it reads, once they are decoded.
    fetched_bytes: int  # Of remote files. Chunks that stay in memory are counted again.
    requests: int


@dataclass(frozen=True)
class Preview:
    plan: str  # Tall, wide or tiled.
    passes: list[PassPreview]
    held_bytes: int  # Of the moments that stay in memory.
    scratch_bytes: int


def preview(runner: Runner, rows: Rows, alpha: float) -> Preview:
    """Lay out the passes that lead to the search. No row is read."""
    data, budget = runner.data, runner.executor.budget
    (n, p), every = rows.x.shape, np.arange(rows.x.shape[1])
    tall = p <= limits.TALL and plan.can_track(rows, p, budget)
    keep = plan.keep_for(rows, p, budget) if tall else Keep.NOTHING
    passes, scratch, held = [], 0, 64 * p * len(rows.views)
    if data.within:
        passes.append(_pass(runner, rows, "Finding the gaps", every, Keep.NOTHING))
    if data.within or data.transform:
        name = "Ranking" if data.transform else "Centring in each level"
        passes.append(_pass(runner, rows, name, every, Keep.NOTHING, certain=False))
        scratch += 8 * n * (p + rows.side.shape[1])
    passes.append(_pass(runner, rows, "Reading", every, keep, certain=not scratch))
    if tall:
        return Preview("tall", passes, held + plan.product_bytes(rows, p), scratch)
    # So many columns pass order 0 by chance, and they can lie anywhere.
    survivors = np.unique(np.linspace(0, p - 1, max(round(alpha * p), 1)).astype(np.int64))
    if plan.can_track(rows, count := len(survivors), budget):
        keep = plan.keep_for(rows, count, budget)
        passes.append(_pass(runner, rows, "Reading the survivors", survivors, keep, certain=False))
        return Preview("wide", passes, held + plan.product_bytes(rows, count), scratch)
    side = tiles.size_for(runner.executor.task_bytes)
    strips = -(-count // side)
    once = _pass(runner, rows, "", survivors, Keep.NOTHING)
    read = (strips * size for size in (once.value_bytes, once.fetched_bytes, once.requests))
    sizes = strips * (strips + 1) // 2, runner.executor.task_bytes, *read
    passes.append(PassPreview("Correlating the survivors", False, count, *sizes))
    return Preview("tiled", passes, held, scratch + 4 * count * (count + side))


def _pass(
    runner: Runner, rows: Rows, name: str, columns: Index, keep: Keep, certain: bool = True
) -> PassPreview:
    layout, executor = plan.fitted(runner, rows, columns, keep), runner.executor
    pieces = [piece for strip in layout.grid for piece in strip]
    window, sizes, shared = executor.window(layout.task_bytes), [], set()
    for piece in pieces if rows.x.is_remote() or rows.side.is_remote() else ():
        for extent in (each.extent for each in requests_for(rows.forecast(piece), window)):
            if extent.again:  # It is fetched once for all the tasks of a process.
                shared.add(extent)
            else:
                sizes.append(extent.size)
    sizes += [extent.size for extent in shared]
    values = int(rows.x.shape[0] * len(columns) * min(rows.x.cell_bytes, 8))
    about = name, certain, len(columns), len(pieces), layout.task_bytes
    return PassPreview(*about, values, sum(sizes), len(sizes))
