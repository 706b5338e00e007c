"""Sparse matrices, compressed by rows (CSR) or by columns (CSC), in memory or stored."""

import hashlib
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pcdist.errors import PcdistError
from pcdist.sources.base.source import Source, as_slice, by_chunk, edges
from pcdist.storage.ahead import Extent
from pcdist.support.arrays import Index

STORED_PARTS = "data", "indices", "indptr"
_FIRST = np.arange(1)
_BAND = 2**20  # Stored values in a band of lines, which is what a read takes in at once.


class CompressedSource(Source):
    """A matrix of compressed lines: rows if `by_row`, else columns. Lines are read in bands."""

    sparse = True

    def __init__(
        self, shape: tuple[int, int], by_row: bool, pointers: Index, itemsize: int
    ) -> None:
        self.by_row = by_row
        lines, self.length = shape if by_row else shape[::-1]
        cuts = np.searchsorted(pointers, np.arange(0, pointers[-1], _BAND))
        # Bands of nearly empty lines are bounded too, as a caller may make them dense.
        self.bands = np.union1d(np.minimum(cuts, lines), edges(lines, 2**16))
        whole = edges(self.length, self.length)
        self.row_edges, self.column_edges = (self.bands, whole) if by_row else (whole, self.bands)
        entry = itemsize + 4
        # A read over several bands holds their pieces, and the result that they are joined into.
        self.cell_bytes = (2 * entry * int(pointers[-1]) + 8 * lines) / max(lines * self.length, 1)
        self.decode_bytes = 3 * entry * int(np.diff(pointers[self.bands]).max(initial=0))

    @abstractmethod
    def lines(self, start: int, stop: int) -> Any:
        """Read some stored rows or columns, as the rows of a CSR array without duplicates."""

    def read(self, rows: slice, columns: Index) -> Any:
        down = np.arange(rows.start, rows.stop)
        lines, cells = (down, columns) if self.by_row else (columns, down)
        pieces = []
        for _, which in by_chunk(lines, self.bands):
            wanted = lines[which]
            piece = self.lines(int(wanted[0]), int(wanted[-1]) + 1)
            if len(wanted) < piece.shape[0]:
                piece = piece[wanted - wanted[0]]
            pieces.append(piece if len(cells) == self.length else piece[:, as_slice(cells)])
        pieces = pieces or [sparse.csr_array((0, len(cells)))]
        block = pieces[0] if len(pieces) == 1 else sparse.vstack(pieces, format="csr")
        return block if self.by_row else block.T


def checked_lines(
    data: np.ndarray, indices: np.ndarray, pointers: Index, length: int, label: str
) -> Any:
    """Build a CSR array from stored parts, and check its indices, which SciPy would trust."""
    if len(indices) and not 0 <= indices.min() <= indices.max() < length:
        raise PcdistError(f"{label} is damaged: it has indices outside its shape. Write it again.")
    if data.dtype == np.float16 or not data.dtype.isnative:
        data = data.astype(np.float64)
    index_type = np.int32 if max(length, len(data)) < 2**31 else np.int64
    parts = (
        data,
        indices.astype(index_type, copy=False),
        (pointers - pointers[0]).astype(index_type),
    )
    lines = sparse.csr_array(parts, shape=(len(pointers) - 1, length))
    if not lines.has_canonical_format:
        lines = lines.copy()  # The parts may be the caller's own arrays.
        lines.sum_duplicates()
    return lines


class SciPySource(CompressedSource):
    """A SciPy sparse array or matrix. CSR and CSC are read in place."""

    portable = False

    def __init__(self, matrix: Any, label: str) -> None:
        if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
            raise PcdistError(
                f"{label} has shape {matrix.shape} and type {matrix.dtype}. "
                "pcdist needs real numbers in two dimensions."
            )
        self.matrix, self.label = (
            matrix if matrix.format in ("csr", "csc") else matrix.tocsr(),
            label,
        )
        by_row = self.matrix.format == "csr"
        super().__init__(matrix.shape, by_row, self.matrix.indptr, matrix.dtype.itemsize)

    def lines(self, start: int, stop: int) -> Any:
        pointers = self.matrix.indptr[start : stop + 1]
        stored = slice(pointers[0], pointers[-1])
        data, indices = self.matrix.data[stored], self.matrix.indices[stored]
        return checked_lines(data, indices, pointers, self.length, self.label)

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for part in (self.matrix.data, self.matrix.indices, self.matrix.indptr):
            digest.update(np.ascontiguousarray(part).data)
        return f"{self.matrix.format} {self.shape} {digest.hexdigest()}"


class StoredSparse(CompressedSource):
    """A group with the arrays of `STORED_PARTS`, as AnnData writes it."""

    def __init__(self, parts: Sequence[Source], attrs: Mapping[str, Any], label: str) -> None:
        self.label = label
        self.data, self.indices, self.indptr = self.parts = list(parts)
        shape, by_row = (
            np.ravel(attrs.get("shape", ())).tolist(),
            attrs["encoding-type"] == "csr_matrix",
        )
        pointers = self.indptr.read(slice(0, self.indptr.shape[0]), _FIRST)[:, 0].astype(np.int64)
        if (
            len(shape) != 2
            or len(pointers) != shape[0 if by_row else 1] + 1
            or pointers[0] != 0
            or (np.diff(pointers) < 0).any()
            or not pointers[-1] == self.data.shape[0] == self.indices.shape[0]
        ):
            raise PcdistError(
                f"{label} is damaged or still being written: its indptr, data and shape disagree."
            )
        super().__init__((shape[0], shape[1]), by_row, pointers, int(self.data.cell_bytes))
        self.decode_bytes += max(part.decode_bytes for part in self.parts)
        self.portable, self._band_starts = self.data.portable, pointers[self.bands]
        self.paths = tuple(dict.fromkeys(path for part in self.parts for path in part.paths))

    def lines(self, start: int, stop: int) -> Any:
        pointers = self.indptr.read(slice(start, stop + 1), _FIRST)[:, 0].astype(np.int64)
        stored = slice(int(pointers[0]), int(pointers[-1]))
        data, indices = (part.read(stored, _FIRST)[:, 0] for part in (self.data, self.indices))
        return checked_lines(data, indices, pointers, self.length, self.label)

    def extents(self, rows: slice, columns: Index) -> Iterator[Extent]:
        lines = np.arange(rows.start, rows.stop) if self.by_row else columns
        for band, which in by_chunk(lines, self.bands):
            pointers = slice(int(lines[which][0]), int(lines[which][-1]) + 2)
            yield from (each._replace(again=True) for each in self.indptr.extents(pointers, _FIRST))
            stored = slice(*self._band_starts[band : band + 2].tolist())
            for part in (self.data, self.indices):
                yield from part.extents(stored, _FIRST)

    def rows_holding(self, start: int, stop: int) -> tuple[int, int]:
        """The rows in which a range of the stored values may lie."""
        if not self.by_row:
            return 0, self.shape[0]
        pointers = self.indptr.read(slice(0, self.shape[0] + 1), _FIRST)[:, 0]
        first = np.searchsorted(pointers, start, side="right") - 1
        return int(first), int(np.searchsorted(pointers, stop))

    def fingerprint(self) -> str:
        return " ".join(part.fingerprint() for part in self.parts)
