"""How a pass is cut into tasks, reads and blocks.

The cuts follow from the data's shape and chunks. The number of workers plays no part, and the
memory limit plays one only where it binds, so a result is the same to the last bit anywhere.
"""

from dataclasses import dataclass, field

import numpy as np

from pcdist.execution.budget import MIB
from pcdist.moments.block import Keep
from pcdist.sources.base import Source, as_slice, edges, spans
from pcdist.support.arrays import Index

READ_BYTES = 4 * MIB
_BLOCK_CELLS = 2**20
_TASK_CELLS = 2**21, 2**27  # The least and the most; between them, about 32 tasks.
_TASK_ROWS = 2**21  # A task holds the side of all its rows.
_CALL_ROWS = 2**19
_VECTORS = 24  # Arrays of one number per column that a task has alive at once.


@dataclass(frozen=True)
class Piece:
    """The work of one task: it reads between each pair of `cuts`, and sums a block at a time."""

    cuts: tuple[int, ...]
    chosen: slice | Index
    block_rows: int
    first: bool = field(default=True, kw_only=True)  # Whether it is of the pass's first strip.

    @property
    def rows(self) -> slice:
        return slice(self.cuts[0], self.cuts[-1])

    @property
    def columns(self) -> Index:
        if isinstance(self.chosen, slice):
            return np.arange(self.chosen.start, self.chosen.stop)
        return self.chosen


@dataclass(frozen=True)
class PassLayout:
    """One list of pieces for each strip of columns."""

    grid: list[list[Piece]]
    task_bytes: int
    repeats: int  # How often each chunk is decoded, where whole chunks do not fit.


def coarsen(edges: Index, step: int) -> Index:
    """Some of the edges, about `step` apart where they are closer than that."""
    # A whole number of typical chunks, so that chunks near `step` in size are each read alone.
    typical = int(edges[1] - edges[0]) if len(edges) > 1 else 1
    step = max(step // typical * typical or step, 1)
    _, first = np.unique(edges // step, return_index=True)
    return np.union1d(edges[first], edges[-1:])


def lay_out(
    source: Source,
    columns: Index,
    keep: Keep,
    room: int,
    groups: int = 1,
    most_tasks: int = 2**14,
    side: int = 1,
) -> PassLayout:
    """Cut a pass over `columns` so that a task, which keeps `groups` sums, fits `room` if it can.

    Products need all columns in one strip. Otherwise strips follow the chunks.
    """
    n, row_edges = source.shape[0], source.row_edges
    if keep is Keep.NOTHING and source.packed:
        return _lay_out_calls(n, columns, room, groups, side)
    if keep is Keep.NOTHING and side > 4:  # A merge costs as much as so many rows' products.
        row_edges = coarsen(row_edges, min(16 * side, 2048))
    chunk_rows = int(np.diff(row_edges).max())
    cell = source.cell_bytes + 8 * (source.sparse and keep is not Keep.NOTHING)
    cuts = np.unique(np.searchsorted(columns, source.column_edges))
    if keep is Keep.PRODUCTS:
        cuts = cuts[[0, -1]]
    else:
        # Scattered columns cost their whole chunks, so the strips are cut by what is decoded.
        strip_edges = coarsen(
            source.column_edges, max(int(READ_BYTES / (chunk_rows * cell)), 2 * side)
        )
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
    repeats = -(-chunk_rows // fitting)
    if tallest > fitting:
        reads = np.unique(
            [at for s in spans(reads) for at in range(s.start, s.stop, fitting)] + [n]
        )
        tallest = fitting

    decoded = source.shape[1] / (len(cuts) - 1)
    task_cells = np.clip(n * source.shape[1] // 32, *_TASK_CELLS)
    task_rows = min(int(task_cells / decoded), _TASK_ROWS)
    if keep is Keep.PRODUCTS:
        task_rows = max(task_rows, 4 * width)
    task_rows = max(task_rows, -(-n // most_tasks))
    starts = np.searchsorted(reads, coarsen(reads, task_rows))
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
    return PassLayout(grid, fixed + int(2 * tallest * width * cell), repeats)


def _lay_out_calls(n: int, columns: Index, room: int, groups: int, side: int) -> PassLayout:
    """A task reads whole variants at once, and so many that preparing the side costs little."""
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
