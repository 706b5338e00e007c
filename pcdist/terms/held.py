"""`Held`: the rows of a few columns, kept in memory or in scratch files for many quick fits."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from pcdist.errors import PcdistError
from pcdist.passes.response import ResponseRows
from pcdist.sources.base.source import coarsen, edges, spans
from pcdist.support.arrays import Floats, Index
from pcdist.terms.design import Coded, Design
from pcdist.terms.families import Family
from pcdist.terms.profile import in_sample
from pcdist.terms.reading import tile_rows

_T = TypeVar("_T")
Sample = tuple[Floats, Floats, Floats]  # Some rows' columns, prepared response and weights.
_SAMPLE = 50_000  # Rows.
_SHARES = 4  # The rows are summed in so many shares, however many threads there are.
_MOST_ROWS = 2**14  # Of a block. Its vectors then stay in cache.


class _Line:
    """One number for each row."""

    def __init__(self, length: int, path: Path | None) -> None:
        self.path, self.values = path, np.empty(0 if path else length)
        if path:
            path.touch()

    def write(self, start: int, values: np.ndarray) -> None:
        if self.path is None:
            self.values[start : start + len(values)] = values
            return
        try:
            with self.path.open("r+b") as file:
                file.seek(8 * start)
                file.write(np.ascontiguousarray(values, np.float64).data)
        except OSError as error:
            raise PcdistError(
                f"Cannot write {self.path}: {error.strerror}. Name another folder with --scratch."
            ) from error

    def read(self, rows: slice) -> Floats:
        if self.path is None:
            return self.values[rows]
        return np.fromfile(self.path, count=rows.stop - rows.start, offset=8 * rows.start)


@dataclass(frozen=True, eq=False)
class Block:
    """A run of the held rows."""

    held: "Held"
    rows: slice

    def values(self, keys: Sequence[object]) -> Floats:
        if len(keys) == 1:
            return self.held.lines[keys[0]].read(self.rows)[:, None]
        out = np.empty((len(keys), self.rows.stop - self.rows.start))
        for line, key in zip(out, keys, strict=True):
            line[:] = self.held.lines[key].read(self.rows)
        return out.T

    def code(self, design: Design) -> Coded:
        key, known = (self.rows.start, self.rows.stop), self.held.coded(design)
        if known is None or key not in known:
            coded = design.code(self.values(design.columns.tolist()))
            return coded if known is None else known.setdefault(key, coded)
        return known[key]

    @property
    def response(self) -> Floats:
        return self.values(self.held.response)

    @property
    def weights(self) -> Floats:
        weighted = "weights" in self.held.lines
        return (
            self.values(["weights"])[:, 0]
            if weighted
            else np.ones(self.rows.stop - self.rows.start)
        )

    @property
    def groups(self) -> Index:
        return self.values(["groups"])[:, 0].astype(np.int64)


class Held:
    """Holds the rows that count: their response, covariates, and the candidates fetched so far."""

    def __init__(self, found: ResponseRows, family: Family) -> None:
        self.found, self.count = found, found.sums.n
        self.executor, self.lines = found.runner.executor, dict[object, _Line]()
        self._room = self.executor.budget.for_rows
        self._folder: Path | None = None
        self._coded: tuple[Design, dict[tuple[int, int], Coded]] | None = None
        rows, data, p = found.rows, found.runner.data, found.sums.p
        (view,), fixed = rows.views, len(data.covariates) - bool(data.companion)
        self._used, start = np.empty(rows.x.shape[0], bool), 0
        for some in spans(coarsen(rows.side.row_edges, 2**16)):
            side = rows.side_of(some)
            used = self._used[some] = view.counts(side, some.start)[1]
            own = side[used][:, view.side]
            response = family.prepared(own[:, [0, -1] if data.companion else [0]])
            self.response = [("response", k) for k in range(response.shape[1])]
            values: dict[object, np.ndarray] = dict(zip(self.response, response.T, strict=True))
            values |= {p + k: own[:, 1 + k] for k in range(fixed)}
            if (weights := rows.weights(side[used])) is not None:
                values["weights"] = weights * (self.count / found.sums.mass)
            if data.groups is not None:
                values["groups"] = data.groups.of(some.start + np.flatnonzero(used))
            if start + len(own) > self.count:
                raise found.runner.changed()
            for key, line in values.items():
                self._line(key).write(start, line)
            start += len(own)
        if start != self.count:
            raise found.runner.changed()

    def _line(self, key: object) -> _Line:
        if key not in self.lines:
            self._room -= 8 * self.count
            if self._room < 0 and self._folder is None:
                self._folder = self.executor.scratch()
            path = self._folder / str(len(self.lines)) if self._folder else None
            self.lines[key] = _Line(self.count, path)
        return self.lines[key]

    def fetch(self, columns: Index) -> None:
        """Read the candidates that are not held yet, in one pass."""
        runner, x = self.found.runner, self.found.rows.x
        new = np.array([j for j in columns.tolist() if j not in self.lines], np.int64)
        if not len(new):
            return
        lines, progress = [self._line(j) for j in new.tolist()], self.executor.progress
        reads = spans(coarsen(x.row_edges, 2**20 // len(new)))
        starts = np.cumsum([0, *(self._used[some].sum() for some in reads)]).tolist()
        # Tall chunks are read a few columns at a time.
        tallest = max(some.stop - some.start for some in reads)
        strips = spans(edges(len(new), max(2**21 // tallest, 1)))

        def read(task: tuple[slice, slice]) -> None:
            runs, strip = task
            each = runner.read_each(x, reads[runs], new[strip])
            for some, start, values in zip(reads[runs], starts[runs], each, strict=True):
                self.executor.check_time()
                used = self._used[some]
                values = np.asfortranarray(values if used.all() else values[used])
                for line, column in zip(lines[strip], values.T, strict=True):
                    line.write(start, column)
                progress.advance()

        shares = spans(edges(len(reads), -(-len(reads) // _SHARES)))
        with progress.stage("Reading the promising columns", len(reads) * len(strips)):
            self.executor.each_here(read, [(runs, strip) for runs in shares for strip in strips])
        runner.require_unchanged()

    def coded(self, design: Design) -> dict[tuple[int, int], Coded] | None:
        """Return the blocks that are coded in a design, if they are small enough to keep."""
        if (
            8 * self.count * (design.lines + 2 * len(design.pieced))
            > self.executor.budget.for_rows // 2
        ):
            return None
        last = self._coded
        if last is None or not last[0].is_like(design):
            last = self._coded = design, {}
        return last[1]

    def blocks(self, width: int, run: int = 0, runs: int = 1) -> Iterator[Block]:
        """Yield blocks that suit so many columns: all, or one of every `runs`."""
        cuts = edges(self.count, min(tile_rows(width), _MOST_ROWS))
        for some in spans(cuts)[run::runs]:
            self.executor.check_time()
            yield Block(self, some)

    def sample(self, columns: Index) -> Sample:
        """Return a bounded sample of the rows, with some of the held columns."""
        parts = []
        for block in self.blocks(len(columns)):
            at = in_sample(np.arange(block.rows.start, block.rows.stop), _SAMPLE / self.count)
            parts.append(
                (block.values(columns.tolist())[at], block.response[at], block.weights[at])
            )
        values, response, weights = map(np.concatenate, zip(*parts, strict=True))
        return values, response, weights

    def shares(self, function: Callable[[Iterator[Block]], _T], width: int, size: int) -> list[_T]:
        """Apply a function, whose result takes `size` bytes, to a few shares of the rows."""
        fitting = self.executor.budget.working // max(4 * size, 1)
        count = max(min(_SHARES, self.count * (width + 8) // 2**18, fitting), 1)
        runs = [self.blocks(width, run, count) for run in range(count)]
        return [function(runs[0])] if count == 1 else self.executor.each_here(function, runs)
