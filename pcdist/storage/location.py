"""`Location`: a file or a folder, local or behind a URL. A local one loads no other library."""

import functools
import hashlib
import io
import math
import os
import re
import secrets
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, Protocol, Self

from pcdist.errors import PcdistError
from pcdist.storage import ahead, clients
from pcdist.storage.ahead import Extent
from pcdist.storage.bucket import Bucket, Denied
from pcdist.storage.disk import DISK
from pcdist.storage.faults import (
    Changed,
    StoreError,
    explaining,
    import_extra,
    reading,
    without_secrets,
)
from pcdist.storage.fsspec_store import FsspecStore
from pcdist.storage.listings import Listed, Listings
from pcdist.storage.pickling import CachesLocally
from pcdist.storage.remote_file import RemoteFile
from pcdist.storage.store import Entry, Store
from pcdist.storage.visit import VISIT, Abandoned, all_at_once

_URL = re.compile(r"[A-Za-z][\w+.-]+(://|::)")
_MANGLED = re.compile(rf"({'|'.join(clients.CLOUDS)}|https?):[/\\][^/]")  # By `pathlib.Path`.
_FSSPEC = {"s3": "s3fs", "gs": "gcsfs", "az": "adlfs"}
_FOLDER_MARK = "_$folder$"  # Hadoop marks a folder in a bucket with an empty file of this ending.
_MANY = 4  # A listing of their folder describes more files than this sooner than a request each.

_stores: dict[tuple[object, ...], Store] = {}


class Route(Protocol):
    """The way from a worker to a folder on the client's disk."""

    def store(self) -> Store: ...


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL, with the name that messages call it by."""

    address: str
    label: str
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    # For input, the URL that the user gave. A run lists it once, and remembers what it saw.
    origin: str | None = field(default=None, compare=False, repr=False)
    route: Route | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, given: str | os.PathLike[str], options: Mapping[str, Any] | None) -> Self:
        """Locate input."""
        # The path objects of cloud libraries print as their URL.
        text = str(given) if _URL.match(str(given)) else os.fspath(given)
        if not text:
            raise PcdistError("The path of the data is empty.")
        if _URL.match(text) and not text.startswith("file://"):
            address = text.rstrip("/")
            return cls(address, without_secrets(text), dict(options or {}), address)
        return cls(str(Path(_expanded(text)).absolute()), text)

    @classmethod
    def to_write(cls, given: "Place", options: Mapping[str, Any] | None = None) -> "Location":
        """Locate a place that this run or its rivals write to, so nothing of it is remembered."""
        if isinstance(given, Location):
            return replace(given, origin=None)
        if _MANGLED.match(str(given)):
            raise PcdistError(
                f"{without_secrets(str(given).replace(':/', '://', 1))} is a URL that has lost a "
                "slash. Write both, and in Python give a URL as a string: Path drops one."
            )
        return replace(cls.of(given or ".", options), origin=None)

    def __str__(self) -> str:
        return self.label

    def __truediv__(self, part: str) -> Self:
        label = f"{self.label.rstrip('/')}/{part}"
        return replace(self, address=f"{self.address}/{part}", label=label)

    @property
    def remote(self) -> bool:
        return self.storage_options is not None

    @property
    def paths(self) -> tuple[str, ...]:
        """What a worker must see of the local file system to read it without the client's help."""
        return () if self.remote or self.route else (self.address,)

    @property
    def name(self) -> str:
        path = self.address.partition("?")[0] if self.remote else self.address
        return re.split(r"[/\\]", path)[-1]

    @property
    def store(self) -> Store:
        if self.storage_options is None:
            return self.route.store() if self.route else DISK
        return _store_for(self.address, self.storage_options)

    @property
    def _known(self) -> Store | Listed:
        """The store, or what this run remembers of it."""
        store, listings = self.store, VISIT.get().listings
        if self.origin is None or listings is None or not isinstance(store, Bucket):
            return store
        return Listed(store, listings.setdefault(store, Listings()), self.origin)

    def reading(self) -> Any:
        """Return a context in which any failure becomes a message that names this location."""
        fix = "Check the URL, and the --storage-option values." if self.remote else ""
        return reading(self.label, fix)

    def entry(self) -> Entry | None:
        with self.reading():
            return self._known.stat(self.address)

    def known(self) -> list[Entry | None]:
        """Return `entry()` as a list of one if a listing has shown it, and else an empty list."""
        known = self._known
        return known.known(self.address) if isinstance(known, Listed) else []

    def is_file(self) -> bool:
        """Say whether it is anything but a folder: a pipe counts."""
        return self.entry() is not None

    def is_pipe(self) -> bool:
        """Say whether a file can be read only once."""
        return not self.remote and not Path(self.address).is_file()

    def is_folder(self) -> bool:
        with self.reading():
            return self._known.is_folder(self.address)

    def size(self) -> int:
        """Return the bytes in the file, or 0 where that is not known."""
        return self.pinned().entry.size or 0

    def pinned(self) -> "Pinned":
        """Return the file as it is now. Reading a remote one fails once it has changed."""
        if (entry := self.entry()) is None:
            raise FileNotFoundError(2, "No such file or directory")
        return Pinned(self, entry)

    def open(self, ahead: bool = True) -> IO[bytes]:
        """Open the file. Without `ahead`, a remote one fetches only what is asked for."""
        return DISK.open(self.address) if self.store is DISK else self.pinned().open(ahead)

    def read_bytes(self) -> bytes:
        """Return the whole file as it is now, or raise `FileNotFoundError`."""
        return self.store.get(self.address).tobytes()

    def first_bytes(self, count: int) -> bytes:
        """Return the start of a file that a writer may replace at any moment, or b"" for none."""
        with self.reading():
            if self.known() or not isinstance(self.store, Bucket):
                if not self.is_file():
                    return b""
                with suppress(Changed), self.open(ahead=False) as file:
                    return file.read(count)
            with suppress(FileNotFoundError, Changed):  # An empty file has no range to give.
                return self.store.get(self.address, 0, count).tobytes()
            return b""

    def stamp(self) -> str:
        """Return text that changes when the file is rewritten."""
        with self.reading():
            if stamp := self.pinned().entry.stamp:
                return stamp
            with self.open() as file:
                return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]

    def matches(self) -> list[Self]:
        """Return the files that this names as a glob, with `part2` before `part10`."""
        if not re.search(r"[*?\[]", self.label):
            return []
        with self.reading():
            if self.remote:
                urls = self._known.matches(self.address)
                files = [replace(self, address=url, label=without_secrets(url)) for url in urls]
            else:  # The pattern as it was given: the working folder's own name is not part of it.
                files = [self.of(name, None) for name in DISK.matches(_expanded(self.label))]
        shown = (file for file in files if not file.name.endswith(_FOLDER_MARK))
        return sorted(shown, key=lambda file: natural_order(file.label))

    def entries(self, ends: Collection[str] = ()) -> Mapping[str, Entry]:
        """List the files below a folder, by their relative paths.

        A local folder that holds a file named in `ends` is not searched any deeper.
        """
        with self.reading():
            return self._known.files(self.address, ends)

    def files(self, ends: Collection[str] = ()) -> Mapping[str, str | None]:
        """List the files below a folder, each with its stamp if the listing gives one."""
        return {name: entry.stamp for name, entry in self.entries(ends).items()}

    def children(self) -> list[str]:
        """List the names of the files and folders directly in a folder."""
        with self.reading():
            return self._known.children(self.address)

    def make_folder(self) -> None:
        """Make a local folder. In a bucket, a folder is only the start of its files' names."""
        if self.store is DISK:
            Path(self.address).mkdir(parents=True, exist_ok=True)

    @contextmanager
    def writing(self, durable: bool = True) -> Iterator[IO[bytes]]:
        """Give a file that appears here whole if the block succeeds, and else not at all."""
        with (
            explaining(f"Cannot write {self.label}", "Free some space, or name another folder."),
            self.store.writing(self.address, durable) as file,
        ):
            yield file

    def write_bytes(self, content: bytes | memoryview) -> None:
        with self.writing() as file:
            file.write(content)

    def require_writable(self) -> None:
        """Try out a remote folder now, so that hours of work are not lost to a permission."""
        probe = self / f"{secrets.token_hex(8)}.partial"
        probe.write_bytes(b"")
        with suppress(Denied):  # Results can be written without permission to delete.
            probe.store.delete([probe.address])

    def discard(self) -> None:
        """Remove a folder of files that are no longer needed. What resists is only waste."""
        with suppress(StoreError, Abandoned, OSError):
            self.store.remove_folder(self.address)

    def free_bytes(self) -> float:
        """Return the room in a folder. A bucket is taken to have no limit."""
        return shutil.disk_usage(self.address).free if self.store is DISK else math.inf


Place = str | os.PathLike[str] | Location


@dataclass(frozen=True)
class Pinned(CachesLocally):
    """One version of a file, with its size. Reading it asks no further questions of its store."""

    location: Location
    entry: Entry

    @functools.cached_property
    def whole(self) -> Extent | None:
        """The extent of the whole file, if it is remote and can be fetched in parts."""
        store, (size, version) = self.location.store, self.entry
        if store is DISK or not store.ranged or size is None:
            return None
        return Extent(store, self.location.address, version, 0, size)

    def extents(self, ranges: Any) -> Iterator[Extent]:
        """Yield the extent of each (start, stop), unless the file is not fetched in parts."""
        if (whole := self.whole) is not None:
            for start, stop in ranges:
                yield whole._replace(start=int(start), stop=min(int(stop), whole.stop))

    def open(self, in_order: bool = False) -> IO[bytes]:
        """Open the file. `in_order` says that it will be read from its start to its end."""
        if self.whole is None:
            return self.location.store.open(self.location.address)
        file: Any = RemoteFile(self.whole, in_order)
        return io.BufferedReader(file, 2**18) if in_order else file


def pin_all(files: Sequence[Location]) -> list[Pinned]:
    """Pin many files, from listings of their folders where that saves requests."""
    remembered = [file for file in files if file.remote and isinstance(file._known, Listed)]
    if len(remembered) > _MANY:
        folders = {file.address.rpartition("/")[0] + "/" for file in remembered}
        shared = os.path.commonprefix([*folders])  # noqa: RUF071  (it is cut at a slash below)
        top = replace(remembered[0], address=shared.rpartition("/")[0])
        if not all(file.known() for file in remembered) and not top.address.endswith("/"):
            top.entries() if len(folders) > 1 else top.children()
    pinned = []
    for file in files:
        with file.reading():
            pinned.append(file.pinned())
    return pinned


def stamps_of(files: Sequence[Location]) -> list[str]:
    return [each.entry.stamp or each.location.stamp() for each in pin_all(files)]


@contextmanager
def reading_in_turn(files: Sequence[Location]) -> Iterator[None]:
    """Fetch remote files ahead of a block that reads them whole, one after the other."""
    wholes = [each.whole for each in pin_all([file for file in files if file.remote])]
    steps = (step for whole in wholes if whole for step in ahead.in_blocks(whole))
    with ahead.ReadAhead(steps, rereads=True) as coming, coming.serving():
        yield


def read_all(files: Sequence[Location]) -> list[bytes | None]:
    """Read small files, which are fetched at once if they are remote. An absent one gives None."""

    def read(file: Location) -> bytes | None:
        with file.reading(), suppress(FileNotFoundError):
            return file.read_bytes()
        return None

    many = len(files) > 1 and isinstance(files[0].store, Bucket)
    return all_at_once(read, list(files)) if many else list(map(read, files))


def _expanded(path: str) -> str:
    return os.path.expanduser(path.removeprefix("file://"))  # noqa: PTH111


def _store_for(address: str, options: Mapping[str, Any]) -> Store:
    """Return the store of a URL. An option that is named by a URL holds the options below it."""
    scheme, _, rest = address.partition("://")
    root = f"{scheme}://{rest.partition('/')[0]}"
    scopes = [key for key in options if "://" in key]
    covering = [key for key in scopes if f"{address}/".startswith(key.removesuffix("/") + "/")]
    chosen = (
        options[max(covering, key=len)]
        if covering
        else {k: options[k] for k in options.keys() - scopes}
    )
    if not isinstance(chosen, Mapping):
        raise PcdistError(f'The storage options for {root} must be JSON, such as {{"anon": true}}.')
    names = ("AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN", "AWS_PROFILE", "AWS_ENDPOINT_URL")
    # A chain of URLs, or one with a password in it, is fsspec's to take apart.
    chained = "::" in address or ":" in rest.partition("/")[0]
    key = (os.getpid(), root, chained, repr(sorted(chosen.items())), *map(os.environ.get, names))
    if key not in _stores:
        cloud = None if chained else clients.CLOUDS.get(scheme)
        settings = clients.settings_for(scheme, chosen) if cloud else None
        if (
            cloud
            and settings is not None
            and (find_spec("obstore") or not find_spec(_FSSPEC[cloud]))
        ):
            import_extra("obstore", cloud, root)
            _stores.setdefault(key, Bucket(root, settings))
        else:
            _stores.setdefault(key, FsspecStore(scheme, chosen))
    return _stores[key]


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def is_shown(path: str) -> bool:
    return not re.search(r"(^|/)[._]", path)


def natural_order(name: str) -> list[Any]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]
