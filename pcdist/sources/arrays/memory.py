"""Arrays that are already in this process's memory."""

import hashlib
from typing import Any

import numpy as np

from pcdist.sources.base.source import Source, as_slice, edges, spans
from pcdist.support.arrays import Index

_CELLS = 2**18


class ArraySource(Source):
    """A two-dimensional NumPy array of real numbers. Reads follow its memory order."""

    portable = False

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        n, p = array.shape
        height = min(n, 4096) if array.flags.f_contiguous else min(n, 256)
        self.row_edges = edges(n, height)
        self.column_edges = edges(p, _CELLS // max(height, 1))
        self.cell_bytes = array.itemsize

    def read(self, rows: slice, columns: Index) -> Any:
        chosen = as_slice(columns)
        if isinstance(chosen, slice) or not self.array.flags.c_contiguous:
            return self.array[rows, chosen]
        return self.array[rows].take(columns, axis=1)

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for rows in spans(self.row_edges):
            digest.update(np.ascontiguousarray(self.array[rows]).tobytes())
        return f"{self.array.dtype} {self.shape} {digest.hexdigest()}"
