"""`Store`: the few things that pcdist asks of any place that holds files."""

import io
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple

_IN_MEMORY = 2**24  # A larger file waits on the local disk for its upload.


class Entry(NamedTuple):
    """What a store says of a file. A web server may say neither its size nor its version."""

    size: int | None
    version: str | None

    @property
    def stamp(self) -> str | None:
        """Text that changes when the file is rewritten, which its size alone need not."""
        return self.version and f"{self.size} {self.version}"


class Store(ABC):
    """Files by their whole address. A file that is not there raises `FileNotFoundError`."""

    # Whether `get` of a range costs only that range, so that a file can be fetched in parts.
    ranged = True

    @abstractmethod
    def stat(self, address: str) -> Entry | None:
        """Describe a file. A folder, like nothing at all, gives None."""

    @abstractmethod
    def is_folder(self, address: str) -> bool: ...

    @abstractmethod
    def files(self, address: str, ends: Collection[str] = ()) -> dict[str, Entry]:
        """List the files at any depth below a folder, by their relative paths.

        A store may leave out what lies deeper than a file whose name is in `ends`.
        """

    @abstractmethod
    def children(self, address: str) -> list[str]:
        """List the names of the files and folders directly in a folder."""

    @abstractmethod
    def matches(self, pattern: str) -> list[str]:
        """List the addresses of the files that a glob names."""

    @abstractmethod
    def get(
        self, address: str, start: int = 0, stop: int | None = None, version: str | None = None
    ) -> memoryview:
        """Fetch a file or a range of it. A store that can tell refuses any other `version`."""

    @abstractmethod
    def put(self, address: str, content: IO[bytes]) -> None:
        """Write a file, which appears whole or not at all."""

    @abstractmethod
    def delete(self, addresses: list[str]) -> None:
        """Remove files. It is no error if they are gone already."""

    def copy(self, source: str, address: str) -> None:
        self.put(address, io.BytesIO(self.get(source)))

    def remove_folder(self, address: str) -> None:
        self.delete([f"{address}/{name}" for name in self.files(address)])

    def open(self, address: str) -> IO[bytes]:
        """Open a file of a store that is not `ranged`."""
        raise NotImplementedError

    @contextmanager
    def writing(self, address: str, durable: bool) -> Iterator[IO[bytes]]:
        """Give a file to write to, which takes its place if the block succeeds.

        With `durable`, it also survives a power cut from then on.
        """
        with tempfile.SpooledTemporaryFile(_IN_MEMORY) as file:
            yield file
            file.seek(0)
            self.put(address, file)
