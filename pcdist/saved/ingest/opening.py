"""Opens a batch so that it is read as the store's earlier ones were."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cache, partial
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.execution.executor import Executor
from pcdist.saved.format.state import Columns
from pcdist.saved.ingest import recipes
from pcdist.saved.ingest.labels import KeyedCoder
from pcdist.saved.provenance.origin import Opened, address_of, is_path, is_zarr, stamp_of
from pcdist.sources.base.alleles import Turn, turn_to
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Window
from pcdist.sources.base.table import Kind, Request, Table
from pcdist.sources.open.dataset import loaded_if_costly, open_tables, with_own_alleles
from pcdist.sources.open.objects import library_of
from pcdist.sources.options import LAYOUT, ReadOptions, split_names, term_flags
from pcdist.sources.roles.assemble import assemble
from pcdist.sources.roles.coder import Coder
from pcdist.sources.wrappers.combine import Gathered
from pcdist.storage.location import Location
from pcdist.support.arrays import Index

_FEW_ROWS = 8  # In fewer, a column with no value probably just has gaps.
# What may differ from batch to batch, and so is recorded with each.
_OWN = (
    *("x", "sample_id", "ignore", "na", "not_na", "transpose", "by_position", "covariates"),
    "date_order",
    *LAYOUT,
    *(f"y_{key}" for key in LAYOUT),
)
_FIXED = ("response", "adjust", "weights", "keep", "maf", "region")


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
    data: Any, y: Any, reading: Mapping[str, Any], executor: Executor
) -> tuple[Columns, Opened]:
    """Open the first batch of a store, which decides its columns."""
    options, terms = ReadOptions.from_keywords(**reading), bool(term_flags(reading))
    if options.auto and reading.get("missing") is None:
        options = replace(options, missing="indicate")
    location = _location(data, options.storage_options)
    stamp = stamp_of(location, (y, options.covariates), options.storage_options)
    dataset, empty = _open_first(data, y, options, executor, terms)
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
        empty,
        given,
        variants.record(dataset.responses + dataset.covariates) if variants else None,
        terms=recipes.recipe_of(dataset, options, reading) if terms else None,
    )
    return columns, _opened(dataset, None, location, y, options, stamp)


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


def _opened(
    dataset: Dataset,
    order: Index | None,
    location: Location | None,
    y: Any,
    options: ReadOptions,
    stamp: str | None,
) -> Opened:
    reading = _plain(options, _OWN)
    if _is_member(location, y):
        reading["y"] = os.fspath(y)
    elif is_path(y):
        reading["y"] = address_of(Location.of(y, None))
    piped = location and not location.remote and location.is_file() and location.is_pipe()
    lasting = not piped and all(each is None or is_path(each) for each in (y, options.covariates))
    address = address_of(location) if location and lasting else None
    return Opened(dataset, order, location, address, reading, stamp)


def require_same_settings(columns: Columns, reading: Mapping[str, Any], label: str) -> None:
    """Refuse the keywords that would make a batch another kind of data."""
    options = ReadOptions.from_keywords(**reading)
    require_same_weights(columns, options, label)
    recipes.require_same_terms(columns, reading, label)
    for key in ("maf", "region"):
        if getattr(options, key) not in (None, columns.reading.get(key)):
            raise PcdistError(
                f"The first batch of {label} decided its variants. Leave out --{key}."
            )
    for key, held in (("response", columns.responses), ("adjust", columns.covariates)):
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
    if reading.get("missing") not in (None, columns.missing):
        raise PcdistError(
            f"{label} was made with --missing {columns.missing}, and all its batches must be. "
            "Leave out --missing, or make another store."
        )


def require_same_weights(columns: Columns, options: ReadOptions, label: str) -> None:
    if options.weights not in (None, columns.weights):
        raise PcdistError(
            f"{label} was made with --weights {columns.weights or 'unset'}, which cannot be "
            "changed now. Leave out --weights, or make another store."
        )


def open_batch(
    columns: Columns,
    data: Any,
    y: Any,
    reading: Mapping[str, Any],
    executor: Executor,
    known: bool = False,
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
        member = None
    if y is None:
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
    try:
        dataset, ahead = _open_later(data, y, options, executor, columns, known and stored)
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
    return replace(_opened(dataset, order, location, y, options, stamp), ahead=ahead)


def turn_of(columns: Columns, data: Dataset, label: str = "the store") -> Turn:
    """Find the variants of a batch that count another allele than the store does.

    `open_batch` leaves them as the file has them, because the ledger knows rows by those values.
    """
    found = data.variants.alleles if data.variants else None
    return turn_to(columns.alleles, found, label, data.label)


def match_names(
    wanted: Sequence[str], found: Sequence[str], label: str, what: str, other: str = "the store"
) -> Index | None:
    """Find each wanted name among those found, or return None if the lists are the same."""
    if list(wanted) == list(found):
        return None
    place, known = {name: j for j, name in enumerate(found)}, set(wanted)
    lacking = [name for name in wanted if name not in place]
    extra = [name for name in found if name not in known]
    if lacking or extra:
        faults = [f"{v} {listing(n)}" for v, n in (("lacks", lacking), ("adds", extra)) if n]
        fix = f"Every batch needs the same {what}."
        if what == "columns" and not lacking and other == "the store":
            fix = "Leave the others out with --ignore."
        raise PcdistError(
            f"{label} has other {what} than {other}: it {' and '.join(faults)}. {fix}"
        )
    return np.array([place[name] for name in wanted], np.int64)


def _open_first(
    data: Any, y: Any, options: ReadOptions, executor: Executor, terms: bool
) -> tuple[Dataset, list[str]]:
    """Open a first batch, and list the columns that it sets aside for having no value."""
    # A store with terms keeps every spelling of a label, since later batches may bring more.
    request = Request(replace(options, every_spelling=terms), executor, wants_ids=True)
    table, separate, options = open_tables(data, y, request)
    empty = [j for j, remark in table.remarks.items() if remark.kind is Kind.EMPTY]
    if options.missing in ("mean", "indicate") or table.source.shape[0] < _FEW_ROWS:
        for each in (table, *filter(None, [separate])):
            each.remarks = {j: r for j, r in each.remarks.items() if r.kind is not Kind.EMPTY}
    dataset = assemble(table, separate, options, coding=KeyedCoder if terms else Coder)
    aside = [table.names[j] for j in empty if dataset.codings.get(table.names[j]) == ()]
    return _as_batch(dataset, table, options, executor), aside


def _open_later(
    data: Any,
    y: Any,
    options: ReadOptions,
    executor: Executor,
    columns: Columns,
    growing: bool,
) -> tuple[Dataset, int]:
    """Open a later batch, and count the further rows that its longest array has.

    A writer extends the arrays of a `growing` store one by one, so they are cut to the shortest.
    """
    table, separate, options = open_tables(data, y, Request(options, executor, wants_ids=True))
    lengths = [table.source.shape[0]]

    def beside(open_array: Callable[[], Table], rows: int) -> Table:
        found = open_array()
        lengths.append(found.source.shape[0])
        return _cut(found, rows)

    while True:
        rows, given = min(lengths), table
        if growing and separate is None:
            arrays = {name: partial(beside, each, rows) for name, each in table.beside.items()}
            given = replace(_cut(table, rows), beside=arrays)
        try:
            dataset = assemble(
                given, separate, options, coding=KeyedCoder if columns.terms else Coder
            )
            break
        except PcdistError:
            if not 0 < min(lengths) < rows:
                raise
    if columns.empty:
        _require_still_empty(table, columns.empty, dataset)
    return _as_batch(dataset, table, options, executor), max(lengths) - rows


def _as_batch(dataset: Dataset, table: Table, options: ReadOptions, executor: Executor) -> Dataset:
    @cache
    def ids() -> Any:
        if not table.has_ids:
            return ()
        from pcdist.sources.roles.join import sample_ids

        return sample_ids(table, options.sample_id).arrow()[: dataset.x.shape[0]]

    dataset = with_own_alleles(dataset, table)
    return replace(dataset, side=loaded_if_costly(dataset.side, executor), ids=ids)


def _cut(table: Table, rows: int) -> Table:
    if table.source.shape[0] <= rows:
        return table
    return replace(table, source=Window(table.source, slice(0, rows)))


def _require_still_empty(table: Table, empty: Collection[str], dataset: Dataset) -> None:
    aside = set(empty) & set(dataset.codings)  # An ignored column has no coding.
    found = [name for j, name in enumerate(table.names) if name in aside and j not in table.remarks]
    if found:
        raise PcdistError(
            f"{table.label} has numbers in {listing(found)}, which the store lacks because its "
            "first batch had no value there. Go on without them with --ignore, or make the store "
            "again and start with this batch."
        )
