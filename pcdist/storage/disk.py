"""The local file system as a `Store`."""

import glob
import os
import shutil
import stat
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from pcdist.storage.store import Entry, Store


class Disk(Store):
    """Anything but a folder counts as a file, so a pipe does too."""

    def stat(self, address: str) -> Entry | None:
        path = Path(address)
        status = path.stat() if path.exists() else None
        return None if status is None or stat.S_ISDIR(status.st_mode) else _entry(status)

    def is_folder(self, address: str) -> bool:
        return Path(address).is_dir()

    def files(self, address: str, ends: Collection[str] = ()) -> dict[str, Entry]:
        return dict(walk(address, "", ends))

    def children(self, address: str) -> list[str]:
        return [path.name for path in Path(address).iterdir()] if self.is_folder(address) else []

    def matches(self, pattern: str) -> list[str]:
        names = glob.glob(pattern, recursive=True)  # noqa: PTH207
        return [name for name in names if Path(name).is_file()]

    def get(
        self, address: str, start: int = 0, stop: int | None = None, version: str | None = None
    ) -> memoryview:
        with self.open(address) as file:
            file.seek(start)
            return memoryview(file.read(-1 if stop is None else stop - start))

    def open(self, address: str) -> IO[bytes]:
        return Path(address).open("rb")

    def put(self, address: str, content: IO[bytes]) -> None:
        Path(address).parent.mkdir(parents=True, exist_ok=True)
        with self.writing(address, durable=True) as file:
            shutil.copyfileobj(content, file)

    @contextmanager
    def writing(self, address: str, durable: bool) -> Iterator[IO[bytes]]:
        draft = Path(address).with_name(f"{uuid.uuid4().hex}.partial")
        try:
            with draft.open("w+b") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            draft.replace(address)
        finally:
            draft.unlink(missing_ok=True)

    def delete(self, addresses: list[str]) -> None:
        for address in addresses:
            Path(address).unlink(missing_ok=True)

    def remove_folder(self, address: str) -> None:
        shutil.rmtree(address, ignore_errors=True)


DISK = Disk()


def _entry(status: os.stat_result) -> Entry:
    return Entry(status.st_size, str(status.st_mtime_ns))


def walk(folder: str, prefix: str = "", ends: Collection[str] = ()) -> Iterator[tuple[str, Entry]]:
    """Yield the files below a folder, in an order that depends on their names alone."""
    with suppress(FileNotFoundError):  # A writer may rename its temporary files at any moment.
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
        deeper = not any(entry.name in ends for entry in entries)
        for entry in entries:
            if not entry.is_dir():
                with suppress(FileNotFoundError):
                    yield prefix + entry.name, _entry(entry.stat())
            elif deeper and not _leads_back(entry):
                yield from walk(entry.path, f"{prefix}{entry.name}/", ends)


def _leads_back(entry: os.DirEntry[str]) -> bool:
    """Say whether a link to a folder would make a listing endless."""
    link = Path(entry.path)
    return entry.is_symlink() and link.resolve() in [above.resolve() for above in link.parents]
