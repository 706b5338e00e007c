"""How a pass is cut into tasks, reads and blocks.

The cuts follow from the data's shape and chunks. The number of workers plays no part, and the
memory limit plays one only where it binds, so a result is the same to the last bit anywhere.
"""

from dataclasses import replace

import numpy as np

from pcdist.execution.budget import MIB, Budget
from pcdist.moments.block import Keep
from pcdist.passes.rows import PassLayout, Piece, Rows
from pcdist.passes.runner import Runner
from pcdist.sources.base.source import Source, as_slice, coarsen, edges, spans
from pcdist.support.arrays import Index

READ_BYTES = 4 * MIB
_BLOCK_CELLS = 2**20
_TASK_CELLS = 2**21, 2**27  # The least and the most.
# The tasks of a pass: if each has much to prepare or to merge, and if not. With few tasks, workers
# stand idle in the last round.
_FEW_TASKS, _MANY_TASKS = 32, 128
_TASK_ROWS = 2**21  # A task holds the side of all its rows.
_SHARDS, _SHARD_ROWS = 16, 2**15  # The usual number of shards, and the rows of one's blocks.
_CALL_ROWS = 2**19
_RECHUNK = "Or write smaller chunks with `pcdist convert`."
_VECTORS = 24  # Arrays of one number per column that a task has alive at once.


def product_bytes(rows: Rows, count: int) -> int:
    """Return the memory that the cross-products of so many columns take, as matrix or factor."""
    return 8 * count * min(count * rows.parts.count, rows.x.shape[0]) * len(rows.views)


def can_track(rows: Rows, count: int, budget: Budget) -> bool:
    """Say whether the cross-products of so many columns fit the memory limit."""
    return product_bytes(rows, count) <= budget.for_products


def keep_for(rows: Rows, count: int, budget: Budget) -> Keep:
    """Choose the form in which to keep the cross-products of so many columns."""
    n, p = rows.x.shape
    if not can_track(rows, count, budget):
        what = f"The covariance of {count:,} columns"
        fix = "" if count == p else "Or let fewer pass order 0 with a smaller alpha."
        raise budget.refuse(what, product_bytes(rows, count), budget.for_products, fix)
    if n <= count * rows.parts.count:
        return Keep.FACTOR
    # A factor can be read in strips: wide data often has too few rows to share among tasks.
    small = 8 * n * count * len(rows.views) <= min(budget.for_products, 2**28)
    return Keep.FACTOR if small and count < p and n < 16 * count else Keep.PRODUCTS


def fitted(runner: Runner, rows: Rows, columns: Index, keep: Keep) -> PassLayout:
    """Lay a pass out within the memory limit, or refuse data whose chunks do not fit."""
    executor, label = runner.executor, runner.data.label
    groups, side = len(rows.views) * rows.parts.count, max(len(view.side) for view in rows.views)
    levels = 14  # The merge tree holds one result for each of its levels.
    if keep is Keep.PRODUCTS:
        levels = min(levels, executor.budget.held // product_bytes(rows, len(columns)) - 1)
    side_rows = int(np.diff(rows.side.row_edges).max(initial=0))
    for room in (executor.task_bytes, executor.largest_task):
        layout = lay_out(rows.x, columns, keep, room, groups, 2**levels, side, side_rows)
        if layout.repeats == 1 and layout.task_bytes <= room:
            return layout
    # A limit too small for the interpreter itself still steers the plan, and stops no read.
    if layout.task_bytes > max(room, 24 * READ_BYTES):
        what = f"Reading the chunks of {label}"
        raise executor.budget.refuse(what, layout.task_bytes, room, _RECHUNK)
    if layout.repeats > 1:
        runner.warnings.append(
            f"The chunks of {label} are too tall for the memory limit, so each was decoded "
            f"{layout.repeats} times. Raise --memory-limit. {_RECHUNK}"
        )
    return layout


def for_shards(runner: Runner, rows: Rows, columns: Index) -> PassLayout:
    """Lay out a pass whose tasks each make a shard of these columns.

    Later passes have a task for each shard, so their number stays small: the client's work then
    does not grow with the rows.
    """
    most = max(_SHARDS, rows.x.shape[0] // _TASK_ROWS)
    layout = lay_out(rows.x, columns, Keep.PRODUCTS, runner.executor.task_bytes, most_tasks=most)
    pieces = [
        replace(each, block_rows=min(each.block_rows, _SHARD_ROWS)) for each in layout.grid[0]
    ]
    return replace(layout, grid=[pieces])


def lay_out(
    source: Source,
    columns: Index,
    keep: Keep,
    room: int,
    groups: int = 1,
    most_tasks: int = 2**14,
    side: int = 1,
    side_rows: int | None = None,
) -> PassLayout:
    """Cut a pass over `columns` so that a task, which keeps `groups` sums, fits `room` if it can.

    Products need all columns in one strip. Otherwise strips follow the chunks. `side_rows` is the
    height of the side's chunks, of which each task decodes at least one.
    """
    n, row_edges = source.shape[0], source.row_edges
    if keep is Keep.NOTHING and source.packed:
        return _lay_out_calls(n, columns, room, groups, side)
    if keep is Keep.NOTHING and side > 4:  # A merge costs as much as so many rows' products.
        row_edges = coarsen(row_edges, min(16 * side, 2048))
    chunk_rows = int(np.diff(row_edges).max())
    cell = source.cell_bytes + 8 * (source.sparse and keep is not Keep.NOTHING)
    # Scattered columns cost their whole chunks, so the strips are cut by what is decoded.
    step, chunks = max(int(READ_BYTES / (chunk_rows * cell)), 2 * side), source.column_edges
    strip_edges = chunks[[0, -1]] if keep is Keep.PRODUCTS else coarsen(chunks, step)
    cuts = np.unique(np.searchsorted(columns, strip_edges))
    width = int(np.diff(cuts).max())

    block_rows = max(_BLOCK_CELLS // width, 1)
    result = (_VECTORS + 4 * side) * 8 * width * groups
    if keep is Keep.PRODUCTS:  # A merge costs width² and must be small beside its block's syrk.
        result += 8 * width**2 * (2 * groups + 1)
        block_rows = max(block_rows, min(2 * width, room // (64 * width)))
    elif keep is Keep.NOTHING:
        block_rows = n if source.sparse else 4 * block_rows
    block_rows = min(block_rows, n)
    # Cleaning and centring each copy a block as float64.
    block_cell = 6 * cell if source.sparse and keep is Keep.NOTHING else 16

    read_rows = max(int(READ_BYTES / (width * cell)), 1)
    if keep is Keep.PRODUCTS:
        read_rows = max(read_rows, block_rows)
    reads = coarsen(row_edges, read_rows)
    tallest = int(np.diff(reads).max())
    block_rows = min(block_rows, tallest)
    fixed = result + source.decode_bytes + int(block_rows * width * block_cell)
    # One read is summed while the next arrives.
    fitting = max(int((room - fixed) / (2 * width * cell)), min(read_rows, tallest))
    # Where only one read fits, each is a task of its own, which is cheaper than decoding it twice.
    alone = fitting < tallest <= (room - fixed) / (width * cell) and len(reads) <= most_tasks + 1
    alone = alone and keep is not Keep.FACTOR
    fitting = tallest if alone else fitting
    repeats = -(-chunk_rows // fitting)
    if tallest > fitting:
        reads = np.unique(
            [at for s in spans(reads) for at in range(s.start, s.stop, fitting)] + [n]
        )
        tallest = fitting

    decoded = source.shape[1] / (len(cuts) - 1)
    long, short = (
        int(np.clip(n * source.shape[1] // count, *_TASK_CELLS) / decoded)
        for count in (_FEW_TASKS, _MANY_TASKS)
    )
    # A task is short only if the side's chunks and a merge stay small beside its own rows.
    least = long if side_rows is None else max(side_rows // 2, 32 * width * (keep is Keep.PRODUCTS))
    task_rows = min(long, max(short, least), _TASK_ROWS)
    if keep is Keep.PRODUCTS:
        task_rows = max(task_rows, 4 * width)
    task_rows = max(task_rows, -(-n // most_tasks))
    starts = np.searchsorted(reads, reads if alone else coarsen(reads, task_rows))
    row_cuts = [tuple(reads[s.start : s.stop + 1].tolist()) for s in spans(starts)]
    if keep is Keep.FACTOR:
        fixed += 2 * 8 * width * max(cut[-1] - cut[0] for cut in row_cuts)
    grid = [
        [
            Piece(cut, as_slice(columns[strip]), block_rows, first=not strip.start)
            for cut in row_cuts
        ]
        for strip in spans(cuts)
    ]
    return PassLayout(grid, fixed + int((2 - alone) * tallest * width * cell), repeats)


def _lay_out_calls(n: int, columns: Index, room: int, groups: int, side: int) -> PassLayout:
    """Cut a pass over genotypes. A task reads so many variants that its side costs little."""
    height = min(n, max(_CALL_ROWS // max(side // 8, 1), 2**12))
    fixed, each = 6 * 8 * height * (side + 8), height // 4 + 8 * (_VECTORS + 6 * side) * groups
    width = int(np.clip(min(8 * READ_BYTES, (room - fixed) // 2) // each, 8, 2**14))
    grid = [
        [
            Piece((rows.start, rows.stop), as_slice(columns[strip]), height, first=not strip.start)
            for rows in spans(edges(n, height))
        ]
        for strip in spans(edges(len(columns), width))
    ]
    return PassLayout(grid, fixed + 2 * width * each, 1)
