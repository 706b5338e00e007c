"""The store's folder: one writer at a time, and one rename that makes a change.

Arrays are never rewritten. A change adds new ones, replaces the root's `zarr.json`, which names
all that count, and only then deletes the others.
"""

import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.progress import log
from pcdist.saved.detect import is_statistics
from pcdist.saved.format import arrays
from pcdist.sources.location import Location

StorePath = str | os.PathLike[str]

_GROUPS = ("columns", "ledger", "moments")
_LOCK = ".lock"
_NEXT = ".next"  # The root's metadata, until it is complete.


class Folder:
    """A store that this process has locked. `location` is where it is or will be."""

    def __init__(self, location: Location, path: Path) -> None:
        self.location, self.path = location, path
        self.uncommitted: list[Path] = []

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise _cannot_write(self.location, error) from error

    def add(self, group: str, values: np.ndarray) -> arrays.Record:
        """Write an array. It is no part of the store until a commit names it."""
        path = f"{group}/{secrets.token_hex(8)}"
        self.uncommitted.append(self.path / path)
        with self._writing():
            return arrays.write_array(self.path, path, values)

    def commit(self, metadata: bytes, named: Collection[str]) -> None:
        """Make `metadata` the root's, and delete the arrays that are not `named`."""
        with self._writing():
            for group in {path.parent for path in self.uncommitted}:
                arrays.flush_folder(group)
            arrays.write_file(self.path / _NEXT, metadata)
            self.uncommitted = []  # From here on, only a later sweep can tell what is waste.
            (self.path / _NEXT).replace(self.path / "zarr.json")
        try:
            arrays.flush_folder(self.path)
        except OSError as error:
            raise PcdistError(
                f"{self.location.label} was changed, but the disk did not confirm it: "
                f"{error.strerror}. Check the disk, and the store with `pcdist info`."
            ) from error
        self.sweep(named)

    def sweep(self, named: Collection[str]) -> None:
        for group in _GROUPS:
            with suppress(OSError):  # What stays is waste, and the next change tries again.
                for name in os.listdir(self.path / group):  # noqa: PTH208
                    if name != "zarr.json" and f"{group}/{name}" not in named:
                        shutil.rmtree(self.path / group / name, ignore_errors=True)

    def make_groups(self) -> None:
        with self._writing():
            for group in _GROUPS:
                (self.path / group).mkdir(exist_ok=True)
                arrays.write_file(self.path / group / "zarr.json", arrays.group_metadata({}))
                arrays.flush_folder(self.path / group)
            arrays.flush_folder(self.path)


def _cannot_write(location: Location, error: OSError) -> PcdistError:
    return PcdistError(
        f"Cannot write {location.label}: {error.strerror or error}. Nothing was changed. "
        "Check the free space and the permissions, and run again."
    )


def require_store(location: Location) -> None:
    if is_statistics(location.address, location.storage_options):
        return
    there = location.is_file() or location.is_folder()
    raise PcdistError(
        f"{location.label} {'is not a statistics store' if there else 'does not exist'}. "
        "Make a store with `pcdist stats DATA -o STATS`."
    )


def require_local(path: StorePath) -> Location:
    if not isinstance(path, str | os.PathLike):
        raise PcdistError(f"A statistics store is given by its path, not a {type(path).__name__}.")
    location = Location.of(path, None)
    if location.remote:
        raise PcdistError(
            f"{location.label} is a URL. Changing a statistics store needs a file system with "
            "locks and renames: keep it on a local or shared disk, and upload a copy."
        )
    return location


@contextmanager
def _locked(location: Location, path: Path) -> Iterator[Folder]:
    """The lock is the operating system's, so it ends with the process that holds it."""
    from filelock import FileLock, Timeout

    lock, folder = FileLock(path / _LOCK), Folder(location, path)
    try:
        try:
            lock.acquire(timeout=1)
        except Timeout:
            log.info("Waiting for another process that is changing %s.", location.label)
            lock.acquire()
    except OSError as error:
        raise _cannot_write(location, error) from error
    try:
        yield folder
    finally:
        lock.release()


@contextmanager
def changing(path: StorePath) -> Iterator[Folder]:
    """Lock a store that exists."""
    location = require_local(path)
    require_store(location)
    with _locked(location, Path(location.address)) as folder:
        try:
            yield folder
        finally:
            for array in folder.uncommitted:
                shutil.rmtree(array, ignore_errors=True)
            with suppress(OSError):
                (folder.path / _NEXT).unlink(missing_ok=True)


@contextmanager
def creating(path: StorePath, overwrite: bool) -> Iterator[Folder]:
    """A folder to commit a new store in. It is built beside `path`, and renamed when whole."""
    location = require_local(path)
    target = Path(os.path.normpath(location.address))
    if overwrite and is_statistics(location.address, None):
        with changing(path) as folder:
            folder.make_groups()
            yield folder
        return
    _require_free(location)
    draft = target.with_name(f".{target.name}.partial")
    try:
        draft.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _cannot_write(location, error) from error
    with _locked(location, draft) as folder:
        try:
            _require_free(location)
            folder.sweep(())
            folder.make_groups()
            yield folder
            _require_free(location)
            try:
                draft.rename(target)
                arrays.flush_folder(target.parent)
            except OSError as error:
                raise _cannot_write(location, error) from error
        except BaseException:
            _abandon(folder)
            raise


def _abandon(draft: Folder) -> None:
    """Empty the draft before its lock file goes: a waiting writer can then start at once."""
    for group in _GROUPS:
        shutil.rmtree(draft.path / group, ignore_errors=True)
    with suppress(OSError):
        for name in ("zarr.json", _NEXT, _LOCK):
            (draft.path / name).unlink(missing_ok=True)
        draft.path.rmdir()


def _require_free(location: Location) -> None:
    if not os.path.lexists(location.address):
        return
    if is_statistics(location.address, None):
        raise PcdistError(
            f"{location.label} exists. Add rows to it with `pcdist update`, "
            "or replace it with --overwrite."
        )
    raise PcdistError(
        f"{location.label} exists and is not a statistics store, so it is never replaced. "
        "Give -o another path."
    )
