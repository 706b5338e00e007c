"""Makes a new Zarr store appear whole or not at all, on a disk or at a URL."""

import json
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from pcdist.errors import PcdistError
from pcdist.sources.base.table import MARKERS
from pcdist.storage.faults import StoreError
from pcdist.storage.location import Location
from pcdist.storage.visit import all_at_once

_DRAFT = ".partial-"  # In a bucket, the start of the name of a draft within its store.
_ROOT = "zarr.json"
_MOVING = "pcdist_moving_from"  # The key by which a root names the draft that is taking its place.
_LISTINGS = 8  # A move needs three if all goes well.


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

    One write replaces the store: that of a root which names the draft. pcdist reads the draft from
    then on, and other programs refuse such a root. So nobody sees a mixture while the files move.
    """
    name = f"{_DRAFT}{uuid.uuid4().hex[:8]}"
    draft, root = target / name, target / _ROOT
    _require_vacant_or_replaceable(target, overwrite)
    try:
        yield draft
        _require_vacant_or_replaceable(target, overwrite)
        metadata = (draft / _ROOT).read_bytes()
        # Keys that may not copy or delete must fail while the old store is whole.
        target.store.copy((draft / _ROOT).address, (draft / "trial").address)
        target.store.delete([(draft / "trial").address])
    except BaseException:
        draft.discard()
        raise
    try:
        root.write_bytes(
            json.dumps({"zarr_format": 3, "node_type": "moving", _MOVING: name}).encode()
        )
        _move(target, name)
        root.write_bytes(metadata)
    except StoreError as error:
        raise StoreError(
            f"{error} The new store is whole in {draft}, and pcdist reads either that or the old "
            f"one at {target}. Run again with --overwrite to put it in place for other programs."
        ) from error.__cause__
    draft.discard()


def _move(target: Location, draft: str) -> None:
    """Empty `target` and copy the draft's files there, until a listing shows that it is done.

    S3 can answer a copy that failed with status 200, so the answers alone prove nothing.
    """
    store, emptied = target.store, False
    for _ in range(_LISTINGS):
        sizes = {name: entry.size for name, entry in target.entries().items()}
        drafted = {n.partition("/")[2]: sizes[n] for n in sizes if n.startswith(f"{draft}/")}
        old = [name for name in sizes if name != _ROOT and not name.startswith(f"{draft}/")]
        # An empty file may mark a folder, and then cannot be deleted by its name.
        if not (emptied := emptied or not any(sizes[name] for name in old)):
            store.delete([(target / name).address for name in old])
        elif lacking := [
            name for name in drafted if name != _ROOT and sizes.get(name) != drafted[name]
        ]:
            all_at_once(
                lambda name: store.copy((target / draft / name).address, (target / name).address),
                lacking,
            )
        else:
            return
    raise StoreError(f"Cannot write {target}: its server confirms changes that it does not make.")


def whole_store(location: Location) -> Location | None:
    """Return the draft that holds a store whose files have not all been moved into place."""
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        name = json.loads((location / _ROOT).read_bytes())[_MOVING]
        return location / name if re.fullmatch(rf"{_DRAFT}\w+", name) else None
    return None


def _require_vacant_or_replaceable(target: Location, overwrite: bool) -> None:
    if target.is_file() or not all(name.startswith(_DRAFT) for name in target.entries()):
        _require_replaceable(target, overwrite)
