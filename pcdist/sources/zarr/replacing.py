"""Makes a new Zarr store appear whole or not at all, on a disk or at a URL."""

import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from pcdist.errors import PcdistError
from pcdist.sources.base.table import MARKERS
from pcdist.storage.location import Location
from pcdist.storage.visit import all_at_once

_DRAFT = ".partial-"  # In a bucket, the start of the name of a draft within its store.


def replacing(target: Location, overwrite: bool) -> AbstractContextManager[Location]:
    """Give a hidden folder, which becomes `target` if the block succeeds and is removed if not."""
    return _by_copying(target, overwrite) if target.remote else _by_renaming(target, overwrite)


def _require_replaceable(target: Location, overwrite: bool) -> None:
    """Refuse to replace what is at `target`, unless that is asked for and it is a store of rows."""
    if not overwrite:
        raise PcdistError(f"{target} exists. Choose another path, or give --overwrite.")
    markers = [file for name in (*MARKERS, ".zattrs") if (file := target / name).is_file()]
    if not markers or any(b"pcdist_statistics" in marker.read_bytes() for marker in markers):
        raise PcdistError(f"{target} is not a Zarr store of rows, so it is not replaced.")


def local_path(target: Location) -> Path:
    return Path(os.path.normpath(target.address))


@contextmanager
def _by_renaming(location: Location, overwrite: bool) -> Iterator[Location]:
    target = local_path(location)
    if not target.parent.is_dir():
        raise PcdistError(f"The folder {target.parent} does not exist. Make it first.")
    if os.path.lexists(target):
        _require_replaceable(location, overwrite)
        target = target.resolve()
    folder = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    earlier = folder.with_suffix(".replaced")
    try:
        folder.mkdir()
        yield Location.to_write(folder)
        if os.path.lexists(target):
            _require_replaceable(location, overwrite)  # It may have appeared since the start.
            target.rename(earlier)
        folder.rename(target)
    except BaseException as error:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
        for wait in (0.0, 0.3):  # A task that is ending may write one more chunk.
            time.sleep(wait)
            shutil.rmtree(folder, ignore_errors=True)
        if isinstance(error, OSError):
            raise PcdistError(f"Cannot write {target}: {error.strerror or error}.") from error
        raise
    shutil.rmtree(earlier, ignore_errors=True)


@contextmanager
def _by_copying(target: Location, overwrite: bool) -> Iterator[Location]:
    """Have the server copy a draft into place, as a bucket has no rename.

    The root's metadata goes first and comes last. In between, no reader finds a store there.
    """
    store, draft = target.store, target / f"{_DRAFT}{uuid.uuid4().hex[:8]}"
    _earlier_files(target, overwrite)
    copying = False
    try:
        yield draft
        earlier = _earlier_files(target, overwrite)
        names, copying = [name for name in draft.entries() if name != "zarr.json"], True
        for batch in (earlier & {*MARKERS}, earlier - {*MARKERS}):
            store.delete([(target / name).address for name in batch])
        for stage in (names, ["zarr.json"]):
            all_at_once(lambda n: store.copy((draft / n).address, (target / n).address), stage)
        copying = False
    finally:
        if not copying:  # Else it stays, to show the next run that those files are pcdist's own.
            draft.discard()


def _earlier_files(target: Location, overwrite: bool) -> set[str]:
    """Return the files that the new store replaces, or refuse to replace them."""
    names = set(target.entries())
    earlier = {name for name in names if not name.startswith(_DRAFT)}
    half_copied = earlier != names and not earlier & {*MARKERS}
    if (earlier and not (half_copied and overwrite)) or target.is_file():
        _require_replaceable(target, overwrite)
    return earlier
