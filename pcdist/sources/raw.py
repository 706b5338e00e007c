"""Uncompressed matrices in files. They are read, not mapped: mapped pages count as resident."""

from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from pcdist.sources.base import as_slice
from pcdist.support.arrays import Index

BUFFER = 4 * 2**20  # The most that a read holds beside its result.
_WORTH_A_SEEK = 32 * 2**10  # Shorter gaps are read and thrown away.


@dataclass(frozen=True)
class RawMatrix:
    """Lines of `length` values each, one after the other from `offset`."""

    offset: int
    dtype: np.dtype
    length: int

    def read(
        self, file: BinaryIO, lines: Index, cells: Index, gap: int = _WORTH_A_SEEK
    ) -> np.ndarray:
        """The given cells of the given lines, which both ascend. It seeks over longer gaps."""
        out = np.empty((len(lines), len(cells)), self.dtype.newbyteorder("="))
        if out.size == 0:
            return out
        size = self.dtype.itemsize
        step = BUFFER // size
        if (self.length - (cells[-1] - cells[0])) * size > gap or self.length > step:
            cuts = np.flatnonzero(np.diff((cells - cells[0]) // step)) + 1
            for places in np.split(np.arange(len(cells)), cuts):
                first, count = int(cells[places[0]]), int(np.ptp(cells[places])) + 1
                into, chosen = as_slice(places), as_slice(cells[places] - first)
                for i, line in enumerate(lines.tolist()):
                    out[i, into] = self._values(file, line * self.length + first, count)[chosen]
            return out
        apart = (np.diff(lines) - 1) * self.length * size > gap
        cuts = np.flatnonzero(apart | (np.diff(lines // (step // self.length)) > 0)) + 1
        for places in np.split(np.arange(len(lines)), cuts):
            first, count = int(lines[places[0]]), int(np.ptp(lines[places])) + 1
            block = self._values(file, first * self.length, count * self.length)
            wanted = block.reshape(count, self.length)[as_slice(lines[places] - first)]
            out[as_slice(places)] = wanted[:, as_slice(cells)]
        return out

    def _values(self, file: BinaryIO, start: int, count: int) -> np.ndarray:
        file.seek(self.offset + start * self.dtype.itemsize)
        content = file.read(count * self.dtype.itemsize)
        if len(content) != count * self.dtype.itemsize:
            raise OSError("the file ends early")
        return np.frombuffer(content, self.dtype)
