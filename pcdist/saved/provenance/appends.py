"""Finds the rows of a Zarr store that a writer has made room for, and not yet written.

An append resizes first. Until it ends, new chunks are absent, and the chunk that held the old last
row has the fill value after that row. Fill values can also be data: a response of 0, say. So a run
of them counts as unwritten only with further evidence, from the values or from the files' times.
"""

import math
import os
import random
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from time import sleep, time as now
from typing import Any

import numpy as np

from pcdist.sources.base.dataset import Dataset
from pcdist.storage.faults import reading
from pcdist.support.arrays import Index, Mask

_CELLS = 2**20  # The most that one look at the end of a chunk reads.
_SAMPLED = 4096  # Files of counted rows whose times are looked at, in each array.
_TIE_WAIT = 0.1  # Seconds.
_METADATA = {2: ".zarray", 3: "zarr.json"}
_ACROSS = 3  # Chunks that are looked at in one row of the grid: the oldest.
_BEFORE = 64  # Rows before a run that show whether such values occur.


@dataclass
class WrittenArray:
    """A Zarr array behind a data set, with the times of its files if it is local."""

    array: Any
    label: str
    axis: int  # The one that samples run along.
    folder: str | None
    counted: int  # The rows before this are in the statistics.

    @cached_property
    def unit(self) -> tuple[int, ...]:
        """The shape of what one file holds."""
        return tuple(self.array.shards or self.array.chunks)

    @property
    def grid(self) -> list[int]:
        """How many files lie along each axis."""
        return [-(-size // step) for size, step in zip(self.array.shape, self.unit, strict=True)]

    @cached_property
    def times(self) -> dict[tuple[int, ...], int]:
        """When each chunk's file was written, by its place in the grid; the metadata's under ().

        Of the chunks before row `counted` it has a sample, so that its cost is bounded.
        """
        if self.folder is None:
            return {}
        grid = self.grid
        across = [range(count) for axis, count in enumerate(grid) if axis != self.axis]
        old = min(self.level(self.counted), grid[self.axis])
        most = max(_SAMPLED // max(math.prod(map(len, across)), 1), 1)
        levels = [*random.Random().sample(range(old), min(old, most)), *range(old, grid[self.axis])]
        places = product(*across[: self.axis], levels, *across[self.axis :])
        times = {at: self.time_of(at) for at in (*places, ())}
        return {at: time for at, time in times.items() if time is not None}

    def time_of(self, at: tuple[int, ...]) -> int | None:
        metadata = self.array.metadata
        key = metadata.encode_chunk_key(at) if at else _METADATA[metadata.zarr_format]
        try:
            return os.stat(f"{self.folder}/{key}").st_mtime_ns if self.folder else None  # noqa: PTH116
        except OSError:  # An absent chunk.
            return None

    @property
    def height(self) -> int:
        return self.unit[self.axis]

    def level(self, row: int) -> int:
        """Return the place along the samples' axis of the files that hold a row."""
        return row // self.height

    def chunks(self) -> tuple[Index, Index, Index]:
        """Return the first row, the row after the last, and the time of each chunk in `times`."""
        pairs = [(at[self.axis], time) for at, time in self.times.items() if at]
        levels, times = np.array(pairs, np.int64).reshape(-1, 2).T
        return levels * self.height, (levels + 1) * self.height, times

    @property
    def width(self) -> int:
        """The values that one file has for one sample."""
        sizes = np.minimum(self.unit, self.array.shape)
        return int(np.prod(np.delete(sizes, self.axis)))

    def newest_at(self, row: int) -> int:
        level = self.level(row)
        return max((t for at, t in self.times.items() if at and at[self.axis] == level), default=0)

    def filled(self, start: int, stop: int, chunk: tuple[int, ...]) -> tuple[Mask, np.ndarray]:
        """Mark the rows with only fill values in a chunk's columns, and return the values."""
        from pcdist.sources.zarr.blosc import checking_blosc

        key = [slice(i * size, (i + 1) * size) for i, size in zip(chunk, self.unit, strict=True)]
        key[self.axis] = slice(start, stop)
        place = f"rows {start:,} to {stop - 1:,} of {self.label}"
        with reading(place, "Restore it or write it again."):
            values = np.moveaxis(
                np.asarray(checking_blosc(self.array)[tuple(key)]), self.axis, 0
            ).reshape(stop - start, -1)
        fill = self.array.fill_value or 0
        return (np.isnan(values) if fill != fill else values == fill).all(axis=1), values


def stored_arrays(data: Dataset, counted: int) -> list[WrittenArray]:
    """Return the dense Zarr arrays that a data set reads row for row."""
    arrays: dict[str, WrittenArray] = {}
    pending: list[Any] = [data.side, data.x]
    while pending:
        source = pending.pop()
        if hasattr(source, "sample_axis") and source.shape[0] >= data.x.shape[0]:
            about = source.label, source.sample_axis, source.folder
            arrays[source.label] = WrittenArray(source.array, *about, counted)
        pending += source.beneath()
    return list(arrays.values())


def written_until(
    data: Dataset, arrays: list[WrittenArray], start: int, stop: int, since: int | None
) -> int:
    """Return the first row from `start` that may not be written yet, or else `stop`.

    `since` is the time of the store's newest file when it had only the rows before `start`.
    """
    asked = stop
    for first, end in data.absent_rows:
        if first < stop and end > start:
            stop = max(first, start)
    suspects = [stop]
    for stored in arrays if start < stop else ():
        height, resized = stored.height, stored.times.get(())
        last = (stop - 1) // height
        # The append began in the last chunk from before the resize, or in the first new row's.
        older = [
            at[stored.axis] for at, time in stored.times.items() if at and time < (resized or 0)
        ]
        levels = {last, start // height, max(older, default=last)}
        for level in levels & set(range(start // height, last + 1)):
            rows = max(start, level * height), min(stop, (level + 1) * height)
            others = [other for other in arrays if other is not stored]
            suspects += _unwritten(stored, level, rows, others, level == last, since)
    stop = min(suspects)
    if start == stop:
        return stop
    # While a writer is at work, any fill values just before its place may be its next to write.
    ends = [
        (stored, chunk) for stored in arrays for chunk in _oldest(stored, stored.level(stop - 1))
    ]
    runs = {
        _run_start(stored, chunk, max(start, stored.level(stop - 1) * stored.height), stop)
        for stored, chunk in ends
    }
    first = min(runs, default=stop)
    return first if first < stop and (stop < asked or _being_written(ends)) else stop


def _being_written(chunks: list[tuple[WrittenArray, tuple[int, ...]]]) -> bool:
    """Say whether these chunks or their metadata have changed since `times` was taken."""
    # Where a chunk and a resize share one tick of the clock, only waiting tells which came first.
    tied = [s.times[at] for s, at in chunks if s.times.get(at, 0) == s.times.get(())]
    sleep(min(max(max(tied, default=0) / 1e9 + _TIE_WAIT - now(), 0), _TIE_WAIT))
    places = ((stored, at) for stored, chunk in chunks for at in (chunk, ()))
    return any(stored.time_of(at) != stored.times.get(at) for stored, at in places)


def _unwritten(
    stored: WrittenArray,
    level: int,
    rows: tuple[int, int],
    others: list[WrittenArray],
    at_end: bool,
    since: int | None,
) -> Iterator[int]:
    """Find where the suspect runs of fill values start, in one row of the grid of chunks."""
    chunks = _oldest(stored, level)
    runs = {chunk: _run_start(stored, chunk, *rows) for chunk in chunks}
    stale = [at for at in chunks if stored.times.get(at, 0) < stored.times.get((), 0)]
    if any(runs[chunk] == rows[1] for chunk in stale):
        stale = []  # The metadata is newer for another reason: attributes, or a copy.
    for chunk, first in runs.items():
        if first == rows[1]:
            continue
        time = stored.times.get(chunk, 0)
        newest = [other.newest_at(rows[1] - 1) for other in others]
        behind = time <= max(newest, default=time)
        if first and _varied(*stored.filled(max(first - _BEFORE, 0), first, chunk)):
            cells = (rows[1] - first) * stored.width
            if behind or cells >= 3:
                yield first
        elif chunk in stale and (
            (at_end and behind) or (first == rows[0] and since is not None and time <= since)
        ):
            yield first


def _oldest(stored: WrittenArray, level: int) -> list[tuple[int, ...]]:
    chunks = [at for at in stored.times if at and at[stored.axis] == level]
    if chunks:
        return sorted(chunks, key=stored.times.__getitem__)[:_ACROSS]
    corners = [count - 1 for count in stored.grid]
    return list(
        {
            tuple(level if axis == stored.axis else i * far for axis, i in enumerate(corners))
            for far in (0, 1)
        }
    )


def _run_start(stored: WrittenArray, chunk: tuple[int, ...], start: int, stop: int) -> int:
    """Return where the rows of fill values that end at `stop` begin."""
    step = 1
    while stop > start:
        first = max(stop - step, start)
        filled = stored.filled(first, stop, chunk)[0]
        if not filled.all():
            return first + int(np.flatnonzero(~filled)[-1]) + 1
        stop, step = first, max(_CELLS // stored.width, 1)
    return start


def _varied(filled: Mask, values: np.ndarray) -> bool:
    """Say whether the rows vary so much that a row of fill values would be a surprise."""
    distinct = len({row.tobytes() for row in values})
    fractions = values.dtype.kind == "f" and bool((values != np.round(values)).any())
    return not filled.any() and 2 * distinct > len(values) and (fractions or len(values) >= 4)
