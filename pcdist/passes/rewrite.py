"""Normal scores and deviations from each level's mean, which need a whole column at a time.

They are written to the scratch folder, and the passes read them from there. Data whose chunks are
too wide to be read by whole columns is first copied there column by column.
"""

import operator
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.budget import format_size
from pcdist.execution.executor import check_running
from pcdist.execution.reduction import Reduction
from pcdist.moments.block import Keep
from pcdist.passes.plan import lay_out
from pcdist.passes.rows import Piece, Rows
from pcdist.passes.runner import Runner
from pcdist.sources.arrays.raw import BUFFER, RawMatrix
from pcdist.sources.base.source import (
    Source,
    as_slice,
    by_chunk,
    coarsen,
    dense,
    edges,
    read_in_turn,
    spans,
)
from pcdist.storage.ahead import Extent, reading_ahead
from pcdist.storage.faults import StoreError
from pcdist.storage.location import Location, Pinned
from pcdist.storage.store import Entry
from pcdist.support.arrays import Floats, Index, Mask
from pcdist.support.jit import kernel

_STRIP_CELLS = 2**22
_CELLS = 2**18  # Worked on at a time.
_BYTES_PER_ROW = 20  # Of the one column that is being sorted, beside the strip.


@dataclass(frozen=True)
class _Rectangle:
    row: int
    column: int
    file: Pinned
    matrix: RawMatrix  # Its lines are columns.


class Spilled(Source):
    """A grid of rectangles in scratch files."""

    decode_bytes = BUFFER

    def __init__(self, rectangles: list[_Rectangle], shape: tuple[int, int]) -> None:
        self._at = {(each.row, each.column): each for each in rectangles}
        (n, p), self._first = shape, rectangles[0].file.location
        self._cuts = np.unique([n, *(each.row for each in rectangles)])
        self.row_edges = edges(n, 2**20 // min(p, 2048))
        self.column_edges = np.unique([p, *(each.column for each in rectangles)])

    def _parts(self, rows: slice, columns: Index) -> Iterator[tuple[_Rectangle, Any, Any]]:
        """Yield each rectangle of a read, its lines and cells, and their place in the result."""
        wanted = np.arange(rows.start, rows.stop)
        for i, down in by_chunk(wanted, self._cuts):
            for j, over in by_chunk(columns, self.column_edges):
                each = self._at[self._cuts[i], self.column_edges[j]]
                yield each, (columns[over] - each.column, wanted[down] - each.row), (over, down)

    def read(self, rows: slice, columns: Index) -> Floats:
        out = np.empty((len(columns), rows.stop - rows.start))
        with reading_ahead(self.extents(rows, columns)):
            for each, wanted, into in self._parts(rows, columns):
                with each.file.location.reading(), each.file.open() as file:
                    out[into] = each.matrix.read(file, *wanted)
        return out.T

    def is_remote(self) -> bool:
        return not self._first.paths

    def extents(self, rows: slice, columns: Index) -> Iterator[Extent]:
        for each, wanted, _ in self._parts(rows, columns) if self.is_remote() else ():
            yield from each.file.extents(each.matrix.ranges(*wanted))

    def fingerprint(self) -> str:
        return self._first.address


@dataclass(frozen=True, eq=False)
class ColumnChanges:
    """What becomes of the columns of a source. Missing and infinite values stay as they are."""

    ranked: Mask
    centred: Mask
    levels: np.ndarray | None = None  # Each row's; -1 for a row that is not in use.
    weights: Floats | None = None
    fill: bool = False  # Whether a missing value takes the column's mean before it is centred.
    spares_two: bool = False  # Whether a column of two values is left unranked.


@dataclass(frozen=True)
class Rewriting:
    """Which rewriting a run asks for."""

    ranked: bool
    centred: bool
    responses: bool = True  # Whether the responses are ranked too.
    numbers_only: bool = False  # Whether labels, dates and columns of two values keep their values.


@dataclass(frozen=True)
class _Task(Piece):
    file: Location


def rewritten_rows(runner: Runner, rows: Rows, wanted: Rewriting) -> tuple[Rows, np.ndarray | None]:
    """Return rows that read normal scores, or deviations from the means of the fixed effects.

    With fixed effects, also return whether each part has rows of each of them.
    """
    data, p, present = runner.data, rows.x.shape[1], None
    ranked, centred = wanted.ranked, wanted.centred
    coded = (
        {*data.dates, *(n for n, labels in data.codings.items() if labels)}
        if wanted.numbers_only
        else ()
    )
    numbers = np.array([name not in coded for name in data.names]) if coded else np.ones(p, bool)
    changes = ColumnChanges(ranked & numbers, np.full(p, centred), spares_two=wanted.numbers_only)
    if centred:
        levels, weights, present = _levels_in_use(runner, rows)
        changes = replace(changes, levels=levels, weights=weights, fill=rows.missing == "mean")
    side = np.arange(data.side.shape[1])
    of_side = replace(
        changes,
        ranked=(ranked and wanted.responses) & (side < len(data.responses)),
        centred=centred & (side < len(data.responses) + len(data.covariates)),
    )
    x = _rewritten(runner, rows, data.x, changes)
    return replace(rows, x=x, side=_rewritten(runner, rows, data.side, of_side)), present


def _levels_in_use(runner: Runner, rows: Rows) -> tuple[np.ndarray, Floats | None, Mask]:
    """Return each row's level (-1 if it does not count), its weight, and each part's levels."""
    within, parts = runner.data.within, rows.parts
    assert within is not None and within.codes is not None
    if len(rows.views) > 1:
        raise PcdistError(
            "With --within, the responses must be missing in the same rows, and these are "
            "not. Select for one at a time."
        )
    levels, weights = within.codes.copy(), np.ones(rows.x.shape[0] if rows.weighted else 0)
    present = np.zeros((parts.count, within.count), bool)
    for some in spans(coarsen(rows.side.row_edges, 2**16)):
        side = rows.side_of(some)
        used = rows.views[0].counts(side, some.start)[1]
        levels[some][~used] = -1
        at = some.start + np.flatnonzero(used)
        present[parts.of(at), levels[at]] = True
        if rows.weighted:
            weights[some] = side[:, -1]
    return levels, weights if rows.weighted else None, present


def _rewritten(runner: Runner, rows: Rows, source: Source, changes: ColumnChanges) -> Source:
    def run(label: str, leaf: Any, x: Source, tasks: list[_Task], size: int) -> list[_Rectangle]:
        shared, first = replace(rows, x=x), operator.itemgetter(0)
        return runner.run(Reduction(label, leaf, shared, [tasks], operator.add, first, size))

    executor = runner.executor
    (n, p), folder = source.shape, executor.shared_scratch()
    fixed = _BYTES_PER_ROW * n + 8 * 8 * _CELLS + source.decode_bytes
    if fixed + 8 * n > max(executor.largest_task, 2**26):
        what = f"Holding one whole column of {n:,} rows"
        raise executor.budget.refuse(what, fixed + 8 * n, executor.largest_task)
    width = max((executor.task_bytes - fixed) // (12 * n), 1)
    direct = np.diff(source.column_edges).max() <= 2 * width or not source.portable
    needed, free = n * p * (8 + source.cell_bytes * (not direct)), folder.free_bytes()
    if needed > free:
        where = Path(folder.address).parent
        raise PcdistError(
            f"--within and --transform need {format_size(needed)} in {where}, "
            f"which has {format_size(free)} free. Name another folder with --scratch."
        )
    copies: list[_Task] = []
    if direct:
        cuts = coarsen(source.column_edges, min(width, max(_STRIP_CELLS // n, 1)))
    else:
        layout = lay_out(source, np.arange(p), Keep.NOTHING, executor.task_bytes)
        pieces = [piece for strip in layout.grid for piece in strip]
        copies = [_Task(**vars(each), file=folder / f"copy-{i}") for i, each in enumerate(pieces)]
        source = Spilled(run("Copying by column", _copy, source, copies, layout.task_bytes), (n, p))
        cuts, width = source.column_edges, min(width, max(4 * _STRIP_CELLS // n, 1))
    cuts = np.unique([p, *(at for s in spans(cuts) for at in range(s.start, s.stop, width))])
    width = int(np.diff(cuts).max())
    reads = tuple(coarsen(source.row_edges, max(8 * _CELLS // width, 1)).tolist())
    tasks = [_Task(reads, strip, n, folder / f"strip-{strip.start}") for strip in spans(cuts)]
    label = "Ranking" if changes.ranked.any() else "Centring in each level"
    strips = run(label, partial(_change_strip, changes), source, tasks, fixed + 12 * n * width)
    with suppress(StoreError):  # They go with the scratch folder in any case.
        folder.store.delete([copy.file.address for copy in copies])
    return Spilled(strips, (n, p))


def _write(task: _Task, blocks: Any) -> list[_Rectangle]:
    """Write a task's file. `blocks` gives first rows, and values with a line for each column."""
    matrices = []
    with task.file.writing(durable=False) as file:
        for row, lines in blocks:
            matrices.append((row, RawMatrix(file.tell(), lines.dtype, lines.shape[1])))
            for some in spans(edges(len(lines), BUFFER // max(lines[0].nbytes, 1))):
                file.write(np.ascontiguousarray(lines[some]).data)
        written = Pinned(task.file, Entry(file.tell(), None))
    return [_Rectangle(row, int(task.columns[0]), written, matrix) for row, matrix in matrices]


def _copy(rows: Rows, task: _Task) -> list[_Rectangle]:
    step = max(16 * _CELLS // len(task.columns), 1)

    def blocks() -> Any:
        for read, values in read_in_turn(rows.x, spans(task.cuts), task.columns):
            check_running()
            for at in range(0, read.stop - read.start, step):
                yield read.start + at, dense(values[at : at + step]).T

    return _write(task, blocks())


def _change_strip(changes: ColumnChanges, rows: Rows, task: _Task) -> list[_Rectangle]:
    """Read some whole columns, rank and centre them, and write them to the task's file."""
    columns, n = task.columns, task.cuts[-1]
    lines = np.empty((len(columns), n))
    for read, values in read_in_turn(rows.x, spans(task.cuts), columns):
        lines[:, read] = dense(values).T
    for some in spans(edges(len(columns), max(_CELLS // n, 1))):
        for wanted, change in ((changes.ranked, _ranked), (changes.centred, _centred)):
            check_running()
            if len(at := np.flatnonzero(wanted[columns[some]])):
                lines[some][as_slice(at)] = change(lines[some][as_slice(at)], changes)
    return _write(task, [(0, lines)])


def _ranked(lines: Floats, changes: ColumnChanges) -> Floats:
    """Replace the finite values of each line by their normal scores, in place."""
    from scipy.special import ndtri

    many_valued = (line[None] for line in lines if len(np.unique(line[~np.isnan(line)])) > 2)
    for some in many_valued if changes.spares_two else [lines]:
        finite = np.isfinite(some)
        _shares(some, np.argsort(some, axis=1))
        ndtri(some, out=some, where=finite)
    return lines


def _centred(lines: Floats, changes: ColumnChanges) -> Floats:
    """Take each level's mean from each line, in place."""
    assert changes.levels is not None
    weights = np.ones(1) if changes.weights is None else changes.weights
    room = np.empty((3, int(changes.levels.max()) + 1))
    _centre(lines, changes.levels, weights, changes.fill, room)
    return lines


@kernel
def _shares(lines: Floats, order: Index) -> None:
    """Replace each finite value by (rank - 1/2) / count, with tied ranks averaged."""
    for j in range(len(lines)):
        line, places = lines[j], order[j]
        count = len(line)
        while count and np.isnan(line[places[count - 1]]):
            count -= 1
        start = 0
        while start < count:
            value, stop = line[places[start]], start + 1
            while stop < count and line[places[stop]] == value:
                stop += 1
            if np.isfinite(value):
                for i in range(start, stop):
                    line[places[i]] = (start + stop) / (2 * count)
            start = stop


@kernel
def _centre(lines: Floats, levels: Index, weights: Floats, fill: bool, room: Floats) -> None:
    """Take away each level's weighted mean.

    Means are measured from a value of the level, so what is constant in each becomes exactly 0.
    """
    first, total, mass = room[0], room[1], room[2]
    stride = 1 if len(weights) > 1 else 0
    for j in range(len(lines)):
        line, base, above, weight = lines[j], np.nan, 0.0, 0.0
        for i in range(len(line) if fill else 0):
            if levels[i] >= 0 and not np.isnan(line[i]):
                base = line[i] if weight == 0 else base
                above += weights[i * stride] * (line[i] - base)
                weight += weights[i * stride]
        for level in range(len(mass)):
            total[level] = mass[level] = 0.0
        for i in range(len(line)):
            level = levels[i]
            if level >= 0:
                if np.isnan(line[i]):
                    line[i] = base + above / weight if weight > 0 else 0.0
                if mass[level] == 0:
                    first[level] = line[i]
                total[level] += weights[i * stride] * (line[i] - first[level])
                mass[level] += weights[i * stride]
        for i in range(len(line)):
            level = levels[i]
            if level >= 0:
                line[i] = (line[i] - first[level]) - total[level] / mass[level]
