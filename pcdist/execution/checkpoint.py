"""Keeps finished work in a folder or a bucket, so that a killed run resumes.

A checkpoint remembers results by what was asked, so a resumed run simply starts again and finds
them. Each is saved as it ends; nothing has to be saved at a signal.
"""

import json
import os
import shutil
import tempfile
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.execution.code import code_version
from pcdist.execution.progress import log
from pcdist.execution.reduction import Reduction
from pcdist.storage.bucket import Bucket
from pcdist.storage.disk import DISK
from pcdist.storage.faults import Conflict, explaining
from pcdist.storage.location import Location, Place, read_all
from pcdist.support.files import digest

MANIFEST = "pcdist-checkpoint.json"
_SYNC_EVERY = 5.0  # Seconds.
_IN_MEMORY = 2**24  # A larger remote file is checked on the local disk.


def _checksum(name: str, file: IO[bytes], size: int) -> bytes:
    """Return the checksum of a file's name and its first `size` bytes."""
    crc = zlib.crc32(name.encode())
    file.seek(0)
    for start in range(0, size, 2**22):
        crc = zlib.crc32(file.read(min(2**22, size - start)), crc)
    return crc.to_bytes(4)


@contextmanager
def written_with_checksum(location: Location) -> Iterator[IO[bytes]]:
    """Write a file whole, with a checksum at the end, where NumPy's readers pass over it."""
    with location.writing() as file:
        yield file
        checksum = _checksum(location.name, file, file.seek(0, os.SEEK_END))
        file.seek(0, os.SEEK_END)
        file.write(checksum)


@contextmanager
def opened_if_intact(location: Location) -> Iterator[IO[bytes] | None]:
    """Open a file of `written_with_checksum`. If it is absent or damaged, give None."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(location.open())
            if location.store is not DISK:
                remote, file = file, stack.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY))
                shutil.copyfileobj(remote, file, 2**20)
            intact = _checksum(location.name, file, file.seek(0, os.SEEK_END) - 4) == file.read()
            file.seek(0)
        except OSError:
            intact = False
        yield file if intact else None


class Journal:
    """The outcomes of search jobs, one line each. A line that fails its checksum is ignored.

    A local file gets each line at once. A bucket cannot append, so it gets a new file of lines
    every few seconds.
    """

    def __init__(self, folder: Location) -> None:
        self.scope: object = None  # It keeps apart the searches of one run.
        self._folder, self._saved, self._unsent = folder, dict[str, str](), list[str]()
        logs = [name for name in folder.children() if name.endswith(".log")]
        for content in filter(None, read_all([folder / name for name in logs])):
            for line in content.decode(errors="replace").splitlines():
                check, _, entry = line.partition(" ")
                if check == digest(entry):
                    key, _, value = entry.partition(" ")
                    self._saved[key] = value
        self._file = None if folder.remote else Path(folder.address, "search.log").open("a")  # noqa: SIM115
        if self._file:
            self._file.write("\n")  # End a line that a kill cut short.
        self._synced = time.monotonic()

    def get(self, key: tuple[object, ...]) -> Any:
        saved = self._saved.get(digest(self.scope, *key))
        return saved and json.loads(saved)

    def put(self, key: tuple[object, ...], value: Any) -> None:
        entry = f"{digest(self.scope, *key)} {json.dumps(value, separators=(',', ':'))}"
        line = f"{digest(entry)} {entry}\n"
        with explaining(
            f"Cannot write the search's log in {self._folder}", "Free some space and run again."
        ):
            if self._file:
                self._file.write(line)
                self._file.flush()
            else:
                self._unsent.append(line)
            if time.monotonic() > self._synced + _SYNC_EVERY:
                self._sync()

    def _sync(self) -> None:
        if self._file:
            os.fsync(self._file.fileno())
        elif self._unsent:
            text, self._unsent = "".join(self._unsent), []
            (self._folder / f"search-{uuid.uuid4().hex}.log").write_bytes(text.encode())
        self._synced = time.monotonic()

    def close(self) -> None:
        # A failure now costs a few seconds of work, and must not hide the run's result.
        with suppress(Exception):
            self._file.close() if self._file else self._sync()


class Checkpoint:
    """A folder for one run: the data and options in `identity`, under this version of the code.

    A local folder is locked. A bucket has no lock that ends with its holder, and needs none: two
    runs with one identity write the same files, and each file appears whole.
    """

    def __init__(self, root: Place, identity: dict[str, Any]) -> None:
        self.root = Location.to_write(root)
        if not self.root.remote:
            self.root = Location.to_write(Path(self.root.address).resolve())
        self._identity = {**identity, "version": code_version()}

    @contextmanager
    def opened(self) -> Iterator[Self]:
        with ExitStack() as stack:
            try:
                self.root.make_folder()
                names = self.root.children()
                if MANIFEST not in names and not all(
                    name.endswith((".lock", ".partial")) for name in names
                ):
                    raise PcdistError(
                        f"{self.root} holds other files. Give --checkpoint a folder of its own."
                    )
                if not self.root.remote:
                    stack.enter_context(self._locked())
                self._claim(self.root / MANIFEST)
                if MANIFEST in names:
                    log.info("Resuming from the checkpoint %s.", self.root)
                self.journal = Journal(self.root)
            except OSError as error:
                raise PcdistError(f"Cannot use {self.root} as a checkpoint: {error}.") from error
            stack.callback(self.journal.close)
            yield self

    def _locked(self) -> Any:
        from filelock import FileLock, Timeout

        try:
            return FileLock(Path(self.root.address, "run.lock")).acquire(timeout=5)
        except Timeout:
            raise PcdistError(
                f"Another run is using the checkpoint {self.root}. Wait for it to end."
            ) from None

    def _claim(self, manifest: Location) -> None:
        text, store = json.dumps(self._identity, default=float), manifest.store
        if not manifest.is_file():
            if isinstance(store, Bucket):
                with suppress(Conflict):  # Another run was first. Its identity is compared below.
                    store.swap(manifest.address, text.encode(), None)
            else:
                manifest.write_bytes(text.encode())
        try:
            saved = dict(json.loads(manifest.read_bytes()))
        except PcdistError:
            raise
        except (ValueError, TypeError):
            raise PcdistError(
                f"{manifest} is damaged. Give --checkpoint a new folder, or empty this one."
            ) from None
        differing = [key for key, value in json.loads(text).items() if saved.get(key) != value]
        if "version" in differing:
            raise PcdistError(
                f"The checkpoint {self.root} was written by version {saved.get('version')} of "
                f"pcdist, and this is {code_version()}. Finish the run with that version, or give "
                "--checkpoint a new folder."
            )
        if differing:
            raise PcdistError(
                f"The checkpoint {self.root} is of another run; it differs in: "
                f"{listing(differing)}. Repeat that run, or give --checkpoint a new folder."
            )

    def folder(self, name: str, *key: object) -> Location:
        folder = self.root / f"{name}-{digest(*key)}"
        folder.make_folder()
        return folder

    def remember(
        self, key: tuple[object, ...], compute: Callable[[], dict[str, np.ndarray]]
    ) -> dict[str, np.ndarray]:
        """Return the arrays that an earlier try kept under `key`, or compute and keep them."""
        location = self.root / f"sums-{digest(*key)}.npz"
        if (arrays := _read_arrays(location)) is None:
            _write_arrays(location, arrays := compute())
        return arrays

    def reduce(
        self,
        run: Callable[[Reduction], Any],
        reduction: Reduction,
        kind: type,
        key: tuple[object, ...],
    ) -> Any:
        """Run a pass whose results are lists of the dataclass `kind`, or finish an earlier try."""
        names = [_name(piece) for row in reduction.grid for piece in row]
        whole = self.root / f"pass-{digest(reduction.label, key, names)}.npz"
        if (result := _load(whole, kind)) is None:
            folder = self.folder("pieces", whole.name)
            saved, reads = set(folder.children()), reduction.reads
            leaf = partial(_remembered, folder, bool(saved), kind, reduction.leaf)
            unsaved = reads and (
                lambda piece: () if f"{_name(piece)}.npz" in saved else reads(piece)
            )
            result = run(replace(reduction, leaf=leaf, reads=unsaved))
            _save(whole, result)
            folder.discard()
        return result


def _name(piece: Any) -> str:
    return digest(piece.rows, piece.columns, piece.cuts, piece.block_rows)


def _remembered(
    folder: Location, resumed: bool, kind: type, leaf: Callable[..., Any], shared: Any, piece: Any
) -> Any:
    location = folder / f"{_name(piece)}.npz"
    if not resumed or (result := _load(location, kind)) is None:
        result = leaf(shared, piece)
        _save(location, result)
    return result


def _save(location: Location, items: list[Any]) -> None:
    arrays = {
        f"{i}.{field.name}": getattr(item, field.name)
        for i, item in enumerate(items)
        for field in fields(item)
        if getattr(item, field.name) is not None
    }
    _write_arrays(location, arrays)


def _load(location: Location, kind: type) -> list[Any] | None:
    if (saved := _read_arrays(location)) is None:
        return None
    names = [field.name for field in fields(kind)]
    items = [
        {name: saved[f"{i}.{name}"] for name in names if f"{i}.{name}" in saved}
        for i in range(len({key.partition(".")[0] for key in saved}))
    ]
    return [kind(**{k: v if v.ndim else v.item() for k, v in item.items()}) for item in items]


def _write_arrays(location: Location, arrays: dict[str, Any]) -> None:
    with written_with_checksum(location) as file:
        np.savez(file, **arrays)


def _read_arrays(location: Location) -> dict[str, np.ndarray] | None:
    with opened_if_intact(location) as file:
        return None if file is None else dict(np.load(file, allow_pickle=False))
