"""What a run would read, hold and write, from the same layouts that its passes use."""

from typing import Any

import numpy as np

from pcdist.moments.block import Keep
from pcdist.passes import plan, tiles
from pcdist.passes.rows import Rows
from pcdist.passes.runner import Runner
from pcdist.sources.base import limits
from pcdist.storage.ahead import requests_for
from pcdist.support.arrays import Index


def preview(runner: Runner, rows: Rows, alpha: float) -> dict[str, Any]:
    """Lay out the passes that lead to the search, in the form that `--dry-run --json` prints.

    `held_bytes` is the size of the moments that stay in memory. No row is read.
    """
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
    # So many columns pass order 0 by chance, and they can lie anywhere.
    survivors = np.unique(np.linspace(0, p - 1, max(round(alpha * p), 1)).astype(np.int64))
    count = len(survivors)
    if tall:
        kind, held = "tall", held + plan.product_bytes(rows, p)
    elif plan.can_track(rows, count, budget):
        kind, held = "wide", held + plan.product_bytes(rows, count)
        keep = plan.keep_for(rows, count, budget)
        passes.append(_pass(runner, rows, "Reading the survivors", survivors, keep, certain=False))
    else:
        side = tiles.size_for(runner.executor.task_bytes)
        kind, scratch = "tiled", scratch + 4 * count * (count + side)
        passes.append(_tiled_pass(runner, rows, survivors, strips=-(-count // side)))
    return {"plan": kind, "passes": passes, "held_bytes": held, "scratch_bytes": scratch}


def _tiled_pass(runner: Runner, rows: Rows, columns: Index, strips: int) -> dict[str, Any]:
    """Describe the pass that writes tiles. It reads the columns once for each of their strips."""
    once = _pass(runner, rows, "Correlating the survivors", columns, Keep.NOTHING, certain=False)
    return {
        **once,
        **{size: strips * once[size] for size in ("value_bytes", "fetched_bytes", "requests")},
        "tasks": strips * (strips + 1) // 2,
        "task_bytes": runner.executor.task_bytes,
    }


def _pass(
    runner: Runner, rows: Rows, name: str, columns: Index, keep: Keep, certain: bool = True
) -> dict[str, Any]:
    """Describe a pass. It is not `certain` if its size, or its need, depends on the values."""
    layout, executor = plan.fitted(runner, rows, columns, keep), runner.executor
    pieces = [piece for strip in layout.grid for piece in strip]
    window = executor.window(layout.task_bytes)
    remote = pieces if rows.x.is_remote() or rows.side.is_remote() else []
    extents = [r.extent for piece in remote for r in requests_for(rows.forecast(piece), window)]
    # An extent that is wanted `again` is fetched once for all the tasks of a process.
    fetched = [*(e for e in extents if not e.again), *{e for e in extents if e.again}]
    return {
        "name": name,
        "certain": certain,
        "columns": len(columns),
        "tasks": len(pieces),
        "task_bytes": layout.task_bytes,
        "value_bytes": int(rows.x.shape[0] * len(columns) * min(rows.x.cell_bytes, 8)),  # Decoded.
        "fetched_bytes": sum(e.size for e in fetched),  # Chunks that stay in memory count again.
        "requests": len(fetched),
    }
