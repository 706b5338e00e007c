"""One array of a store or of an xarray object, whose dimensions may have names."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import zarr

from pcdist.errors import PcdistError
from pcdist.sources.base.limits import import_extra
from pcdist.sources.base.source import Source
from pcdist.sources.base.table import Request, Table, as_text, response_names
from pcdist.sources.options import ReadOptions
from pcdist.sources.wrappers.masking import Masking, masked
from pcdist.sources.zarr.absent import note_absent
from pcdist.sources.zarr.array import ZarrSource, array_label
from pcdist.sources.zarr.cube import CubeSource
from pcdist.sources.zarr.members import dimensions, load


@dataclass(frozen=True)
class NamedArray:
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

    def table(self, sample_axis: int, names: list[str], label: str, named: bool = True) -> Table:
        """Open it as a table of these columns, with its warnings."""
        table = Table(self.source(sample_axis), names, label, named=named)
        self.inspect(table, sample_axis)
        return table

    def column_names(self, count: int) -> list[str] | None:
        """Return the names in its attribute `feature_names`."""
        names = self.attrs.get("feature_names")
        what = f"The attribute feature_names of {self.label}"
        return None if names is None else fitting_names(names, count, what)


def fitting_names(names: Any, count: int, what: str) -> list[str]:
    listed = isinstance(names, list | tuple) or getattr(names, "ndim", 0) == 1
    if not listed or len(names) != count:
        held = f"{len(names):,} names" if listed else "no list of names"
        raise PcdistError(f"{what} has {held}, for {count:,} columns. Give each column one name.")
    texts = as_text(names)
    return [text or f"x{j}" for j, text in enumerate(texts)] if "" in texts else texts


def _masking(array: zarr.Array, options: ReadOptions) -> Masking:
    attrs: dict[str, Any] = dict(array.attrs)
    if array.metadata.zarr_format == 2 and dimensions(array) is not None:  # As xarray has it.
        attrs.setdefault("_FillValue", array.metadata.fill_value)
    return Masking.of(attrs, array.dtype, array_label(array), options)


def _stored_source(array: zarr.Array, options: ReadOptions, sample_axis: int) -> Source:
    source = (
        CubeSource(array, sample_axis) if array.ndim > 2 else ZarrSource(array, sample_axis == 1)
    )
    return masked(source, _masking(array, options))


def _inspect(array: zarr.Array, options: ReadOptions, table: Table, sample_axis: int) -> None:
    note_absent(table, array, sample_axis)
    masking = _masking(array, options)
    if 0 in masking.codes and dimensions(array) is not None:
        table.warnings.append(
            f"The fill value of {array_label(array)} is 0 and its dimensions have names, so its "
            "zeros count as missing, as they do in xarray. --not-na 0 keeps them."
        )
    elif dimensions(array) is None or masking.bounded:
        table.warnings += masking.note(array_label(array))


def stored_variable(name: str, array: zarr.Array, request: Request) -> NamedArray:
    def values() -> np.ndarray:
        stored = load(array, request.executor.budget)
        if dated:
            xarray = import_extra("xarray", "xarray", f"Reading the times of {array_label(array)}")
            times = xarray.Dataset({"times": ("axis", stored, dict(array.attrs))})
            return xarray.decode_cf(times)["times"].to_numpy()
        return stored

    dated = array.ndim == 1 and " since " in str(array.attrs.get("units", ""))
    return NamedArray(
        name,
        array_label(array),
        array.shape,
        dimensions(array),
        array.dtype.kind in "biuf" and not dated,
        values,
        partial(_stored_source, array, request.options),
        dict(array.attrs),
        partial(_inspect, array, request.options),
    )


def vector_table(variable: NamedArray, request: Request, sample_axis: int = 0) -> Table:
    """Open an array that lies beside the candidates, with one or a few values for each sample."""
    if len(variable.shape) not in (1, 2) or (len(variable.shape) == 2 and not variable.numeric):
        raise PcdistError(
            f"{variable.label} has shape {variable.shape}. "
            "A response or a covariate has one value for each sample."
        )
    if not variable.numeric:
        import pandas as pd

        from pcdist.sources.frames.memory import open_pandas

        values = variable.values()
        plain = values if values.dtype.kind in "mMc" else np.array(as_text(values), object)
        return open_pandas(pd.DataFrame({variable.name: plain}), variable.label, request)
    count = (*variable.shape, 1)[1 - sample_axis]
    names = variable.column_names(count) or response_names(count, variable.name)
    return variable.table(sample_axis, names, variable.label)
