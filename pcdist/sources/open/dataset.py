"""Opens any supported data as a `Dataset`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pcdist.errors import NoRows, PcdistError, listing, not_found
from pcdist.execution.executor import Executor
from pcdist.sources.arrays.memory import ArraySource
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Source, read_in_turn, spans
from pcdist.sources.base.table import PEDIGREE, Kind, Request, Table, response_names
from pcdist.sources.open import detect
from pcdist.sources.open.objects import library_of, open_object
from pcdist.sources.open.streams import rereadable
from pcdist.sources.options import ReadOptions, split_names
from pcdist.sources.roles.assemble import assemble
from pcdist.sources.roles.categorical import forgive_strays, mixed_labels
from pcdist.sources.roles.finder import require_same_rows
from pcdist.sources.wrappers.conventions import (
    has_pedigree,
    keep_columns,
    with_cases,
    with_conventions,
)
from pcdist.sources.wrappers.running import mark_running_numbers
from pcdist.storage.location import Location, is_path

_SMALL_SIDE = 2**20  # Cells.


def open_dataset(data: Any, y: Any, options: ReadOptions, executor: Executor) -> Dataset:
    """Open a path, URL, glob or object in memory, and give its columns their roles.

    `y` is None, an object in memory, the path of an array within the store, or a table's path.
    """
    request = Request(options, executor, wants_ids=bool(options.grouping))
    table, separate, options = open_tables(data, y, request)
    dataset = with_own_alleles(assemble(table, separate, options), table)
    (n, p), side = dataset.x.shape, dataset.side
    # Each strip of wide data would read the response again.
    often = p > n and n * side.shape[1] <= _SMALL_SIDE
    return replace(dataset, side=(_loaded if often else loaded_if_costly)(side, executor))


def with_own_alleles(dataset: Dataset, table: Table) -> Dataset:
    """Forget the alleles of a variant whose name a column of another table has taken over."""
    variants = dataset.variants
    if not (variants and variants.alleles and (taken := dataset.elsewhere.keys() & table.names)):
        return dataset
    alleles = variants.alleles.only(name for name in variants.alleles.names if name not in taken)
    return replace(dataset, variants=replace(variants, alleles=alleles))


def loaded_if_costly(side: Source, executor: Executor) -> Source:
    """Load responses that are costly to read again: joined ones, those in a sparse or lazy X."""
    parts = [part for part in getattr(side, "parts", ()) if not isinstance(part, ArraySource)]
    if not any(part.sparse or part.deferred or not part.portable for part in parts):
        return side
    return _loaded(side, executor)


def _loaded(side: Source, executor: Executor) -> Source:
    values, columns = np.empty(side.shape), np.arange(side.shape[1])
    with executor.progress.stage("Reading the response", side.shape[0]):
        for rows, part in read_in_turn(side, spans(side.row_edges), columns):
            executor.check_time()
            values[rows] = part
            executor.progress.advance(rows.stop - rows.start)
    return ArraySource(values)


def open_tables(data: Any, y: Any, request: Request) -> tuple[Table, Table | None, ReadOptions]:
    """Open the data and any separate table, line up their rows, and name the response."""
    options = request.options
    place = Location.of(data, options.storage_options) if is_path(data) else None
    node = detect.zarr_node(place, request.executor) if place else _zarr_object(data)
    label = place.label if place else "X"
    member = separate = covariates = None
    if node is not None and is_path(y) and not os.path.isabs(y):  # noqa: PTH117
        from pcdist.sources.zarr.open import names_member

        member = names_member(node, os.fspath(y), label)
    if place is not None and node is None and not detect.exists(place):
        detect.open_path(place, request)  # Say so before a long read of the other table.
    if options.covariates is not None:
        request = replace(request, paired=True, wants_ids=True)
        covariates = _open_separate(options.covariates, None, label, request, "--adjust")
    if y is not None and member is None:
        request = replace(request, paired=True)
        separate = _open_separate(y, node, label, request, "--response")
        dims = getattr(y, "dims", ()) if library_of(y) == "xarray" else ()
        request = replace(
            request,
            wants_ids=request.wants_ids or separate.has_ids,
            samples=None if options.transpose else separate.source.shape[0],
            dimension=str(next(iter(dims))) if dims else None,
        )
    request = replace(request, y=member, wants_ids=request.wants_ids or bool(options.transpose))
    table = _open(data, place, node, label, request)
    if table.source.shape[0] == 0:
        raise NoRows(f"{table.label} has no rows.")
    if (
        options.x is not None
        and node is None
        and table.noun == "column"
        and library_of(data) != "xarray"
    ):
        raise PcdistError(
            f"--x names an array of a Zarr store, and {label} is none. Use --ignore for columns."
        )
    if table.variants is None and (options.maf is not None or options.region is not None):
        raise PcdistError(
            f"--maf and --region narrow genotypes, and {label} is neither PLINK nor VCF Zarr."
        )
    table = with_conventions(_upright(table, separate if is_path(y) else None, options), options)
    keep_columns(table, options)
    _require_sample_id(table, separate, options)
    # VCF Zarr has no such conventions, and was read without them.
    of_plink = has_pedigree(table) or (table.variants is not None and node is None)
    if member is not None:
        options = _with_member(table, member, options)
    if separate is not None:
        separate = _prepared(y, table, separate, options, of_plink)
        options = _with_responses(table, separate, options, is_path(y))
        separate = _lined_up(data, y, table, separate, request)
    responding = table if separate is None else separate
    if (of_plink or has_pedigree(responding)) and responding.variants is None:
        with_cases(responding, split_names(options.response, responding.names), options)
    if covariates is not None:
        _name_values(
            _prepared(options.covariates, table, covariates, options, of_plink), "covariate"
        )
        fixed = _lined_up(data, options.covariates, table, covariates, request)
        table.beside = {**table.beside, "covariates": lambda: fixed}
    mark_running_numbers(table, replace(request, options=options))
    return table, separate, options


def _upright(table: Table, separate: Table | None, options: ReadOptions) -> Table:
    """Transpose a table if its samples are its columns."""
    if options.transpose:
        from pcdist.sources.wrappers.transposed import transposed

        return transposed(table)
    if separate is not None and options.transpose is not False:
        from pcdist.sources.wrappers.transposed import header_holds_ids, transposed

        if header_holds_ids(table, separate):
            table = transposed(table)
            table.warnings.append(
                f"The header of {table.label} holds the sample IDs of {separate.label}, so it is "
                "read with the samples in columns. --no-transpose overrules that."
            )
    return table


def _prepared(
    given: Any, table: Table, other: Table, options: ReadOptions, of_plink: bool
) -> Table:
    """Apply the missing codes to a separate table, and find its IDs."""
    if is_path(given) and not options.by_position and options.sample_id is None:
        from pcdist.sources.roles.join import find_unnamed_ids

        find_unnamed_ids(table, other)
    return with_conventions(other, options, of_plink)


def _name_values(table: Table, stem: str, given: Sequence[str] = ()) -> None:
    """Name the columns of a table that has no header, but for those that hold its IDs."""
    if not table.named and not set(given) & set(table.names):
        ids = [name for name in table.names if name in PEDIGREE]
        count = len(table.names) - len(ids)
        table.names = [*ids, *(given if len(given) == count else response_names(count, stem))]


def _zarr_object(data: Any) -> Any:
    """The Zarr group or array that the data is, if any."""
    if library_of(data) != "zarr":
        return None
    import zarr

    from pcdist.sources.zarr.members import current

    if isinstance(data, zarr.Array | zarr.Group):
        return current(data)
    raise PcdistError("Give a Zarr group or array: open the store with zarr.open(store, mode='r').")


def _open(data: Any, place: Location | None, node: Any, label: str, request: Request) -> Table:
    if node is not None:
        from pcdist.sources.zarr.open import open_zarr

        table = open_zarr(node, label, request)
    else:
        table = _open_table(data, place, label, request)
        forgive_strays(table, request.options)
    options = request.options  # A later batch may inherit them from one of another format.
    if (options.footer or options.data_line) and not table.has_lines and options.codings is None:
        raise PcdistError(
            f"--footer and --data-line are for text tables and workbooks, and {label} is neither. "
            "Remove its rows beforehand."
        )
    return table


def _open_table(data: Any, place: Location | None, label: str, request: Request) -> Table:
    """Open a table. Under --factors, open it again if some of its labels were taken for numbers."""
    data = rereadable(data, label, request.executor)
    opener = partial(detect.open_path, place) if place else partial(open_object, data, label)
    table, options = opener(request), request.options
    if not options.tests_labels or options.codings is not None or options.transpose:
        return table
    only_once = place is not None and place.is_pipe()
    if only_once or not (mixed := mixed_labels(table, split_names(options.ignore, table.names))):
        return table
    options = replace(options, categorical=(*options.categorical, *mixed))
    table = opener(replace(request, options=options))
    table.warnings.append(
        f"Read as labels, since words stand among a few numbers: {listing(mixed)}. "
        "If a word means that a number is missing, give it to --na."
    )
    return table


def _open_separate(y: Any, store: Any, store_label: str, request: Request, flag: str) -> Table:
    """Open a table of responses or covariates."""
    options = request.options.of_separate()
    request = replace(request, options=options, wants_ids=True, separate=True)
    if not is_path(y):
        if library_of(y) == "dask":
            y = y.compute(scheduler=request.executor.options.client or None)
        elif library_of(y) == "xarray" and getattr(y, "ndim", 0) == 1:
            y = y.to_series() if y.dims[0] in y.coords else y.to_series().reset_index(drop=True)
        elif library_of(y) == "xarray" and len(getattr(y, "sizes", ())) == 1:
            y = y.to_dataframe()[list(y.data_vars)]
        return _open(y, None, _zarr_object(y), "y", request)
    place = Location.of(y, options.storage_options)
    node = detect.zarr_node(place, request.executor)
    if node is None and not detect.exists(place):
        if hasattr(store, "members"):
            from pcdist.sources.zarr.members import require_array

            try:
                require_array(store, place.label, store_label)
            except PcdistError as error:
                raise PcdistError(f"--y {place.label} is no file, and {error}") from None
        raise PcdistError(f"{place.label} does not exist. To name a column, use {flag}.")
    return _open(y, place, node, place.label, request)


def _require_sample_id(table: Table, separate: Table | None, options: ReadOptions) -> None:
    name, tables = options.sample_id, [table] if separate is None else [separate, table]
    if name is None or any(name in (*each.names, each.dimension) for each in tables):
        return
    if not any(name in each.identifiers() for each in tables):
        known = [known for each in tables for known in (*each.identifiers(), *each.names)]
        place = " with ".join(each.label for each in reversed(tables))
        raise not_found("column of sample IDs", name, list(dict.fromkeys(known)), place)


def _with_member(table: Table, member: str, options: ReadOptions) -> ReadOptions:
    """Make the array of `--y` the response, or the place of the responses that are named."""
    if member not in table.beside:
        raise PcdistError(
            f"--y {member} is not an array with a value for each sample of {table.label}."
        )
    if options.response:
        table.beside = {**table.beside, "y": table.beside[member]}
    return replace(options, response=options.response or (member,))


def _with_responses(
    table: Table, separate: Table, options: ReadOptions, from_file: bool
) -> ReadOptions:
    """Name the response where the separate table leaves no doubt of it."""
    if not separate.names:
        raise PcdistError(f"{separate.label} has no columns.")
    stem = "y" if "y" not in table.names else "response"
    _name_values(separate, stem, split_names(options.response, ()))
    if options.response:
        return options
    others = split_names([*options.beside, *options.ignore], separate.names)
    usable = [
        name
        for j, name in enumerate(separate.names)
        if name not in others and name not in PEDIGREE[:2] and _may_respond(separate, j)
    ] or separate.names[:1] * (len(separate.names) == 1)
    if from_file and separate.named and len(usable) > 1:
        usable = [name for name in usable if name.lower() == "y"]
    if not usable:
        raise PcdistError(
            f"{separate.label} has the columns {listing(separate.names, 20)}. "
            "Name the response with --response."
        )
    return replace(options, response=tuple(usable))


def _may_respond(table: Table, position: int) -> bool:
    remark = table.remarks.get(position)
    paired = remark and remark.kind is Kind.LABELS and len(remark.labels) == 2
    return remark is None or remark.kind is Kind.FAULTY or bool(paired)


def _lined_up(data: Any, y: Any, table: Table, separate: Table, request: Request) -> Table:
    series = library_of(data) == library_of(y) == "pandas" and y.ndim == 1 and hasattr(y, "index")
    plain = not (table.has_ids and separate.has_ids) or (series and data.index.equals(y.index))
    if request.options.by_position or (plain and not is_path(y)):
        require_same_rows(table, separate)
        return separate
    from pcdist.sources.roles.join import aligned

    return aligned(table, separate, request, from_file=is_path(y))
