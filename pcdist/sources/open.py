"""Opens any supported data as a `Dataset`."""

import os
from typing import Any

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor
from pcdist.sources.base import Dataset
from pcdist.sources.memory import ArraySource
from pcdist.sources.options import ReadOptions
from pcdist.sources.roles import assemble, require_same_rows
from pcdist.sources.table import Table, as_text, numbered, response_names


def open_dataset(data: Any, y: Any, options: ReadOptions, executor: Executor) -> Dataset:
    """Open a path, URL, glob or in-memory object, and give its columns their roles."""
    from dataclasses import replace

    table = _open(data, y, options)
    separate = None
    if isinstance(y, str):
        options = replace(options, response=options.response or (y,))
    elif y is not None:
        values = np.asarray(y, dtype=np.float64)
        values = values.reshape(len(values), -1)
        separate = Table(ArraySource(values), response_names(values.shape[1]), "y")
        require_same_rows(table, separate)
        options = replace(options, response=options.response or tuple(separate.names))
    return assemble(table, separate, options)


def _open(data: Any, y: Any, options: ReadOptions) -> Table:
    label = "X"
    if isinstance(data, str | os.PathLike):
        label = os.fspath(data)
        if not os.path.exists(label):
            raise PcdistError(f"{label} does not exist.")
        if os.path.isdir(label):
            import zarr

            data = zarr.open(label, mode="r", use_consolidated=False)
        else:
            import pandas as pd

            data = pd.read_csv(label, float_precision="round_trip")
    library = type(data).__module__.partition(".")[0]
    if library == "pandas":
        return Table(ArraySource(data.to_numpy(np.float64)), as_text(data.columns), label)
    if library == "dask":
        from pcdist.sources.dask_array import DaskSource

        return Table(DaskSource(data), numbered(data.shape[1]), label)
    if library == "zarr":
        from pcdist.sources.zarr_array import ZarrSource

        if hasattr(data, "shape"):
            return Table(ZarrSource(data), numbered(data.shape[1]), label)
        x = data[options.x or "X"]
        names = x.attrs.get("feature_names") or (
            data["feature_names"][:] if "feature_names" in data else numbered(x.shape[1])
        )
        beside = {
            name: lambda name=name: Table(ZarrSource(data[name]), [name], name)
            for name in data.array_keys()
        }
        return Table(ZarrSource(x), as_text(names), label, beside=beside)
    array = np.asarray(data)
    return Table(ArraySource(array), numbered(array.shape[1]), label)
