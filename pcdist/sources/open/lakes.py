"""Lake tables, whose folders keep Parquet files that are no longer part of the table.

Only the table's log says which files count. Delta Lake's is read, and the others are refused.
"""

import json
import re
import shutil
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from pcdist.errors import PcdistError, listing
from pcdist.sources.base.limits import import_extra
from pcdist.sources.base.table import ROW_NAMES, Request, Table
from pcdist.storage.faults import StoreError, reading, without_secrets
from pcdist.storage.location import Location, reading_in_turn

DELTA = "Delta Lake"
_LOG = "_delta_log"
# By format: a folder at the top of a table, and the names of the files in it that prove the format.
_MARKS = {
    DELTA: (_LOG, r"\d+\..*"),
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
_EXPORT = "Export its current rows to plain Parquet files, and give those."


def _tables_among(names: Iterable[str]) -> dict[str, str]:
    """Find the lake tables in a listing: by the relative path of each, its format."""
    found: dict[str, str] = {}
    marked = list(filter(_MARKED.fullmatch, names))
    for kind, (top, pattern) in _MARKS.items():
        for name in marked:
            if match := re.fullmatch(f"(.*/)?{re.escape(top)}/(?:{pattern})", name):
                found.setdefault((match[1] or "").rstrip("/"), kind)
    return found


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
            found = [pool.submit(copy_context().run, _files_in, root, top) for top in tops]
        names = [name for listed in found for name in listed.result()]
        if kind := _tables_among(names).get(""):
            raise _refusal(root.label, kind, label)


def _files_in(root: Location, top: str) -> list[str]:
    try:
        return [f"{top}/{name}" for name in (root / top).files()]
    except StoreError as error:
        if isinstance(error.__cause__, OSError):  # It is out of reach, which proves nothing.
            raise
    except PcdistError:
        pass
    return []  # The folders above the data may be closed to this user.


def open_delta(folder: Location, request: Request) -> Table:
    """Open the files of a Delta table's latest version, the oldest first."""
    import pyarrow as pa

    from pcdist.sources.frames.parquet import open_parquet

    label = folder.label
    deltalake = import_extra("deltalake", "delta", f"Reading the Delta Lake table {label}")
    with reading(f"the log of the Delta Lake table {label}"):
        log = deltalake.DeltaTable(
            _copied_log(folder, request) if folder.remote else folder.address
        )
        _require_plain_files(log, label)
        actions = pa.table(log.get_add_actions(flatten=True))
        keys, names = log.metadata().partition_columns, [f.name for f in log.schema().fields]
    wanted = ["path", "modification_time", *(f"partition.{key}" for key in keys)]
    if not len(actions):
        raise PcdistError(f"{label} has no rows.")
    added = sorted(actions.select(wanted).to_pylist(), key=lambda a: (a[wanted[1]], a["path"]))
    paths = [unquote(action["path"]) for action in added]
    if outside := [path for path in paths if re.search(r"^(\w+:)?/|(^|/)\.\./", path)]:
        raise PcdistError(
            f"The Delta Lake table {label} names files outside its folder, as a shallow clone "
            f"does: {listing(outside, 2)}. {_EXPORT}"
        )
    partitions = [{key: _text(action[f"partition.{key}"]) for key in keys} for action in added]
    table = open_parquet([folder / path for path in paths], label, request, partitions)
    if extra := [name for name in table.names if name not in (*names, ROW_NAMES)]:
        raise PcdistError(
            f"The files of {label} have columns that its log does not: {listing(extra)}. {_EXPORT}"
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


def _copied_log(folder: Location, request: Request) -> str:
    """Fetch a remote log from its last checkpoint on, and give the local folder that holds it.

    deltalake has a client of its own, which would not follow fsspec's storage options.
    """
    log, copy, first = folder / _LOG, request.executor.scratch(), 0
    names = log.files()
    if "_last_checkpoint" in names:
        with (log / "_last_checkpoint").open() as stream:
            first = json.load(stream)["version"]
    needed = []
    for name in names:
        version = re.fullmatch(r"(\d+)\.[\w.-]+", name)
        if int(version[1]) >= first if version else re.fullmatch(r"_sidecars/\w[\w.-]*", name):
            needed.append(name)
    with reading_in_turn([log / name for name in needed]):
        for name in needed:
            (copy / _LOG / name).parent.mkdir(parents=True, exist_ok=True)
            with (log / name).open() as stream, (copy / _LOG / name).open("wb") as file:
                shutil.copyfileobj(stream, file)
    return str(copy)
