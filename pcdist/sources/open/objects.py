"""Objects in memory. Each library is recognised by name, so that none is imported to ask."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from pcdist.errors import PcdistError
from pcdist.sources.arrays.dask_array import DaskSource, with_known_sizes
from pcdist.sources.arrays.memory import ArraySource
from pcdist.sources.base.dataset import no_ids
from pcdist.sources.base.source import Source
from pcdist.sources.base.table import Request, Table, as_text, numbered
from pcdist.sources.open.files import listed_files, open_together
from pcdist.sources.open.lakes import Files
from pcdist.sources.open.streams import rereadable
from pcdist.sources.wrappers.masking import Masking, masked
from pcdist.storage.location import Location, is_path


def library_of(data: Any) -> str:
    """The library that defines an object's class, or the class that it extends."""
    known = ("pandas", "polars", "pyarrow", "scipy", "dask", "dask_expr", "zarr", "xarray")
    packages = [cls.__module__.partition(".")[0] for cls in type(data).__mro__]
    # AnnData's views of a matrix extend NumPy's and SciPy's classes.
    rest = "anndata" if "anndata" in packages and "numpy" not in packages else "numpy"
    return next((package for package in packages if package in known), rest)


def is_path_list(data: Any) -> bool:
    return isinstance(data, list | tuple) and len(data) > 0 and all(map(is_path, data))


def open_object(data: Any, label: str, request: Request) -> Table:
    if label == "X" and is_path_list(data):
        data = listed_files([Location.of(path, request.options.storage_options) for path in data])
    if isinstance(data := rereadable(data, label, request.executor), Files):
        return open_together(data, request)
    library = library_of(data)
    if library == "xarray":
        return _open_xarray(data, label, request)
    if library == "anndata":
        return _open_anndata(data, label, request)
    if library in ("pandas", "polars", "pyarrow") or (
        library != "numpy" and hasattr(data, "divisions")
    ):
        return _open_frame(data, library, label, request)
    if library == "numpy" and not _is_real(data):
        return _open_loose(data, label, request)
    if library == "dask" and hasattr(data, "compute_chunk_sizes"):
        data = with_known_sizes(data, request.executor.options.client)
    source = matrix_source(data, label)
    return Table(source, numbered(source.shape[1]), label, named=False)


def _is_real(data: Any) -> bool:
    return isinstance(data, np.ndarray) and data.dtype.kind in "biuf"


def matrix_source(matrix: Any, label: str) -> Source:
    """Open a NumPy, SciPy, Dask or Zarr array of samples by columns. A vector is one column."""
    library = library_of(matrix)
    if library == "scipy" and hasattr(matrix, "tocsr"):
        from pcdist.sources.arrays.sparse import SciPySource

        return SciPySource(matrix, label)
    if library == "scipy" or not hasattr(matrix, "dtype"):
        raise PcdistError(f"{label} has the type {type(matrix).__name__}, which is no matrix.")
    if matrix.ndim not in (1, 2) or matrix.dtype.kind not in "biuf":
        raise PcdistError(
            f"{label} has shape {matrix.shape} and type {matrix.dtype}. "
            "pcdist needs real numbers, as samples by columns."
        )
    if library == "zarr":
        from pcdist.sources.zarr.array import ZarrSource

        return ZarrSource(matrix)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if library == "dask":
        return DaskSource(matrix)
    if np.ma.is_masked(matrix):
        matrix = matrix.astype(np.float64).filled(np.nan)
    return ArraySource(np.asarray(matrix))


def _open_frame(data: Any, library: str, label: str, request: Request) -> Table:
    from pcdist.sources.frames import memory as frames

    unnamed = False
    if library == "pyarrow":
        import pyarrow as pa

        unnamed = isinstance(data, pa.Array | pa.ChunkedArray)
        data = pa.table({"x0": data} if unnamed else data)
    elif hasattr(type(data), "to_frame"):  # A series, or an index.
        unnamed = data.name in (None, "")
        data = data.to_frame(name="x0" if unnamed else data.name)
    elif library == "pandas" and data.ndim == 1:  # A categorical, or another extension array.
        import pandas as pd

        unnamed, data = True, pd.DataFrame({"x0": data})
    openers = {
        "pandas": frames.open_pandas,
        "polars": frames.open_arrow,
        "pyarrow": frames.open_arrow,
    }
    data = data.to_arrow() if library == "polars" else data
    table = openers.get(library, frames.open_dask_frame)(data, label, request)
    table.named &= not unnamed
    return table


def _open_loose(data: Any, label: str, request: Request) -> Table:
    """Open a list, a dictionary of columns, or a NumPy array of text, records or objects."""
    try:
        array = None if isinstance(data, dict) else np.asarray(data)
        if array is not None and (array.ndim not in (1, 2) or array.dtype.kind == "c"):
            shape = f"shape {array.shape} and type {array.dtype}"
            raise ValueError(
                f"it has {shape}" if array.ndim else f"its type is {type(data).__name__}"
            )
        if _is_real(array):
            return open_object(array, label, request)
        import pandas as pd

        frame = pd.DataFrame(data if array is None else array).infer_objects()
    except (ValueError, TypeError) as error:
        raise PcdistError(
            f"{label} is not a table of real numbers: {error}. "
            "Give a path, an array or a data frame."
        ) from error
    table = _open_frame(frame, "pandas", label, request)
    table.identifiers = no_ids
    return table


def _open_xarray(data: Any, label: str, request: Request) -> Table:
    import xarray

    from pcdist.sources.zarr.dimensioned import Axes
    from pcdist.sources.zarr.variables import NamedArray

    if isinstance(data, xarray.DataArray):
        data = data.to_dataset(
            name=data.name if data.ndim == 1 and data.name not in (None, *data.coords) else "X"
        )
    elif not isinstance(data, xarray.Dataset):
        raise PcdistError(
            f"{label} is an xarray {type(data).__name__}. Give a Dataset or a DataArray."
        )

    def source(variable: Any, axis: int) -> Source:
        # A variable that still lies in a file is read in chunks, and not loaded.
        array = (
            variable if variable.chunks or variable._in_memory else variable.chunk("auto")
        ).data
        array = np.moveaxis(array, axis, 0)
        flat = array.reshape(len(array), -1) if array.ndim > 2 else array
        return masked(matrix_source(flat, label), masking(variable))

    def masking(variable: Any) -> Masking:
        """Find what marks a value as missing. xarray leaves the valid range in stored numbers."""
        own = Masking.of(variable.attrs, variable.dtype, label, request.options)
        stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
        if stored.kind == "f" or variable.dtype.kind != "f" or not own.bounded:
            return own
        packed = Masking.of({**variable.attrs, **variable.encoding}, stored, label, request.options)
        if packed.valid_after != Masking().valid_after:
            return own
        ends = (np.array(packed.valid) + np.array([-0.5, 0.5])) * packed.scale + packed.offset
        return dataclasses.replace(own, valid=(ends.min(), ends.max()))

    def inspect(name: object, variable: Any, table: Table, _axis: int) -> None:
        table.warnings += masking(variable).note(f"{name} of {label}")

    variables = {
        str(name): NamedArray(
            str(name),
            f"{name} of {label}",
            variable.shape,
            tuple(map(str, variable.dims)),
            variable.dtype.kind in "biuf",
            variable.to_numpy,
            partial(source, variable),
            variable.attrs,
            partial(inspect, name, variable),
        )
        for name, variable in data.variables.items()
    }
    return Axes(variables, list(map(str, data.coords)), label, request).table()


def _open_anndata(data: Any, label: str, request: Request) -> Table:
    from pcdist.sources.frames.annotation import annotate, matrix_path

    if not hasattr(data, "obs") or (data.isbacked and data.is_view):
        raise PcdistError(
            f"{label} is not a whole AnnData object. Call .to_memory() on it, or write it and "
            "give the path."
        )
    owners = {
        path: owner for path, owner in (("X", data), ("raw/X", data.raw)) if owner is not None
    }
    present = [path for path, owner in owners.items() if owner.X is not None]
    path = matrix_path(request.options.x, filter(None, data.layers), present, label)
    if data.isbacked and path in owners:  # Layers are in memory even then.
        from pcdist.sources.frames.h5ad import stored_matrix

        source, _ = stored_matrix(Location.of(data.filename, None), request)
    else:
        matrix = owners[path].X if path in owners else data.layers[path.removeprefix("layers/")]
        source = matrix_source(
            matrix.to_memory() if hasattr(matrix, "to_memory") else matrix, label
        )
    table = Table(source, as_text(owners.get(path, data).var_names), label)
    annotate(
        table,
        data.obs.columns,
        lambda name: data.obs_names if name is None else data.obs[name],
        request,
    )
    return table
