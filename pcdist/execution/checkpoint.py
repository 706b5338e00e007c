"""Finished work on disk, so that a killed run resumes.

A checkpoint remembers results by what was asked, so a resumed run simply starts again and finds
them. Each is saved as it ends; nothing has to be saved at a signal.
"""

import json
import os
import shutil
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.execution.fold import Fold
from pcdist.support.files import digest, written_whole
from pcdist.version import __version__

_MANIFEST = "pcdist-checkpoint.json"
_SYNC_EVERY = 5.0


def _checksum(path: Path, file: IO[bytes], size: int) -> bytes:
    """Of a file's name and its first `size` bytes."""
    crc = zlib.crc32(path.name.encode())
    for start in range(0, size, 2**22):
        crc = zlib.crc32(file.read(min(2**22, size - start)), crc)
    return crc.to_bytes(4)


@contextmanager
def written_with_checksum(path: Path) -> Iterator[IO[bytes]]:
    """`written_whole`, with a checksum at the end, where NumPy's readers pass over it."""
    with written_whole(path) as file:
        yield file
        file.flush()
        with Path(file.name).open("rb") as written:
            file.write(_checksum(path, written, file.seek(0, os.SEEK_END)))


def is_intact(path: Path) -> bool:
    """Whether `written_with_checksum` made this file as it is. If not, its work is done again."""
    try:
        with path.open("rb") as file:
            return _checksum(path, file, path.stat().st_size - 4) == file.read()
    except OSError:
        return False


class Journal:
    """The outcomes of search jobs, one line each. A line that fails its checksum is ignored."""

    def __init__(self, path: Path) -> None:
        self.scope: object = None  # Keeps apart the searches of one run.
        self._saved: dict[str, str] = {}
        for line in path.read_text(errors="replace").splitlines() if path.exists() else ():
            check, _, entry = line.partition(" ")
            if check == digest(entry):
                key, _, value = entry.partition(" ")
                self._saved[key] = value
        self._file = path.open("a")
        self._file.write("\n")  # End a line that a kill cut short.
        self._synced = time.monotonic()

    def get(self, key: tuple[object, ...]) -> Any:
        saved = self._saved.get(digest(self.scope, *key))
        return saved and json.loads(saved)

    def put(self, key: tuple[object, ...], value: Any) -> None:
        entry = f"{digest(self.scope, *key)} {json.dumps(value, separators=(',', ':'))}"
        try:
            self._file.write(f"{digest(entry)} {entry}\n")
            self._file.flush()
            if time.monotonic() > self._synced + _SYNC_EVERY:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise PcdistError(
                f"Cannot write {self._file.name}: {error.strerror}. Free some space and run again."
            ) from error

    def close(self) -> None:
        with suppress(OSError):  # `put` has reported it.
            self._file.close()


class Checkpoint:
    """A folder for one run: the data and options in `identity`, under this version."""

    def __init__(self, root: Path, identity: dict[str, Any]) -> None:
        self.root = root.resolve()
        self._identity = {**identity, "version": __version__}
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        from filelock import FileLock, Timeout

        manifest = self.root / _MANIFEST
        with ExitStack() as stack:
            try:
                self.root.mkdir(parents=True, exist_ok=True)
                foreign = [f for f in self.root.iterdir() if f.suffix not in (".lock", ".partial")]
                if foreign and not manifest.exists():
                    raise PcdistError(
                        f"{self.root} holds other files. Give --checkpoint a folder of its own."
                    )
                stack.enter_context(FileLock(self.root / "run.lock").acquire(timeout=5))
                self._claim(manifest)
                self.journal = Journal(self.root / "search.log")
            except Timeout:
                raise PcdistError(
                    f"Another run is using the checkpoint {self.root}. Wait for it to end."
                ) from None
            except OSError as error:
                raise PcdistError(f"Cannot use {self.root} as a checkpoint: {error}.") from error
            stack.callback(self.journal.close)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def _claim(self, manifest: Path) -> None:
        text = json.dumps(self._identity, default=float)
        if not manifest.exists():
            with written_whole(manifest) as file:
                file.write(text.encode())
        try:
            saved = dict(json.loads(manifest.read_text()))
        except (ValueError, TypeError):
            raise PcdistError(
                f"{manifest} is damaged. Give --checkpoint a new folder, or empty this one."
            ) from None
        differing = [key for key, value in json.loads(text).items() if saved.get(key) != value]
        if differing:
            raise PcdistError(
                f"The checkpoint {self.root} is of another run; it differs in: "
                f"{listing(differing)}. Repeat that run, or give --checkpoint a new folder."
            )

    def folder(self, name: str, *key: object) -> Path:
        folder = self.root / f"{name}-{digest(*key)}"
        folder.mkdir(exist_ok=True)
        return folder

    def fold(
        self, run: Callable[[Fold], Any], fold: Fold, kind: type, key: tuple[object, ...]
    ) -> Any:
        """Run a pass whose results are lists of the dataclass `kind`, or finish an earlier try."""
        names = [_name(piece) for row in fold.grid for piece in row]
        whole = self.root / f"pass-{digest(fold.label, key, names)}.npz"
        if (result := _load(whole, kind)) is None:
            folder = self.folder("pieces", whole.name)
            leaf = partial(_remembered, folder, kind, fold.leaf)
            result = run(replace(fold, leaf=leaf))
            _save(whole, result)
            shutil.rmtree(folder, ignore_errors=True)
        return result


def _name(piece: Any) -> str:
    return digest(piece.rows, piece.columns, piece.cuts, piece.block_rows)


def _remembered(
    folder: Path, kind: type, leaf: Callable[[Any, Any], Any], shared: Any, piece: Any
) -> Any:
    path = folder / f"{_name(piece)}.npz"
    if (result := _load(path, kind)) is None:
        result = leaf(shared, piece)
        _save(path, result)
    return result


def _save(path: Path, items: list[Any]) -> None:
    arrays = {
        f"{i}.{field.name}": getattr(item, field.name)
        for i, item in enumerate(items)
        for field in fields(item)
        if getattr(item, field.name) is not None
    }
    with written_with_checksum(path) as file:
        np.savez(file, **arrays)


def _load(path: Path, kind: type) -> list[Any] | None:
    if not is_intact(path):
        return None
    names = [field.name for field in fields(kind)]
    with np.load(path, allow_pickle=False) as saved:
        items = [
            {name: saved[f"{i}.{name}"] for name in names if f"{i}.{name}" in saved}
            for i in range(len({key.partition(".")[0] for key in saved.files}))
        ]
    return [kind(**{k: v if v.ndim else v.item() for k, v in item.items()}) for item in items]
