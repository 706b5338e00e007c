"""The store's folder: one writer at a time, and one rename that makes a change.

Arrays are never rewritten. A change adds new ones, replaces the root's `zarr.json`, which names
all that count, and only then deletes the others. `in_bucket.py` does the same without a lock.
"""

import os
import random
import secrets
import shutil
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.progress import log
from pcdist.saved.detect import holds_statistics
from pcdist.saved.format import arrays
from pcdist.saved.format.arrays import GROUPS
from pcdist.saved.format.in_bucket import BucketFolder
from pcdist.storage.faults import Conflict, explaining
from pcdist.storage.location import Location

StorePath = str | os.PathLike[str]

T = TypeVar("T")
Storage = Mapping[str, Any] | None

_TRIES = 100  # Each try that fails is one that a rival writer won.
_LOCK = ".lock"
_NEXT = ".next"  # The root's metadata, until it is complete.


class DiskFolder:
    """A store that this process has locked. `location` is where it is or will be."""

    def __init__(self, location: Location, path: Path) -> None:
        self.location, self.path = location, path
        self.uncommitted: list[Path] = []

    def add(self, group: str, values: np.ndarray) -> arrays.Record:
        """Write an array. It is no part of the store until a commit names it."""
        record, files = arrays.encode(f"{group}/{secrets.token_hex(8)}", values)
        path = self.path / record["path"]
        self.uncommitted.append(path)
        with _writing(self.location):
            path.mkdir()
            for name, content in files.items():
                arrays.write_file(self.path / name, content)
            arrays.flush_folder(path)
        return record

    def commit(self, metadata: bytes, named: Collection[str]) -> None:
        """Make `metadata` the root's, and delete the arrays that are not `named`."""
        with _writing(self.location):
            for group in {path.parent for path in self.uncommitted}:
                arrays.flush_folder(group)
            arrays.write_file(self.path / _NEXT, metadata)
            self.uncommitted = []  # From here on, only a later sweep can tell what is waste.
            (self.path / _NEXT).replace(self.path / "zarr.json")
        with explaining(
            f"{self.location.label} was changed, but the disk did not confirm it",
            "Check the disk, and the store with `pcdist info`.",
        ):
            arrays.flush_folder(self.path)
        self.sweep(named)

    def sweep(self, named: Collection[str]) -> None:
        for group in GROUPS:
            with suppress(OSError):  # What stays is waste, and the next change tries again.
                for name in os.listdir(self.path / group):  # noqa: PTH208
                    if name != "zarr.json" and f"{group}/{name}" not in named:
                        shutil.rmtree(self.path / group / name, ignore_errors=True)

    def make_groups(self) -> None:
        with _writing(self.location):
            for group in GROUPS:
                (self.path / group).mkdir(exist_ok=True)
                arrays.write_file(self.path / group / "zarr.json", arrays.group_metadata({}))
                arrays.flush_folder(self.path / group)
            arrays.flush_folder(self.path)


Folder = DiskFolder | BucketFolder


def _writing(location: Location) -> AbstractContextManager[None]:
    return explaining(
        f"Cannot write {location.label}",
        "Nothing was changed. Check the free space and the permissions, and run again.",
    )


def require_store(location: Location) -> None:
    if holds_statistics(location):
        return
    there = location.is_file() or location.is_folder()
    raise PcdistError(
        f"{location.label} {'is not a statistics store' if there else 'does not exist'}. "
        "Make a store with `pcdist stats DATA -o STATS`."
    )


def store_at(path: StorePath, storage: Storage) -> Location:
    """Locate a store that may be changed."""
    if not isinstance(path, str | os.PathLike):
        raise PcdistError(f"A statistics store is given by its path, not a {type(path).__name__}.")
    return Location.to_write(path, storage)


def change(path: StorePath, storage: Storage, work: Callable[[Folder], T]) -> T:
    """Call `work`, which may commit, on a store that exists. In a bucket it may be called again."""
    location = store_at(path, storage)
    require_store(location)
    if location.remote:
        return _until_first(location, work)
    with _changing(location) as folder:
        return work(folder)


def create(path: StorePath, storage: Storage, overwrite: bool, work: Callable[[Folder], T]) -> T:
    """Call `work`, which commits a new store. In a bucket it may be called again."""
    location = store_at(path, storage)
    if not location.remote:
        with _creating(location, overwrite) as folder:
            return work(folder)

    def begin(folder: BucketFolder) -> T:
        if not (overwrite and holds_statistics(location)) and not folder.is_vacant():
            raise _taken(location)
        folder.make_groups()
        return work(folder)

    return _until_first(location, begin)


def _until_first(location: Location, work: Callable[[BucketFolder], T]) -> T:
    """Do the work again for as long as another writer commits first."""
    for tries in range(_TRIES):
        folder = BucketFolder(location)
        try:
            return work(folder)
        except Conflict:
            pass
        except (PcdistError, arrays.Damaged):
            # The winner deletes the arrays of the state that it replaced, and those of its rivals.
            if not folder.is_overtaken():
                raise
        finally:
            folder.abandon()
        log.info("Another process changed %s first. Starting again from there.", location.label)
        time.sleep(random.uniform(0, min(0.1 * 2**tries, 5)))
    raise PcdistError(
        f"Other processes changed {location.label} first, {_TRIES} times in a row. Nothing was "
        "changed here. Give each job a store of its own, and join them with `pcdist merge`."
    )


@contextmanager
def _locked(location: Location, path: Path) -> Iterator[DiskFolder]:
    """Take the operating system's lock, which ends with the process that holds it."""
    from filelock import FileLock, Timeout

    lock, folder = FileLock(path / _LOCK), DiskFolder(location, path)
    with _writing(location):
        try:
            lock.acquire(timeout=1)
        except Timeout:
            log.info("Waiting for another process that is changing %s.", location.label)
            lock.acquire()
    try:
        yield folder
    finally:
        lock.release()


@contextmanager
def _changing(location: Location) -> Iterator[DiskFolder]:
    with _locked(location, Path(location.address)) as folder:
        try:
            yield folder
        finally:
            for array in folder.uncommitted:
                shutil.rmtree(array, ignore_errors=True)
            with suppress(OSError):
                (folder.path / _NEXT).unlink(missing_ok=True)


@contextmanager
def _creating(location: Location, overwrite: bool) -> Iterator[DiskFolder]:
    """Give a folder to commit a new store in. It is built beside its place, and then renamed."""
    target = Path(os.path.normpath(location.address))
    if overwrite and holds_statistics(location):
        with _changing(location) as folder:
            folder.make_groups()
            yield folder
        return
    _require_free(location)
    draft = target.with_name(f".{target.name}.partial")
    with _writing(location):
        draft.mkdir(parents=True, exist_ok=True)
    with _locked(location, draft) as folder:
        try:
            _require_free(location)
            folder.sweep(())
            folder.make_groups()
            yield folder
            _require_free(location)
            with _writing(location):
                draft.rename(target)
                arrays.flush_folder(target.parent)
        except BaseException:
            _abandon(folder)
            raise


def _abandon(draft: DiskFolder) -> None:
    """Empty the draft before its lock file goes: a waiting writer can then start at once."""
    for group in GROUPS:
        shutil.rmtree(draft.path / group, ignore_errors=True)
    with suppress(OSError):
        for name in ("zarr.json", _NEXT, _LOCK):
            (draft.path / name).unlink(missing_ok=True)
        draft.path.rmdir()


def _require_free(location: Location) -> None:
    if os.path.lexists(location.address):
        raise _taken(location)


def _taken(location: Location) -> PcdistError:
    if holds_statistics(location):
        return PcdistError(
            f"{location.label} exists. Add rows to it with `pcdist update`, "
            "or replace it with --overwrite."
        )
    return PcdistError(
        f"{location.label} exists and is not a statistics store, so it is never replaced. "
        "Give -o another path."
    )
