"""Lake tables, whose folders keep Parquet files that are no longer part of the table.

Only the table's log says which files count. Delta Lake's is read, and the others are refused.
"""

import json
import re
import shutil
from collections.abc import Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from pcdist.errors import PcdistError, listing
from pcdist.execution.executor import Executor
from pcdist.sources.base.limits import import_extra
from pcdist.sources.base.table import ROW_NAMES, Table
from pcdist.storage.faults import StoreError, reading, without_secrets
from pcdist.storage.location import Location, read_all, reading_in_turn
from pcdist.storage.store import Entry

DELTA = "Delta Lake"
DELTA_LOG = "_delta_log"
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# By format: a folder at the top of a table, and the names of the files in it that prove the format.
_MARKS = {
    DELTA: (DELTA_LOG, r"\d+\..*"),
    "Apache Iceberg": ("metadata", r".*\.metadata\.json(\.gz)?"),
    "Apache Hudi": (".hoodie", r"hoodie\.properties"),
    "Apache Paimon": ("snapshot", r"snapshot-\d+"),
    "Lance": ("_versions", r".*\.manifest"),
}
_MARKED = re.compile("|".join(f"(.*/)?({re.escape(top)})/(?:{n})" for top, n in _MARKS.values()))
_INNER_FOLDER = re.compile(r".*=.*|data|bucket-\d+|\w\w|\d+")  # Between a table and its files.
# Reader features of Delta Lake that leave the files as plain Parquet, or that are checked apart.
_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint"),
    *("vacuumProtocolCheck", "variantType"),
}
_EXPORT = (
    "Export its current rows to plain Parquet files, or give them to pcdist in Python as a stream."
)


Partition = dict[str, str | None]


@dataclass(frozen=True)
class Files:
    """The files that make up one table."""

    locations: list[Location]
    label: str
    # Each file's partition, if it is known already that the files are current.
    partitions: list[Partition] | None = None
    logged: list[str] | None = None  # The columns that the table's log has.


@dataclass(frozen=True)
class History:
    """What a table's log says of the changes since some version."""

    appended: frozenset[str] = frozenset()  # The files that hold only rows new to the table.
    only_deleted: bool = False  # Whether rows were deleted, and none was changed or replaced.


@dataclass(frozen=True)
class Lake:
    """A folder of files that come and go: partitions, or the latest version of a Delta table."""

    root: Location
    entries: Mapping[str, Entry]  # By relative path, the oldest first.
    partitions: Mapping[str, Partition]
    version: int | None = None
    logged: list[str] | None = None

    def files(self, names: Collection[str], label: str) -> Files:
        partitions = [self.partitions[name] for name in names]
        return Files([self.root / name for name in names], label, partitions, self.logged)

    def history(self, since: int | None) -> History:
        """Read the commits after a version. One that the log has dropped may have done anything."""
        if since is None or self.version is None:
            return History()
        versions, appended, operations = range(since + 1, self.version + 1), set(), set()
        for commit in read_all(
            [self.root / DELTA_LOG / f"{number:020}.json" for number in versions]
        ):
            actions = [json.loads(line) for line in (commit or b"").splitlines() if line.strip()]
            added, removed = (
                {unquote(a[kind]["path"]) for a in actions if (a.get(kind) or {}).get("dataChange")}
                for kind in ("add", "remove")
            )
            if commit is None or removed:
                named = {(a.get("commitInfo") or {}).get("operation") for a in actions}
                operations.add("DELETE" in named or bool(removed and not added))
            else:
                appended |= added
        return History(frozenset(appended), operations == {True})


def partition_of(relative: str) -> Partition:
    """Read the columns that folders named `key=value` stand for."""
    pairs = (part.split("=", 1) for part in relative.split("/")[:-1] if "=" in part)
    return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}


def _tables_among(names: Iterable[str]) -> dict[str, str]:
    """Find the lake tables in a listing: by the relative path of each, its format."""
    tables: dict[str, str] = {}
    marked = list(filter(_MARKED.fullmatch, names))
    for kind, (top, pattern) in _MARKS.items():
        for name in marked:
            if match := re.fullmatch(f"(.*/)?{re.escape(top)}/(?:{pattern})", name):
                tables.setdefault((match[1] or "").rstrip("/"), kind)
    return tables


def _refusal(table: str, kind: str, given: str) -> PcdistError:
    if kind == DELTA:
        return PcdistError(
            f"{given} has files of the Delta Lake table {table}, whose log may have removed some "
            "of them. Give the folder of that table alone."
        )
    return PcdistError(
        f"{table} is a table of {kind}, which pcdist does not read: its folder may hold files "
        f"and rows that are no longer part of it. {_EXPORT}"
    )


def is_delta(folder: Location, names: Iterable[str]) -> bool:
    """Say whether a folder of the files `names` is a Delta table. Refuse any other lake table."""
    tables = _tables_among(names)
    if tables.get("") == DELTA:
        return True
    for path, kind in tables.items():
        raise _refusal((folder / path).label.rstrip("/"), kind, folder.label)
    return False


def require_outside_lakes(files: Sequence[Location], label: str) -> None:
    """Refuse the Parquet files of a glob or a folder if they lie within a lake table."""
    if any(file.name.startswith("ducklake-") for file in files):
        raise _refusal(label, "DuckLake", label)
    roots: dict[str, Location] = {}
    for file in (file for file in files if not file.address.startswith("http")):
        above = file.address if file.remote else Path(file.address).as_posix()
        above = above.rpartition("/")[0]
        while above.count("/") > 2 * file.remote and _INNER_FOLDER.fullmatch(above.split("/")[-1]):
            if "=" not in above.split("/")[-1]:
                roots[above] = file
            above = above.rpartition("/")[0]
        roots[above] = file
    for address, file in roots.items():
        root = replace(file, address=address, label=without_secrets(address))
        tops = [top for top, _ in _MARKS.values()]
        with ThreadPoolExecutor(len(tops), "pcdist-list") as pool:  # Each may be a request.
            listings = [pool.submit(copy_context().run, _files_in, root, top) for top in tops]
        names = [name for listed in listings for name in listed.result()]
        if kind := _tables_among(names).get(""):
            raise _refusal(root.label, kind, label)


def _files_in(root: Location, top: str) -> list[str]:
    try:
        return [f"{top}/{name}" for name in (root / top).files()]
    except PcdistError as error:
        if isinstance(error, StoreError) and isinstance(error.__cause__, OSError):
            raise  # It is out of reach, which proves nothing.
    return []  # The folders above the data may be closed to this user.


def delta_lake(folder: Location, executor: Executor) -> Lake:
    """List the files of a Delta table's latest version."""
    import pyarrow as pa

    label = folder.label
    deltalake = import_extra("deltalake", "delta", f"Reading the Delta Lake table {label}")
    with reading(f"the log of the Delta Lake table {label}"):
        log = deltalake.DeltaTable(
            _copied_log(folder, executor) if folder.remote else folder.address
        )
        _require_plain_files(log, label)
        actions = pa.table(log.get_add_actions(flatten=True))
        keys, names = log.metadata().partition_columns, [f.name for f in log.schema().fields]
    wanted = ["path", "modification_time", "size_bytes", *(f"partition.{key}" for key in keys)]
    added = actions.select(wanted).to_pylist() if len(actions) else []
    paths = {unquote(a["path"]): a for a in sorted(added, key=itemgetter(wanted[1], "path"))}
    if outside := [path for path in paths if re.search(r"^(\w+:)?/|(^|/)\.\./", path)]:
        raise PcdistError(
            f"The Delta Lake table {label} names files outside its folder, as a shallow clone "
            f"does: {listing(outside, 2)}. {_EXPORT}"
        )
    # A file of a Delta table is never rewritten, so the log's word on it stands for its content.
    entries = {path: Entry(a["size_bytes"], str(a[wanted[1]])) for path, a in paths.items()}
    partitions = {path: {k: _text(a[f"partition.{k}"]) for k in keys} for path, a in paths.items()}
    return Lake(folder, entries, partitions, log.version(), names)


def require_logged(table: Table, logged: list[str] | None) -> Table:
    if extra := [name for name in table.names if logged and name not in (*logged, ROW_NAMES)]:
        raise PcdistError(
            f"The files of {table.label} have columns that its log does not: {listing(extra)}. "
            f"{_EXPORT}"
        )
    return table


def _text(value: Any) -> str | None:
    return None if value is None else str(value)


def _require_plain_files(log: Any, label: str) -> None:
    """Refuse a Delta table whose Parquet files do not show its rows and names as they are."""
    features = set(log.protocol().reader_features or ())
    used = sorted(features - _FEATURES)
    if log.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        used.append("column mapping")
    if "deletionVectors" in features and _has_deletion_vectors(log):
        used.append("deletion vectors")
    if used:
        raise PcdistError(
            f"The Delta Lake table {label} uses {listing(used)}, which pcdist does not read. "
            f"{_EXPORT}"
        )


def _has_deletion_vectors(log: Any) -> bool:
    try:
        return any(batch.num_rows for batch in log.deletion_vectors())
    except Exception:  # It tried to read one, which the copy of a remote log does not hold.
        return True


def _copied_log(folder: Location, executor: Executor) -> str:
    """Fetch a remote log from its last checkpoint on, and give the local folder that holds it.

    deltalake has a client of its own, which would not follow fsspec's storage options.
    """
    log, copy, first = folder / DELTA_LOG, executor.scratch(), 0
    names = log.files()
    if "_last_checkpoint" in names:
        first = json.loads((log / "_last_checkpoint").read_bytes())["version"]
    needed = []
    for name in names:
        version = re.fullmatch(r"(\d+)\.[\w.-]+", name)
        if int(version[1]) >= first if version else re.fullmatch(r"_sidecars/\w[\w.-]*", name):
            needed.append(name)
    with reading_in_turn([log / name for name in needed]):
        for name in needed:
            (copy / DELTA_LOG / name).parent.mkdir(parents=True, exist_ok=True)
            with (log / name).open() as stream, (copy / DELTA_LOG / name).open("wb") as file:
                shutil.copyfileobj(stream, file)
    return str(copy)
