"""AnnData, in a Zarr store or in memory: cells by genes, with `obs` beside them."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import zarr

from pcdist.errors import PcdistError, not_found
from pcdist.sources.base import Source
from pcdist.sources.limits import import_extra, require_columns
from pcdist.sources.location import reading
from pcdist.sources.sparse import CompressedSource, checked_lines
from pcdist.sources.table import Request, Table, as_text, is_id_name
from pcdist.sources.zarr.absent import note_absent
from pcdist.sources.zarr.array import RESTORE, ZarrSource, require_safe
from pcdist.sources.zarr.blosc import checking_blosc
from pcdist.sources.zarr.members import find, load, members, require_array
from pcdist.sources.zarr.variables import fitting_names

OBS_NAMES = "obs_names"
_FIRST = np.arange(1)


class StoredSparse(CompressedSource):
    """A group with the arrays `data`, `indices` and `indptr`."""

    def __init__(self, group: zarr.Group, label: str, request: Request) -> None:
        self.label = label
        self.data, self.indices, self.indptr = self.parts = [
            ZarrSource(require_array(group, name, label)) for name in ("data", "indices", "indptr")
        ]
        shape: Any = group.attrs.get("shape")
        by_row = group.attrs["encoding-type"] == "csr_matrix"
        pointers = load(self.indptr.array, request.executor.budget).astype(np.int64)
        if (
            not isinstance(shape, list | tuple)
            or len(shape) != 2
            or len(pointers) != shape[0 if by_row else 1] + 1
            or pointers[0] != 0
            or (np.diff(pointers) < 0).any()
            or not pointers[-1] == self.data.shape[0] == self.indices.shape[0]
        ):
            raise PcdistError(
                f"{label} is damaged or still being written: its indptr, data and shape disagree."
            )
        super().__init__((shape[0], shape[1]), by_row, pointers, self.data.array.dtype.itemsize)
        self.decode_bytes += max(part.decode_bytes for part in self.parts)
        self.portable = self.data.portable
        self.paths = tuple(dict.fromkeys(path for part in self.parts for path in part.paths))

    def lines(self, start: int, stop: int) -> Any:
        pointers = self.indptr.read(slice(start, stop + 1), _FIRST)[:, 0].astype(np.int64)
        stored = slice(int(pointers[0]), int(pointers[-1]))
        data, indices = (part.read(stored, _FIRST)[:, 0] for part in (self.data, self.indices))
        return checked_lines(data, indices, pointers, self.length, self.label)

    def rows_holding(self, start: int, stop: int) -> tuple[int, int]:
        """The rows in which a range of the stored values may lie."""
        if not self.by_row:
            return 0, self.shape[0]
        pointers = self.indptr.read(slice(0, self.shape[0] + 1), _FIRST)[:, 0]
        first = np.searchsorted(pointers, start, side="right") - 1
        return int(first), int(np.searchsorted(pointers, stop))

    def fingerprint(self) -> str:
        return " ".join(part.fingerprint() for part in self.parts)


def matrix_path(given: str | None, layers: Iterable[str], others: Iterable[str], label: str) -> str:
    """`X`, `raw/X` or `layers/NAME`, for what `--x` says. A layer's bare name will do."""
    known = [*others, *(f"layers/{name}" for name in layers)]
    name = (given or "X").strip("/")
    for path in (name, f"layers/{name}", f"{name}/X"):
        if path in known:
            return path
    raise PcdistError(f"{not_found('matrix', name, known or ['none'], label)} Name one with --x.")


def annotate(
    table: Table, columns: Iterable[str], obs: Callable[[str | None], Any], request: Request
) -> None:
    """Put `obs` beside the genes. `obs(name)` gives a column, and `obs(None)` the index."""
    import pandas as pd

    from pcdist.sources.tables.frames import open_pandas

    def column(name: str) -> Table:
        frame = pd.DataFrame({name: pd.Series(obs(name)).array})
        return open_pandas(frame, f"obs of {table.label}", request)

    def identifiers() -> dict[str, list[str]]:
        given = request.options.sample_id
        named = [name for name in names if name == given] or list(filter(is_id_name, names))
        return {OBS_NAMES: as_text(obs(None))} | {name: as_text(obs(name)) for name in named}

    names = list(columns)
    table.beside = {name: partial(column, name) for name in names}
    table.identifiers, table.noun = identifiers, "obs column or gene"


def _element(group: zarr.Group, path: str, label: str) -> Any:
    """A column of `obs` or `var`, read by anndata."""
    node = find(group, path, label)
    if node is None:
        raise PcdistError(f"{label} is damaged: it lacks {path}. Write it again.")
    parts = [node] if isinstance(node, zarr.Array) else members(node, label).values()
    anndata = import_extra("anndata.io", "anndata", f"Reading the AnnData store {label}")
    with reading(f"{path} of {label}", RESTORE):
        for array in (part for part in parts if isinstance(part, zarr.Array)):
            require_safe(array)
            if (checked := checking_blosc(array)) is not array:
                checked[...]  # anndata opens the arrays itself, and would not notice.
        return anndata.read_elem(node)


def _frame_attrs(group: zarr.Group, path: str, label: str) -> Any:
    frame = find(group, path, label)
    if frame is None or "_index" not in frame.attrs:
        raise PcdistError(f"{label} has no table {path}. Write it again with anndata 0.8 or later.")
    return frame.attrs


def open_anndata_store(group: zarr.Group, label: str, request: Request) -> Table:
    layers = find(group, "layers", label)
    present = [path for path in ("X", "raw/X") if find(group, path, label) is not None]
    path = matrix_path(
        request.options.x, members(layers, label) if layers is not None else (), present, label
    )
    node = find(group, path, label)
    source: Source
    if isinstance(node, zarr.Array):
        source = ZarrSource(node)
    elif node.attrs.get("encoding-type") in ("csr_matrix", "csc_matrix"):
        source = StoredSparse(node, f"{path} of {label}", request)
    else:
        raise PcdistError(f"{path} of {label} is neither a dense array nor a CSR or CSC matrix.")
    require_columns(source.shape[1], label, request.executor.budget)
    var = "raw/var" if path == "raw/X" else "var"
    genes = _element(group, f"{var}/{_frame_attrs(group, var, label)['_index']}", label)
    table = Table(source, fitting_names(genes, source.shape[1], f"{var} of {label}"), label)
    if isinstance(source, StoredSparse):
        for part in (source.data, source.indices):
            note_absent(table, part.array, 0, source.rows_holding)
    else:
        note_absent(table, node, 0)

    attrs = _frame_attrs(group, "obs", label)

    def obs(name: str | None) -> Any:
        return _element(group, f"obs/{attrs['_index'] if name is None else name}", label)

    def checked(name: str, opened: Callable[[], Table]) -> Table:
        column, stored = opened(), find(group, f"obs/{name}", label)
        parts = [stored] if isinstance(stored, zarr.Array) else map(stored.get, ("codes", "values"))
        for array in parts:
            if isinstance(array, zarr.Array):
                note_absent(column, array, 0)
        return column

    annotate(table, attrs.get("column-order", ()), obs, request)
    table.beside = {name: partial(checked, name, opened) for name, opened in table.beside.items()}
    return table
