"""One array of a store or of an xarray object, whose dimensions may have names."""

import base64
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import zarr

from pcdist.errors import PcdistError
from pcdist.execution.budget import Budget
from pcdist.sources.base import Source, Window
from pcdist.sources.limits import import_extra
from pcdist.sources.table import Request, Table, as_text, response_names
from pcdist.sources.zarr.absent import note_absent
from pcdist.sources.zarr.array import ZarrSource, array_label
from pcdist.sources.zarr.cube import CubeSource
from pcdist.sources.zarr.members import dimensions, load
from pcdist.support.arrays import Index

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")


@dataclass(frozen=True)
class Variable:
    name: str
    label: str
    shape: tuple[int, ...]
    dims: tuple[str, ...] | None
    numeric: bool
    values: Callable[[], np.ndarray]  # The whole of it, for names, IDs and labels.
    source: Callable[[int], Source]  # As samples by columns, given the axis of the samples.
    attrs: Mapping[str, Any] = field(default_factory=dict)
    # Adds what there is to warn of to a table that reads it, given the axis of the samples.
    inspect: Callable[[Table, int], None] = lambda table, axis: None

    def column_names(self, count: int) -> list[str] | None:
        """The names in its attribute `feature_names`."""
        names = self.attrs.get("feature_names")
        if names is None:
            return None
        return fitting_names(names, count, f"The attribute feature_names of {self.label}")


def fitting_names(names: Any, count: int, what: str) -> list[str]:
    listed = isinstance(names, list | tuple) or getattr(names, "ndim", 0) == 1
    if not listed or len(names) != count:
        found = f"{len(names):,} names" if listed else "no list of names"
        raise PcdistError(f"{what} has {found}, for {count:,} columns. Give each column one name.")
    texts = as_text(names)
    return [text or f"x{j}" for j, text in enumerate(texts)] if "" in texts else texts


class _Decoded(Window):
    """Packed or masked values, decoded by xarray a block at a time."""

    def __init__(self, inner: Source, packing: dict[str, Any]) -> None:
        super().__init__(inner)
        self.packing = packing
        self.cell_bytes = inner.cell_bytes + 17  # The stored block, a mask, and two of floats.

    def read(self, rows: slice, columns: Index) -> Any:
        return _decode(self.inner.read(rows, columns), self.packing)


def _decode(block: np.ndarray, packing: dict[str, Any]) -> np.ndarray:
    import xarray

    dims = [f"axis{axis}" for axis in range(block.ndim)]
    packed = xarray.Dataset({"block": (dims, block, dict(packing))})
    return xarray.decode_cf(packed, decode_times=False, decode_coords=False)["block"].to_numpy()


def _packing(array: zarr.Array) -> dict[str, Any]:
    """The attributes that xarray would decode an array by, or none if they change nothing."""
    if dimensions(array) is None or array.dtype.kind not in "iuf":
        return {}
    found: dict[str, Any] = {key: array.attrs[key] for key in _PACKING if key in array.attrs}
    if array.metadata.zarr_format == 2 and array.metadata.fill_value is not None:
        found.setdefault("_FillValue", array.metadata.fill_value)
    if isinstance(fill := found.get("_FillValue"), str):
        found["_FillValue"] = struct.unpack("<d", base64.standard_b64decode(fill))[0]
    if "_FillValue" in found and np.isnan(found["_FillValue"]):
        del found["_FillValue"]
    return found


def _stored_source(array: zarr.Array, sample_axis: int) -> Source:
    source: Source
    if array.ndim > 2:
        source = CubeSource(array, sample_axis)
    else:
        source = ZarrSource(array, transposed=sample_axis == 1)
    if packing := _packing(array):
        import_extra("xarray", "xarray", f"{array_label(array)} is packed or masked, and so")
        return _Decoded(source, packing)
    return source


def _inspect(array: zarr.Array, table: Table, sample_axis: int) -> None:
    note_absent(table, array, sample_axis)
    if _packing(array).get("_FillValue") == 0:
        table.warnings.append(
            f"The fill value of {array_label(array)} is 0 and its dimensions have names, so its "
            "zeros count as missing, as they do in xarray."
        )


def stored_variable(name: str, array: zarr.Array, budget: Budget) -> Variable:
    def values() -> np.ndarray:
        if dated:
            xarray = import_extra("xarray", "xarray", f"Reading the times of {array_label(array)}")
            times = xarray.Dataset({"times": ("axis", load(array, budget), dict(array.attrs))})
            return xarray.decode_cf(times)["times"].to_numpy()
        return load(array, budget)

    dated = array.ndim == 1 and " since " in str(array.attrs.get("units", ""))
    return Variable(
        name,
        array_label(array),
        array.shape,
        dimensions(array),
        array.dtype.kind in "biuf" and not dated,
        values,
        partial(_stored_source, array),
        dict(array.attrs),
        partial(_inspect, array),
    )


def vector_table(variable: Variable, request: Request, sample_axis: int = 0) -> Table:
    """An array that lies beside the candidates: one value a sample, or a few."""
    if len(variable.shape) not in (1, 2) or (len(variable.shape) == 2 and not variable.numeric):
        raise PcdistError(
            f"{variable.label} has shape {variable.shape}. "
            "A response or a covariate has one value for each sample."
        )
    if not variable.numeric:
        import pandas as pd

        from pcdist.sources.tables.frames import open_pandas

        values = variable.values()
        plain = values if values.dtype.kind in "mMc" else np.array(as_text(values), object)
        return open_pandas(pd.DataFrame({variable.name: plain}), variable.label, request)
    source = variable.source(sample_axis)
    count = source.shape[1]
    names = variable.column_names(count) or response_names(count, variable.name)
    table = Table(source, names, variable.label)
    variable.inspect(table, sample_axis)
    return table
