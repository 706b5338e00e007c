"""Opens a batch so that it is read as the store's earlier ones were."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.execution.executor import Executor
from pcdist.saved.detect import is_statistics
from pcdist.saved.opening import open_first, open_later
from pcdist.saved.state import Columns
from pcdist.sources.base import Dataset
from pcdist.sources.combine import Gathered
from pcdist.sources.location import Location, natural_order, without_secrets
from pcdist.sources.objects import library_of
from pcdist.sources.options import ReadOptions, split_names
from pcdist.sources.table import MARKERS
from pcdist.support.arrays import Index

_TABLE = re.compile(r".*\.((csv|tsv)(\.(gz|bz2|xz|zst))?|parquet|parq|pq)", re.IGNORECASE)
_TEXT_FORM = ("encoding", "delimiter", "decimal", "header_line")
# What may differ from batch to batch, and so is recorded with each.
_OWN = ("x", "sample_id", "ignore", *_TEXT_FORM)


@dataclass(frozen=True, eq=False)
class Opened:
    data: Dataset  # Its side is in the store's order, and its candidates in its own.
    order: Index | None  # Where each of the store's candidates is; None if in place.
    location: Location | None
    address: str | None  # None where it cannot be opened again.
    reading: dict[str, Any]  # What opens it again, besides the store's own keywords.
    stamp: str | None
    ahead: int = 0  # Further rows that only some of its arrays have so far.

    def own(self, columns: Index) -> Index:
        """The positions in `data` of some of the store's candidates."""
        return columns if self.order is None else self.order[columns]


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def is_zarr(location: Location) -> bool:
    if location.remote and "?" in location.address:
        return False
    return any((location / marker).is_file() for marker in MARKERS)


def address_of(location: Location) -> str:
    """The same for every way of writing a path, and free of passwords."""
    if location.remote:
        return without_secrets(location.address)
    return os.path.realpath(location.address)


def path_of(location: Location) -> str:
    """What opens a location again, written as the user wrote it where that still leads there."""
    same = not location.remote and Location.of(location.label, None).address == location.address
    return location.label if same else location.address


def files_of(location: Location) -> list[Location] | None:
    """The batches in a folder or a glob. None if it is one source, or partitioned Parquet."""
    if is_zarr(location) or location.is_file():
        return None
    if not location.is_folder():
        return _matches(location) or None
    names = _entries(location)
    if any("=" in name.rpartition("/")[0] for name in names):
        return None
    return [location / name for name in names]


def _matches(pattern: Location) -> list[Location]:
    """The files that a glob names, and the local Zarr stores."""
    found = pattern.matches()
    if not pattern.remote and glob.has_magic(pattern.label):
        paths = glob.glob(os.path.expanduser(pattern.label), recursive=True)  # noqa: PTH111, PTH207
        stores = (Location.of(path, None) for path in paths)
        found += [
            each for each in stores if is_zarr(each) and not is_statistics(each.address, None)
        ]
    return sorted(found, key=lambda each: natural_order(each.label))


def _entries(folder: Location) -> list[str]:
    """The tables and the Zarr stores in a folder, in natural order and at any depth."""
    if folder.remote:
        system, path = folder.filesystem()
        with folder.reading():
            names = [name.removeprefix(f"{path}/") for name in system.find(path)]
    else:
        names = []
        for top, folders, files in os.walk(folder.address):
            prefix = os.path.relpath(top, folder.address).replace(os.sep, "/")
            names += [f"{prefix}/{name}".removeprefix("./") for name in files]
            if set(files) & set(MARKERS):
                folders.clear()
    stores = {name.rpartition("/")[0] for name in names if name.rpartition("/")[2] in MARKERS}

    def inside(name: str) -> bool:
        return any(name[: cut.start()] in stores for cut in re.finditer("/", name))

    found = [name for name in (*filter(_TABLE.fullmatch, names), *stores) if not inside(name)]
    found = [name for name in found if not re.search(r"(^|/)[._]", name)]
    data = [
        name
        for name in found
        if name not in stores or not is_statistics((folder / name).address, folder.storage_options)
    ]
    return sorted(data, key=natural_order)


def stamp_of(location: Location | None, y: Any, storage: Mapping[str, Any] | None) -> str | None:
    """Text that changes when a table or its table of responses does. None for other data."""
    if location is None or not location.is_file() or (not location.remote and location.is_pipe()):
        return None
    if y is None:
        return location.stamp()
    table = Location.of(y, storage) if is_path(y) else None
    return f"{location.stamp()} {table.stamp()}" if table and table.is_file() else None


def _location(data: Any, storage: Mapping[str, Any] | None) -> Location | None:
    if is_path(data):
        return Location.of(data, storage)
    if library_of(data) == "zarr" and type(getattr(data, "store", None)).__name__ == "LocalStore":
        return Location.of(data.store.root / data.path, None)
    return None


def _is_member(location: Location | None, y: Any) -> bool:
    """Whether `y` names an array of the store, and not a table."""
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
    options = ReadOptions.from_keywords(**reading)
    location = _location(data, options.storage_options)
    stamp = stamp_of(location, y, options.storage_options)
    dataset, empty = open_first(data, y, options, executor)
    given = _plain(options, ("response", "adjust", *_OWN))
    if _is_member(location, y):
        given["y"] = os.fspath(y)
    elif y is not None:
        given["response"] = list(dataset.responses)
    columns = Columns(
        list(dataset.names),
        list(dataset.responses),
        list(dataset.covariates),
        options.missing,
        {name: list(labels) for name, labels in dataset.codings.items()},
        empty,
        given,
    )
    return columns, _opened(dataset, None, location, y, options, stamp)


def _plain(options: ReadOptions, keys: Sequence[str]) -> dict[str, Any]:
    """Some of the options as JSON holds them."""
    values = asdict(replace(options, storage_options=None, codings=None))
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
    lasting = location is not None and not piped and (y is None or is_path(y))
    address = address_of(location) if location and lasting else None
    return Opened(dataset, order, location, address, reading, stamp)


def require_same_settings(columns: Columns, reading: Mapping[str, Any], label: str) -> None:
    """Refuse the keywords that would make a batch another kind of data."""
    options = ReadOptions.from_keywords(**reading)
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
    member = keywords.pop("y", None)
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
    keywords["ignore"] = [*columns.reading.get("ignore", ()), *given.ignore]
    options = ReadOptions.from_keywords(**keywords, storage_options=given.storage_options)
    stamp = stamp_of(location, y, options.storage_options)
    try:
        dataset, ahead = open_later(data, y, options, executor, columns.empty, known and stored)
    except PcdistError as error:
        if y is None and f" '{columns.responses[0]}'. " in str(error):
            hint = "If the response is in a separate table, name that with --y."
            raise PcdistError(f"{error} {hint}") from None
        raise
    order = match_names(columns.names, dataset.names, dataset.label, "columns")
    responses = match_names(columns.responses, dataset.responses, dataset.label, "responses")
    covariates = match_names(columns.covariates, dataset.covariates, dataset.label, "covariates")
    if responses is not None or covariates is not None:
        own = [*dataset.responses, *dataset.covariates]
        within = np.array([own.index(name) for name in (*columns.responses, *columns.covariates)])
        dataset = replace(
            dataset,
            side=Gathered([dataset.side], np.zeros_like(within), within),
            responses=tuple(columns.responses),
            covariates=tuple(columns.covariates),
        )
    return replace(_opened(dataset, order, location, y, options, stamp), ahead=ahead)


def match_names(
    wanted: Sequence[str], found: Sequence[str], label: str, what: str, other: str = "the store"
) -> Index | None:
    """Where each wanted name is among those found; None if the two lists are the same."""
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
