"""AnnData in an HDF5 file. The matrix stays there, and is read a rectangle at a time."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from pcdist.errors import PcdistError
from pcdist.sources.arrays.sparse import STORED_PARTS, SparseSource
from pcdist.sources.base.limits import import_extra, require_columns
from pcdist.sources.base.source import Source, covering_spans, edges
from pcdist.sources.base.table import Request, Table, as_text
from pcdist.sources.frames.annotation import annotate, matrix_path
from pcdist.storage.faults import reading
from pcdist.storage.location import Location
from pcdist.support.arrays import Index

_BAND = 2**22  # Bytes that are read at once from an array without chunks.


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    h5py = import_extra("h5py", "anndata", f"Reading {location.label}")
    with (
        reading(location.label, "This HDF5 file is damaged, or still being written."),
        location.open(ahead=False) if location.remote else nullcontext(location.address) as stored,
        h5py.File(stored, "r") as file,
    ):
        yield file


class _Hdf5Source(Source):
    """An array of the file. A vector is one column."""

    def __init__(self, location: Location, array: Any) -> None:
        if array.ndim not in (1, 2) or array.dtype.kind not in "biuf":
            raise PcdistError(f"{array.name} of {location.label} is no matrix of real numbers.")
        self.location, self.name, self.paths = location, array.name, location.paths
        (n, p), self.dtype = (*array.shape, 1)[:2], array.dtype
        self.cell_bytes, across = array.dtype.itemsize, min(p, 2**12)
        down, across = (*(array.chunks or (_BAND // (8 * across or 1), across)), 1)[:2]
        self.row_edges = edges(n, down)
        self.column_edges = edges(p, across * max(2**10 // across, 1) if across else 1)
        self.decode_bytes = 2 * _BAND + array.dtype.itemsize * down * across

    def read(self, rows: slice, columns: Index) -> Any:
        out = np.empty((rows.stop - rows.start, len(columns)), self.dtype)
        with _opened(self.location) as file:
            array = file[self.name]
            if array.ndim == 1:
                return array[rows][:, None]
            for span, which in covering_spans(columns, self.column_edges):
                step = max(_BAND // (8 * (span.stop - span.start)), int(self.row_edges[1]))
                for top in range(0, len(out), step):
                    block = array[rows.start + top : min(rows.start + top + step, rows.stop), span]
                    out[top : top + step, which] = block[:, columns[which] - span.start]
        return out

    def fingerprint(self) -> str:
        return f"{self.name} {self.shape} {self.location.stamp()}"


def stored_matrix(location: Location, request: Request) -> tuple[Source, str]:
    """Open the matrix that `--x` names, and give its path in the file."""
    label = location.label
    with _opened(location) as file:
        if "_index" not in getattr(file.get("obs"), "attrs", ()):
            raise PcdistError(
                f"{label} is an HDF5 file, but not one that anndata 0.7 or later wrote. Write it "
                "again with anndata, or to Zarr with xarray's to_zarr."
            )
        present = [path for path in ("X", "raw/X") if path in file]
        path = matrix_path(request.options.x, file.get("layers", ()), present, label)
        node = file[path]
        if hasattr(node, "dtype"):
            return _Hdf5Source(location, node), path
        if node.attrs.get("encoding-type") not in ("csr_matrix", "csc_matrix"):
            raise PcdistError(f"{path} of {label} is neither dense nor a CSR or CSC matrix.")
        parts = [_Hdf5Source(location, node[name]) for name in STORED_PARTS]
        return SparseSource(parts, node.attrs, f"{path} of {label}"), path


def open_h5ad(location: Location, request: Request) -> Table:
    source, path = stored_matrix(location, request)
    require_columns(source.shape[1], location.label, request.executor.budget)
    anndata = import_extra("anndata.io", "anndata", f"Reading {location.label}")

    def read(node: Any) -> Any:
        if "encoding-type" in node.attrs or not hasattr(node, "dtype"):
            return anndata.read_elem(node)
        return node[...] if node.dtype.kind in "biuf" else as_text(node[...])  # Of anndata 0.7.

    def column(frame: str, name: str | None) -> Any:
        with _opened(location) as file:
            node = file[frame][name or file[frame].attrs["_index"]]
            if "categories" in node.attrs:  # anndata 0.7 stored them apart from the codes.
                import pandas as pd

                return pd.Categorical.from_codes(read(node), read(file[node.attrs["categories"]]))
            return read(node)

    genes = as_text(column("raw/var" if path == "raw/X" else "var", None))
    if len(genes) != source.shape[1]:
        raise PcdistError(f"{location.label} is damaged: var does not fit {path}. Write it again.")
    table = Table(source, genes, location.label)
    with _opened(location) as file:
        columns = as_text(file["obs"].attrs.get("column-order", ()))
    annotate(table, columns, lambda name: column("obs", name), request)
    return table
