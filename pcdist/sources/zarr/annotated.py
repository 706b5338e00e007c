"""AnnData in a Zarr store: cells by genes, with `obs` beside them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import zarr

from pcdist.errors import PcdistError
from pcdist.sources.arrays.sparse import STORED_PARTS, SparseSource
from pcdist.sources.base.limits import import_extra, require_columns
from pcdist.sources.base.source import Source
from pcdist.sources.base.table import Request, Table, as_text
from pcdist.sources.frames.annotation import annotate, matrix_path
from pcdist.sources.zarr.absent import note_absent
from pcdist.sources.zarr.array import RESTORE, ZarrSource, require_safe
from pcdist.sources.zarr.blosc import checking_blosc
from pcdist.sources.zarr.members import find, members, require_array
from pcdist.sources.zarr.variables import fitting_names
from pcdist.storage.faults import reading


def _element(group: zarr.Group, path: str, label: str) -> Any:
    """Read a column of `obs` or `var`."""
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
        if not isinstance(node, zarr.Array) or "encoding-type" in node.attrs:
            values = anndata.read_elem(node)
        else:  # anndata 0.7 did not mark its arrays.
            values = node[...]
        if "categories" in node.attrs:  # It also stored them apart from the codes.
            import pandas as pd

            beside = f"{path.rpartition('/')[0]}/{node.attrs['categories']}"
            return pd.Categorical.from_codes(values, as_text(_element(group, beside, label)))
        return values


def _frame_attrs(group: zarr.Group, path: str, label: str) -> Any:
    frame = find(group, path, label)
    if frame is None or "_index" not in frame.attrs:
        raise PcdistError(f"{label} has no table {path}. Write it again with anndata 0.7 or later.")
    return frame.attrs


def open_anndata_store(group: zarr.Group, label: str, request: Request) -> Table:
    layers = find(group, "layers", label)
    present = [path for path in ("X", "raw/X") if find(group, path, label) is not None]
    path = matrix_path(
        request.options.x, members(layers, label) if layers is not None else (), present, label
    )
    node, budget = find(group, path, label), request.executor.budget
    if isinstance(node, zarr.Array):
        source: Source = ZarrSource(node)
    elif node.attrs.get("encoding-type") in ("csr_matrix", "csc_matrix"):
        arrays = [require_array(node, name, f"{path} of {label}") for name in STORED_PARTS]
        budget.require(f"The index of {path} of {label}", 8 * arrays[2].size)
        source = SparseSource(list(map(ZarrSource, arrays)), node.attrs, f"{path} of {label}")
    else:
        raise PcdistError(f"{path} of {label} is neither a dense array nor a CSR or CSC matrix.")
    require_columns(source.shape[1], label, budget)
    var = "raw/var" if path == "raw/X" else "var"
    genes = _element(group, f"{var}/{_frame_attrs(group, var, label)['_index']}", label)
    table = Table(source, fitting_names(genes, source.shape[1], f"{var} of {label}"), label)
    if isinstance(source, SparseSource):
        for array in arrays[:2]:
            note_absent(table, array, 0, source.rows_holding)
    else:
        note_absent(table, node, 0)

    attrs = _frame_attrs(group, "obs", label)

    def obs(name: str | None) -> Any:
        return _element(group, f"obs/{attrs['_index'] if name is None else name}", label)

    def checked(name: str, opened: Callable[[], Table]) -> Table:
        column, stored = opened(), find(group, f"obs/{name}", label)
        parts = [stored] if isinstance(stored, zarr.Array) else map(stored.get, ("codes", "values"))
        for array in (part for part in parts if isinstance(part, zarr.Array)):
            note_absent(column, array, 0)
        return column

    annotate(table, attrs.get("column-order", ()), obs, request)
    table.beside = {name: partial(checked, name, opened) for name, opened in table.beside.items()}
    return table
