"""The plain layout: a group with `X`, samples by columns, and other arrays beside it."""

from dataclasses import replace
from functools import partial

import zarr

from pcdist.errors import PcdistError
from pcdist.sources.limits import require_columns
from pcdist.sources.table import Request, Table, as_text, numbered
from pcdist.sources.zarr.members import find, load, members, require_array
from pcdist.sources.zarr.variables import Variable, fitting_names, stored_variable, vector_table

SAMPLE_IDS = "sample_id"


def matrix_table(variable: Variable, label: str, request: Request) -> Table:
    """An array of samples by columns, with nothing beside it."""
    if len(variable.shape) not in (1, 2):
        raise PcdistError(
            f"{variable.label} has shape {variable.shape}. pcdist needs samples by columns, or "
            "dimensions with names, as xarray writes them."
        )
    count = (*variable.shape, 1)[1]
    require_columns(count, label, request.executor.budget)
    names = variable.column_names(count)
    table = Table(variable.source(0), names or numbered(count), label, named=names is not None)
    variable.inspect(table, 0)
    return table


def open_plain(group: zarr.Group, label: str, request: Request) -> Table:
    options, budget = request.options, request.executor.budget
    path = (options.x or "X").strip("/")
    variable = stored_variable(path, require_array(group, path, label, "--x"), request)
    table = matrix_table(variable, label, request)
    folder = path.rpartition("/")[0]
    listed = find(group, f"{folder}/feature_names", label)
    # Beside another array than X, names of another length are not meant for it.
    count = len(table.names)
    if not table.named and isinstance(listed, zarr.Array) and (path == "X" or listed.size == count):
        names = fitting_names(load(listed, budget), count, f"The array feature_names of {label}")
        table = replace(table, names=names, named=True)

    arrays = {name: m for name, m in members(group, label).items() if isinstance(m, zarr.Array)}
    # A web server may not list its folders, and a named array may lie in another group.
    for name in {"y", SAMPLE_IDS, options.sample_id or "y", *options.response, *options.beside}:
        if name not in arrays and isinstance(member := find(group, name, label), zarr.Array):
            arrays[name] = member
    if request.y is not None:
        arrays[request.y] = require_array(group, request.y, label, "--y")
    ids = options.sample_id if options.sample_id in arrays else SAMPLE_IDS
    table.noun = "array or column"
    table.beside = {
        name: partial(vector_table, stored_variable(name, array, request), request)
        for name, array in arrays.items()
        if name not in (path, "feature_names", ids)
    }
    if "covariates" in table.beside and not options.adjust:
        table.warnings.append(f"The covariates of {label} are not held fixed without --adjust.")
    if ids in arrays:
        table.identifiers = lambda: {ids: as_text(load(arrays[ids], budget))}
    return table
