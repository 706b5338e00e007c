"""PLINK's calls as a source: the variants of several files side by side."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pcdist.sources.base.calls import Calls, tally
from pcdist.sources.base.source import Source, by_chunk, edges, spans
from pcdist.sources.genotypes.files import BedFile, PgenFile
from pcdist.storage.ahead import Extent
from pcdist.storage.location import Location, stamps_of
from pcdist.support.arrays import Floats, Index

_CELLS = 2**19  # Calls that are unpacked at once, unless one variant has more.


class GenotypeSource(Source):
    """With `filled`, a missing call reads as its variant's mean over all samples of the file."""

    def __init__(
        self,
        files: Sequence[BedFile | PgenFile],
        widths: Sequence[int],
        samples: int,
        members: Sequence[Location],
        filled: bool,
    ) -> None:
        self.files, self.members, self.filled = files, members, filled
        self.starts = np.cumsum([0, *widths])
        self.dosages = any(file.dosages for file in files)
        self.packed = filled and not self.dosages
        # A .pgen decodes a whole variant, however few of its samples are wanted.
        whole = any(isinstance(file, PgenFile) for file in files)
        self.row_edges = edges(samples, 2**16 if whole else 2**12)
        self.column_edges = edges(self.starts[-1], 8)
        self.decode_bytes = 20 * max(_CELLS, samples)
        self.paths = tuple(path for file in files for path in file.location.paths)
        self.remote = any(file.location.remote for file in files)

    def _by_file(self, columns: Index, most: int) -> Iterator[tuple[Any, Index, slice]]:
        """Cut `columns` into runs. Yield each run's file, and its places there and in `columns`."""
        for number, which in by_chunk(columns, self.starts):
            for run in spans(which.start + edges(which.stop - which.start, most)):
                yield self.files[number], columns[run] - self.starts[number], run

    def extents(self, rows: slice, columns: Index) -> Iterator[Extent]:
        first = rows.start & ~3
        for file, variants, _ in self._by_file(columns, len(columns)) if self.remote else ():
            yield from file.extents(variants, first, rows.stop - first)

    def tally(self, columns: Index) -> tuple[Floats, Index]:
        """Give each variant's mean, and its number of missing calls."""
        n = self.shape[0]
        means, missing = np.empty(len(columns)), np.empty(len(columns), np.int64)
        for file, variants, run in self._by_file(
            columns, _CELLS * (1 if self.dosages else 16) // n
        ):
            if file.dosages:
                means[run], missing[run] = _tally_dosages(file.read_dosages(variants))
            else:
                file.read_bits(variants, 0, n, bits := Calls.room(len(variants), n))
                means[run], missing[run] = tally(bits, n)
        return means, missing

    def read_calls(self, rows: slice, columns: Index) -> Calls:
        first = rows.start & ~3
        count = rows.stop - first
        bits = Calls.room(len(columns), count)
        for file, variants, run in self._by_file(columns, 2**22 // bits.shape[1]):
            file.read_bits(variants, first, count, bits[run])
        fill = None if self.filled else np.full(len(columns), np.nan)
        if self.filled and count < self.shape[0]:
            fill, holed = np.zeros(len(columns)), tally(bits, count)[1] > 0
            fill[holed] = self.tally(columns[holed])[0]
        return Calls(bits, np.arange(rows.start - first, count), fill, count)

    def read(self, rows: slice, columns: Index) -> Any:
        height = rows.stop - rows.start
        out = np.empty((height, len(columns)), order="F")
        most = _CELLS // (self.shape[0] if self.dosages else max(height, 1))
        for file, variants, run in self._by_file(columns, most) if height else ():
            if not file.dosages:
                out[:, run] = self.read_calls(rows, columns[run]).toarray()
                continue
            values = file.read_dosages(variants)
            if self.filled and (holes := np.isnan(values[:, rows])).any():
                np.copyto(values[:, rows], _tally_dosages(values)[0][:, None], where=holes)
            out[:, run] = values[:, rows].T
        return out

    def fingerprint(self) -> str:
        return f"{self.shape} {self.filled} {stamps_of(self.members)}"


def _tally_dosages(values: Floats) -> tuple[Floats, Index]:
    missing = np.isnan(values).sum(axis=1)
    # Dosages are multiples of 2**-14, so the sum is exact, and a constant variant stays so.
    return np.nansum(values, axis=1) / np.maximum(values.shape[1] - missing, 1), missing
