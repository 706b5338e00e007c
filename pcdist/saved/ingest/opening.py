"""Opens a batch so that it is read as the store's earlier ones were."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cache, partial
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, differences, listing
from pcdist.execution.executor import Executor
from pcdist.saved.format.state import Columns
from pcdist.saved.ingest import late, recipes
from pcdist.saved.ingest.labels import KeyedCoder
from pcdist.saved.provenance.origin import Opened, address_of, stamp_of
from pcdist.sources.base.alleles import Turn, turn_to
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.limits import FEW_LABELS
from pcdist.sources.base.source import Window
from pcdist.sources.base.table import Kind, Request, Table
from pcdist.sources.open.dataset import loaded_if_costly, open_tables, with_own_alleles
from pcdist.sources.open.detect import is_zarr
from pcdist.sources.open.lakes import Files
from pcdist.sources.open.objects import library_of
from pcdist.sources.options import LAYOUT, ReadOptions, split_names, term_flags
from pcdist.sources.roles.assemble import assemble
from pcdist.sources.roles.coder import Coder
from pcdist.sources.wrappers.combine import Gathered
from pcdist.storage.location import Location, is_path
from pcdist.support.arrays import Index

_FEW_ROWS = 8  # In fewer, a column with no value probably just has gaps.
# What may differ from batch to batch, and so is recorded with each.
_OWN = (
    *("x", "sample_id", "ignore", "na", "not_na", "transpose", "by_position", "covariates"),
    "date_order",
    *LAYOUT,
    *(f"y_{key}" for key in LAYOUT),
)
_FIXED = ("response", "adjust", "weights", "exposure", "keep", "maf", "region")


def _location(data: Any, storage: Mapping[str, Any] | None) -> Location | None:
    if is_path(data):
        return Location.of(data, storage)
    if library_of(data) == "zarr" and type(getattr(data, "store", None)).__name__ == "LocalStore":
        return Location.of(data.store.root / data.path, None)
    return None


def _is_member(location: Location | None, y: Any) -> bool:
    """Say whether `y` names an array of the store, and not a table."""
    if not is_path(y) or os.path.isabs(y):  # noqa: PTH117
        return False
    if location is not None and is_zarr(location):
        inside = (location / os.fspath(y).strip("/"), location / "obs" / os.fspath(y))
        if any(map(is_zarr, inside)):
            return True
    table = Location.of(y, None)
    return not (table.remote or table.is_file() or table.is_folder() or table.matches())


def describe(
    data: Any, y: Any, reading: Mapping[str, Any], executor: Executor, wants_ids: bool
) -> tuple[Columns, Opened]:
    """Open the first batch of a store, which decides its columns."""
    options, terms = ReadOptions.from_keywords(**reading), bool(term_flags(reading))
    if options.auto and reading.get("missing") is None:
        options = replace(options, missing="indicate")
    location = _location(data, options.storage_options)
    stamp = stamp_of(location, (y, options.covariates), options.storage_options)
    # A store with terms keeps every spelling of a label, since later batches may bring more.
    request = Request(replace(options, every_spelling=terms), executor, wants_ids=wants_ids)
    table, separate, named = open_tables(data, y, request)
    empty = [table.names[j] for j, remark in table.remarks.items() if remark.kind is Kind.EMPTY]
    if options.missing in ("mean", "indicate") or table.source.shape[0] < _FEW_ROWS:
        for each in (table, *filter(None, [separate])):
            each.remarks = {j: r for j, r in each.remarks.items() if r.kind is not Kind.EMPTY}
    dataset = assemble(table, separate, named, coding=KeyedCoder if terms else Coder)
    dataset = _as_batch(dataset, table, request)
    for name in (n for n in dataset.covariates if len(dataset.codings.get(n, ())) > FEW_LABELS):
        raise PcdistError(
            f"The covariate {name} has {len(dataset.codings[name]):,} labels, and a store holds "
            f"the products of up to {FEW_LABELS:,}. Select from the data itself."
        )
    given = _plain(options, (*_FIXED, *_OWN))
    if _is_member(location, y):
        given["y"] = os.fspath(y)
    elif y is not None:
        given["response"] = list(dataset.responses)
    variants = dataset.variants
    columns = Columns(
        list(dataset.names),
        list(dataset.responses),
        list(dataset.covariates),
        options.missing,
        {name: list(labels) for name, labels in dataset.codings.items()},
        [name for name in empty if dataset.codings.get(name) == ()],
        given,
        variants.record(dataset.responses + dataset.covariates) if variants else None,
        terms=recipes.recipe_of(dataset, options, reading) if terms else None,
        late=list(table.late) or None,
    )
    return columns, Opened(
        dataset, None, location, *_origin(location, y, options), stamp, table, columns
    )


def _plain(options: ReadOptions, keys: Sequence[str]) -> dict[str, Any]:
    """Return those of `keys` that were given, as values that JSON can hold."""
    table = options.covariates
    address = address_of(Location.of(table, None)) if is_path(table) else None
    values = asdict(replace(options, storage_options=None, codings=None, covariates=address))
    return {
        key: list(values[key]) if isinstance(values[key], tuple) else values[key]
        for key in keys
        if values[key] not in (None, ())
    }


def _origin(
    location: Location | None, y: Any, options: ReadOptions
) -> tuple[str | None, dict[str, Any]]:
    """Return the address and the keywords that open a batch again."""
    reading = _plain(options, _OWN)
    if _is_member(location, y):
        reading["y"] = os.fspath(y)
    elif is_path(y):
        reading["y"] = address_of(Location.of(y, None))
    piped = location and not location.remote and location.is_file() and location.is_pipe()
    lasting = not piped and all(each is None or is_path(each) for each in (y, options.covariates))
    return address_of(location) if location and lasting else None, reading


def require_same_settings(columns: Columns, reading: Mapping[str, Any], label: str) -> None:
    """Refuse the keywords that would make a batch another kind of data."""
    options = ReadOptions.from_keywords(**reading)
    require_unchanged("weights", options.weights, columns.weights, label)
    recipes.require_same_terms(columns, reading, label)
    for key in ("maf", "region"):
        if getattr(options, key) not in (None, columns.reading.get(key)):
            raise PcdistError(
                f"The first batch of {label} decided its variants. Leave out --{key}."
            )
    for key, held in (("response", columns.responses), ("adjust", columns.adjusted)):
        known = {*held, *split_names(columns.reading.get(key, ()), held)}
        wanted = set(split_names(getattr(options, key), known))
        if wanted and wanted not in (
            set(held),
            set(split_names(columns.reading.get(key, ()), held)),
        ):
            raise PcdistError(
                f"{label} was made with --{key} {listing(held) or 'unset'}, and all its batches "
                f"must be. Leave out --{key}, or make another store."
            )
    require_unchanged("missing", reading.get("missing"), columns.missing, label)


def require_unchanged(key: str, given: object, held: object, label: str) -> None:
    """Refuse another value for a keyword that a store was made with."""
    if given not in (None, held):
        flag = f"--{key.replace('_', '-')}"
        raise PcdistError(
            f"{label} was made with {flag} {held or 'unset'}, and all its batches must be: "
            f"that cannot be changed now. Leave out {flag}, or make another store."
        )


def open_batch(
    columns: Columns,
    data: Any,
    y: Any,
    reading: Mapping[str, Any],
    executor: Executor,
    known: bool = False,
    wants_ids: bool = True,
) -> Opened:
    """Open a later batch. `reading` holds what differs from the store's own keywords.

    A source that is `known` had arrays of one length, so a difference now means an append.
    """
    given = ReadOptions.from_keywords(**reading)
    location = _location(data, given.storage_options)
    keywords = {**columns.reading, "missing": columns.missing, "codings": columns.codings}
    if columns.terms:
        keywords |= recipes.later_keywords(columns)
    member, maf = keywords.pop("y", None), keywords.pop("maf", None)
    stored = location is not None and (is_zarr(location) or location.name.endswith(".zip"))
    if not stored and library_of(data) not in ("zarr", "xarray", "anndata"):
        keywords.pop("x", None)
    elif y is None:
        y = member
    by_array = _is_member(location, y)
    if (y is not None and not by_array) or (y is None and "y" in columns.reading):
        keywords["response"] = columns.responses
    keywords |= _plain(given, _OWN)
    if given.covariates is not None:
        keywords["covariates"] = given.covariates
    keywords["ignore"] = [*columns.reading.get("ignore", ()), *given.ignore]
    options = ReadOptions.from_keywords(**keywords, storage_options=given.storage_options)
    stamp = stamp_of(location, (y, options.covariates), options.storage_options)
    request = Request(options, executor, wants_ids=wants_ids)
    try:
        dataset, table, columns, ahead = _open_later(data, y, request, columns, known and stored)
    except PcdistError as error:
        if y is None and f" '{columns.responses[0]}'. " in str(error):
            hint = "If the response is in a separate table, name that with --y."
            raise PcdistError(f"{error} {hint}") from None
        raise
    if maf is not None:  # Frequencies differ from batch to batch, and the first has decided.
        at = np.flatnonzero(np.isin(dataset.names, columns.names))
        dataset = replace(
            dataset,
            x=Window(dataset.x, columns=at),
            names=[dataset.names[j] for j in at.tolist()],
            variants=dataset.variants and dataset.variants.take(at),
        )
    for name in dataset.set_aside.keys() & set(columns.names if dataset.set_aside else ()):
        raise PcdistError(
            f"In {dataset.label}, '{name}' is {dataset.set_aside[name]}, but earlier rows had "
            "numbers there. Give it its earlier type, or make the store again."
        )
    order = match_names(columns.names, dataset.names, dataset.label, "columns")
    responses = match_names(columns.responses, dataset.responses, dataset.label, "responses")
    covariates = match_names(columns.covariates, dataset.covariates, dataset.label, "covariates")
    if responses is not None or covariates is not None:
        own = [*dataset.responses, *dataset.covariates]
        within = np.array([own.index(name) for name in (*columns.responses, *columns.covariates)])
        within = np.append(within, np.arange(len(own), dataset.side.shape[1]))  # The weights.
        dataset = replace(
            dataset,
            side=Gathered([dataset.side], np.zeros_like(within), within),
            responses=tuple(columns.responses),
            covariates=tuple(columns.covariates),
        )
    origin = _origin(location, y, options)
    return Opened(dataset, order, location, *origin, stamp, table, columns, ahead=ahead)


def turn_of(columns: Columns, data: Dataset, label: str = "the store") -> Turn:
    """Find the variants of a batch that count another allele than the store does.

    `open_batch` leaves them as the file has them, because the ledger knows rows by those values.
    """
    alleles = data.variants.alleles if data.variants else None
    return turn_to(columns.alleles, alleles, label, data.label)


def match_names(
    wanted: Sequence[str], present: Sequence[str], label: str, what: str, other: str = "the store"
) -> Index | None:
    """Find each wanted name among the present ones, or return None if the lists are the same."""
    if list(wanted) == list(present):
        return None
    place, known = {name: j for j, name in enumerate(present)}, set(wanted)
    lacking = [name for name in wanted if name not in place]
    if faults := differences(lacking, [name for name in present if name not in known]):
        fix = f"Every batch needs the same {what}."
        if what == "columns" and not lacking and other == "the store":
            fix = (
                "Leave the others out with --ignore. Only a store of tables that was made with "
                "--auto or --missing mean takes new columns, as the earlier rows have gaps there."
            )
        raise PcdistError(f"{label} has other {what} than {other}: it {faults}. {fix}")
    return np.array([place[name] for name in wanted], np.int64)


def _open_later(
    data: Any, y: Any, request: Request, columns: Columns, growing: bool
) -> tuple[Dataset, Table, Columns, int]:
    """Open a later batch. Return with it the store's columns, and any that the batch adds.

    A writer extends the arrays of a `growing` store one by one, so they are cut to the shortest.
    The last value counts the further rows that the longest has.
    """
    # The column of `batch_by` is read as labels, unless its numbers have a role.
    labels = {columns.batch_by} - {None, *columns.names, *columns.responses, *columns.covariates}
    as_labels = replace(
        request.options, categorical=(*request.options.categorical, *map(str, labels))
    )
    table, separate, options = open_tables(data, y, replace(request, options=as_labels))
    coding = KeyedCoder if columns.terms else Coder
    options = replace(options, categorical=request.options.categorical)
    table, lengths = late.with_gaps(table, _may_lack(columns, data, table)), [table.source.shape[0]]

    def beside(open_array: Callable[[], Table], rows: int) -> Table:
        array = open_array()
        lengths.append(array.source.shape[0])
        return _cut(array, rows)

    while True:
        rows, given = min(lengths), table
        if growing and separate is None:
            arrays = {name: partial(beside, each, rows) for name, each in table.beside.items()}
            given = replace(_cut(table, rows), beside=arrays)
        try:
            dataset = assemble(given, separate, options, coding=coding)
            break
        except PcdistError:
            if not 0 < min(lengths) < rows:
                raise
    held = {*columns.names, *columns.codings}
    added = [name for name in (*dataset.names, *dataset.set_aside) if name not in held]
    if added and table.named and not (table.variants or table.beside):
        # A column is judged once it has a value.
        empty = {table.names[j] for j, own in table.remarks.items() if own.kind is Kind.EMPTY}
        if columns.missing in ("mean", "indicate"):
            factors = bool(columns.terms and columns.terms.factors)
            coder = coding(replace(options, codings=None, factors=factors))
            columns = late.with_columns(columns, table, [n for n in added if n not in empty], coder)
        codings = {**{k: tuple(v) for k, v in columns.codings.items()}, **(options.codings or {})}
        ignore = (*options.ignore, *empty.intersection(added))
        dataset = assemble(
            given, separate, replace(options, codings=codings, ignore=ignore), coding=coding
        )
    if columns.empty:
        _require_still_empty(table, columns.empty, dataset)
    return _as_batch(dataset, table, request), table, columns, max(lengths) - rows


def _may_lack(columns: Columns, data: Any, table: Table) -> list[str]:
    """List the columns that a batch need not have. The files of a lake may lack any.

    Without a log, that holds only if they add none, as a new name may be that of an old column.
    """
    held = [*columns.names, *columns.responses]
    others = {*held, *columns.covariates, *columns.codings, *columns.reading.get("ignore", ())}
    of_lake = isinstance(data, Files) and (data.logged or any(data.partitions or ()))
    lenient = of_lake and (data.logged or others | {columns.weights} >= {*table.names})
    return [*(columns.late or ()), *(held if lenient else ())]


def _as_batch(dataset: Dataset, table: Table, request: Request) -> Dataset:
    @cache
    def ids() -> Any:
        if not (table.has_ids and request.wants_ids):
            return ()
        from pcdist.sources.roles.join import sample_ids

        return sample_ids(table, request.options.sample_id).arrow()[: dataset.x.shape[0]]

    dataset = with_own_alleles(dataset, table)
    return replace(dataset, side=loaded_if_costly(dataset.side, request.executor), ids=ids)


def _cut(table: Table, rows: int) -> Table:
    if table.source.shape[0] <= rows:
        return table
    return replace(table, source=Window(table.source, slice(0, rows)))


def _require_still_empty(table: Table, empty: Collection[str], dataset: Dataset) -> None:
    aside = set(empty) & set(dataset.codings)  # An ignored column has no coding.
    present = [
        name for j, name in enumerate(table.names) if name in aside and j not in table.remarks
    ]
    if present:
        raise PcdistError(
            f"{table.label} has numbers in {listing(present)}, which the store lacks because its "
            "first batch had no value there. Go on without them with --ignore, or make the store "
            "again and start with this batch."
        )
