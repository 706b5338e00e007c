"""Uncompressed matrices in files. They are read, not mapped: mapped pages count as resident."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from pcdist.sources.base.source import as_slice
from pcdist.support.arrays import Index

BUFFER = 4 * 2**20  # The most that a read holds beside its result.


@dataclass(frozen=True)
class RawMatrix:
    """Lines of `length` values each, one after the other from `offset`."""

    offset: int
    dtype: np.dtype
    length: int
    worth_a_seek: int = 32 * 2**10  # Gaps of fewer bytes are read and thrown away.

    def read(self, file: IO[bytes], lines: Index, cells: Index, out: Any = None) -> np.ndarray:
        """Read the given cells of the given lines, which both ascend. Long gaps are skipped."""
        if out is None:
            out = np.empty((len(lines), len(cells)), self.dtype.newbyteorder("="))
        for start, stop, shape, wanted, into in self._runs(lines, cells):
            file.seek(start)
            if len(content := file.read(stop - start)) != stop - start:
                raise OSError("the file ends early")
            out[into] = np.frombuffer(content, self.dtype).reshape(shape)[wanted[0]][:, wanted[1]]
        return out

    def ranges(self, lines: Index, cells: Index) -> Iterator[Any]:
        """Yield the start and the stop of each range of bytes that `read` takes."""
        return (run[:2] for run in self._runs(lines, cells))

    def _runs(self, lines: Index, cells: Index) -> Iterator[tuple[Any, ...]]:
        """Yield each range of bytes with its shape, what is wanted of it, and where that goes."""
        if not len(lines) or not len(cells):
            return
        size, every = self.dtype.itemsize, slice(None)
        step, line_bytes = BUFFER // size, self.length * size
        if (self.length - (cells[-1] - cells[0])) * size > self.worth_a_seek or self.length > step:
            cuts = np.flatnonzero(np.diff((cells - cells[0]) // step)) + 1
            parts = []
            for places in np.split(np.arange(len(cells)), cuts):
                first, count = int(cells[places[0]]), int(np.ptp(cells[places])) + 1
                parts.append((first, count, as_slice(cells[places] - first), as_slice(places)))
            for i, line in enumerate(lines.tolist()):
                for first, count, chosen, into in parts:
                    start = self.offset + line * line_bytes + first * size
                    yield start, start + count * size, (1, count), (every, chosen), (i, into)
            return
        apart = (np.diff(lines) - 1) * line_bytes > self.worth_a_seek
        cuts = np.flatnonzero(apart | (np.diff(lines // (step // self.length)) > 0)) + 1
        for places in np.split(np.arange(len(lines)), cuts):
            first, count = int(lines[places[0]]), int(np.ptp(lines[places])) + 1
            start = self.offset + first * line_bytes
            wanted = as_slice(lines[places] - first), as_slice(cells)
            yield start, start + count * line_bytes, (count, self.length), wanted, as_slice(places)
