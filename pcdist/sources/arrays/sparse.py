"""Sparse matrices, compressed by rows (CSR) or by columns (CSC), in memory or stored."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pcdist.errors import PcdistError
from pcdist.sources.arrays.memory import ArraySource
from pcdist.sources.base.source import Source, as_slice, by_chunk, covering_spans, edges
from pcdist.sources.wrappers.combine import Composite
from pcdist.storage.ahead import Extent
from pcdist.support.arrays import Index

STORED_PARTS = "data", "indices", "indptr"
_FIRST = np.arange(1)
_BAND = 2**20  # Stored values in a band of lines, which is what a read takes in at once.


class SparseSource(Composite):
    """A matrix of compressed lines, which are rows if `by_row` and else columns, read in bands.

    `parts` are the vectors of `STORED_PARTS`, and `attrs` describe them as AnnData does.
    """

    sparse = True

    def __init__(self, parts: Sequence[Source], attrs: Mapping[str, Any], label: str) -> None:
        super().__init__(parts)
        self.data, self.indices, self.indptr = parts
        self.label, self.by_row = label, attrs["encoding-type"] == "csr_matrix"
        shape = np.ravel(attrs.get("shape", ())).tolist()
        pointers = self._pointers(0, self.indptr.shape[0])
        if (
            len(shape) != 2
            or len(pointers) != shape[0 if self.by_row else 1] + 1
            or pointers[0] != 0
            or (pointers[1:] < pointers[:-1]).any()
            or not pointers[-1] == self.data.shape[0] == self.indices.shape[0]
        ):
            raise PcdistError(
                f"{label} is damaged or still being written: its indptr, data and shape disagree."
            )
        lines, self.length = shape if self.by_row else shape[::-1]
        cuts = np.searchsorted(pointers, np.arange(0, pointers[-1], _BAND))
        # Bands of nearly empty lines are bounded too, as a caller may make them dense.
        self.bands = np.union1d(np.minimum(cuts, lines), edges(lines, 2**16))
        self._band_starts, whole = pointers[self.bands], edges(self.length, self.length)
        self.row_edges, self.column_edges = (
            (self.bands, whole) if self.by_row else (whole, self.bands)
        )
        entry = int(self.data.cell_bytes) + 4
        # A read over several bands holds their pieces, and the result that they are joined into.
        self.cell_bytes = (2 * entry * int(pointers[-1]) + 8 * lines) / max(lines * self.length, 1)
        self.decode_bytes += 3 * entry * int(np.diff(self._band_starts).max(initial=0))

    def _pointers(self, start: int, stop: int) -> Index:
        return self.indptr.read(slice(start, stop), _FIRST)[:, 0].astype(np.int64, copy=False)

    def _lines(self, start: int, stop: int) -> Any:
        """Read some stored lines, as the rows of a CSR array without duplicates."""
        pointers = self._pointers(start, stop + 1)
        stored = slice(int(pointers[0]), int(pointers[-1]))
        data, indices = (part.read(stored, _FIRST)[:, 0] for part in (self.data, self.indices))
        # SciPy would trust the indices.
        if len(indices) and not 0 <= indices.min() <= indices.max() < self.length:
            raise PcdistError(
                f"{self.label} is damaged: it has indices outside its shape. Write it again."
            )
        if data.dtype == np.float16 or not data.dtype.isnative:
            data = data.astype(np.float64)
        index_type = np.int32 if max(self.length, len(data)) < 2**31 else np.int64
        starts = (pointers - pointers[0]).astype(index_type)
        lines = sparse.csr_array(
            (data, indices.astype(index_type, copy=False), starts), (stop - start, self.length)
        )
        if not lines.has_canonical_format:
            lines = lines.copy()  # The parts may be the caller's own arrays.
            lines.sum_duplicates()
        return lines

    def read(self, rows: slice, columns: Index) -> Any:
        down = np.arange(rows.start, rows.stop)
        lines, cells = (down, columns) if self.by_row else (columns, down)
        pieces = []
        for span, which in covering_spans(lines, self.bands):
            piece = self._lines(span.start, span.stop)
            if len(lines[which]) < piece.shape[0]:
                piece = piece[lines[which] - span.start]
            pieces.append(piece if len(cells) == self.length else piece[:, as_slice(cells)])
        pieces = pieces or [sparse.csr_array((0, len(cells)))]
        block = pieces[0] if len(pieces) == 1 else sparse.vstack(pieces, format="csr")
        return block if self.by_row else block.T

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
        pointers = self._pointers(0, self.shape[0] + 1)
        first = np.searchsorted(pointers, start, side="right") - 1
        return int(first), int(np.searchsorted(pointers, stop))

    def fingerprint(self) -> str:
        return " ".join(part.fingerprint() for part in self.parts)


class SciPySource(SparseSource):
    """A SciPy sparse array or matrix. CSR and CSC are read in place."""

    def __init__(self, matrix: Any, label: str) -> None:
        if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
            raise PcdistError(
                f"{label} has shape {matrix.shape} and type {matrix.dtype}. "
                "pcdist needs real numbers in two dimensions."
            )
        matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
        vectors = matrix.data[: matrix.nnz], matrix.indices[: matrix.nnz], matrix.indptr
        attrs = {"shape": matrix.shape, "encoding-type": f"{matrix.format}_matrix"}
        super().__init__([ArraySource(vector[:, None]) for vector in vectors], attrs, label)

    def fingerprint(self) -> str:
        return f"{self.by_row} {self.shape} {super().fingerprint()}"
