"""The plain layout: a group with `X`, samples by columns, and other arrays beside it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import zarr

from pcdist.errors import PcdistError
from pcdist.sources.base.limits import require_columns
from pcdist.sources.base.source import spans
from pcdist.sources.base.table import Request, Table, as_text, numbered
from pcdist.sources.base.variants import Variants
from pcdist.sources.genotypes.narrowing import narrow
from pcdist.sources.zarr.members import find, load, members, require_array
from pcdist.sources.zarr.variables import NamedArray, fitting_names, stored_variable, vector_table
from pcdist.support.arrays import Floats, Index

SAMPLE_IDS = "sample_id"
VARIANTS = "pcdist_variants"  # The group in which `convert` describes genotypes.


def matrix_table(variable: NamedArray, label: str, request: Request) -> Table:
    """Open an array of samples by columns that has nothing beside it."""
    if len(variable.shape) not in (1, 2):
        raise PcdistError(
            f"{variable.label} has shape {variable.shape}. pcdist needs samples by columns, or "
            "dimensions with names, as xarray writes them."
        )
    count = (*variable.shape, 1)[1]
    require_columns(count, label, request.executor.budget)
    names = variable.column_names(count)
    return variable.table(0, names or numbered(count), label, named=names is not None)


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
    if path == "X" and isinstance(described := find(group, VARIANTS, label), zarr.Group):
        return _with_variants(table, described, request)
    return table


def _with_variants(table: Table, group: zarr.Group, request: Request) -> Table:
    """Give converted genotypes their positions and alleles, and apply `--region` and `--maf`."""
    label, source = f"{VARIANTS} of {table.label}", table.source
    record: dict[str, Any] = dict(group.attrs)
    for key in ("chromosome", "position", "allele", "other"):
        record[key] = load(require_array(group, key, label), request.executor.budget).tolist()
    try:
        table.variants = Variants.from_record(record, table.names)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise PcdistError(
            f"The group {label} does not describe the columns of X. Convert the data again."
        ) from None

    def frequencies(columns: Index) -> Floats:
        copies, calls = np.zeros((2, len(columns)))
        for rows in spans(source.row_edges):
            block = source.read(rows, columns)
            copies += np.nansum(block, axis=0, dtype=np.float64)
            calls += (block == block).sum(axis=0)
        return copies / np.maximum(calls, 1) / record["ploidy"]

    return narrow(table, request, frequencies)[0]
