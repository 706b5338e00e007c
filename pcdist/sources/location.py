"""Files and folders, local or behind a URL. Local ones are reached without importing fsspec."""

import glob
import hashlib
import os
import re
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from email.utils import mktime_tz, parsedate_tz
from pathlib import Path
from typing import Any, BinaryIO

from pcdist.errors import PcdistError
from pcdist.execution.executor import OutOfTime
from pcdist.sources.limits import import_extra

_URL = re.compile(r"[A-Za-z][\w+.-]+(://|::)")
# The keys of an fsspec listing that change when a file is rewritten.
_MARKS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "Last-Modified")
_EXTRAS = {"s3": ("s3fs", "s3"), "http": ("aiohttp", "http"), "https": ("aiohttp", "http")}


def _remote_stamp(info: Mapping[str, Any]) -> str | None:
    """None where the server tells nothing but a size, which a rewrite need not change."""
    marks = [str(info[mark]) for mark in _MARKS if info.get(mark)]
    return " ".join([str(info.get("size")), *marks]) if marks else None


def remote_files(found: Mapping[str, Any], folder: str) -> dict[str, str | None]:
    """`Location.files`, from what fsspec's `find` gave."""
    return {name.removeprefix(f"{folder}/"): _remote_stamp(info) for name, info in found.items()}


def _local_files(folder: str, prefix: str, ends: Collection[str]) -> Iterator[tuple[str, str]]:
    with suppress(FileNotFoundError):  # A writer may rename its temporary files at any moment.
        entries = list(os.scandir(folder))
        deeper = not any(entry.name in ends for entry in entries)
        for entry in entries:
            if not entry.is_dir():
                with suppress(FileNotFoundError):
                    yield prefix + entry.name, _local_stamp(entry.stat())
            elif deeper and not _leads_back(entry):
                yield from _local_files(entry.path, f"{prefix}{entry.name}/", ends)


def _leads_back(entry: os.DirEntry[str]) -> bool:
    """Whether a link to a folder would make a listing endless."""
    link = Path(entry.path)
    return entry.is_symlink() and link.resolve() in [above.resolve() for above in link.parents]


def _local_stamp(status: os.stat_result) -> str:
    return f"{status.st_size} {status.st_mtime_ns}"


def without_secrets(text: str) -> str:
    """Text with the password and the signed query of any URL left out."""
    return re.sub(r"(https?://[^\s?]*)\?\S*", r"\1", re.sub(r"(?<=://)[^/\s]*:[^/\s]*@", "", text))


@contextmanager
def reading(label: str, fix: str = "") -> Iterator[None]:
    """Turn the failures of file systems, codecs and parsers, which share no base, into messages."""
    try:
        yield
    except (PcdistError, MemoryError, OutOfTime):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        cause = without_secrets(" ".join(str(cause).split()))[:300].rstrip(".")
        raise PcdistError(f"Cannot read {label}: {cause}. {fix}".strip()) from error


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL, with the name that messages call it by."""

    address: str
    label: str
    storage_options: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, given: str | os.PathLike[str], options: Mapping[str, Any] | None) -> "Location":
        # The path objects of cloud libraries print as their URL.
        text = str(given) if _URL.match(str(given)) else os.fspath(given)
        if not text:
            raise PcdistError("The path of the data is empty.")
        if _URL.match(text) and not text.startswith("file://"):
            return cls(text.rstrip("/"), without_secrets(text), dict(options or {}))
        return cls(os.path.expanduser(text.removeprefix("file://")), text)._absolute()  # noqa: PTH111

    def _absolute(self) -> "Location":
        return replace(self, address=str(Path(self.address).absolute()))

    @property
    def remote(self) -> bool:
        return self.storage_options is not None

    @property
    def paths(self) -> tuple[str, ...]:
        """What a worker must see of the local file system."""
        return () if self.remote else (self.address,)

    @property
    def name(self) -> str:
        return re.split(r"[/\\]", self.address.partition("?")[0] if self.remote else self.address)[
            -1
        ]

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system of a URL, and the path within it."""
        import fsspec

        options = {"use_listings_cache": False, **(self.storage_options or {})}
        if self.address.startswith("http"):
            del options["use_listings_cache"]
        if needed := _EXTRAS.get(self.address.partition(":")[0]):
            import_extra(*needed, f"Reading {self.label}")
        try:
            system, path = fsspec.core.url_to_fs(self.address, **options)
        except ImportError as error:
            raise PcdistError(f"{self.label} needs a package that is missing. {error}") from error
        return system, path

    def reading(self) -> Any:
        """A context in which any failure becomes a message that names this location."""
        fix = "Check the URL, and the --storage-option values." if self.remote else ""
        return reading(self.label, fix)

    def __truediv__(self, part: str) -> "Location":
        label = f"{self.label.rstrip('/')}/{part}"
        return replace(self, address=f"{self.address}/{part}", label=label)

    def is_file(self) -> bool:
        """Whether it is anything but a folder: a pipe counts."""
        with self.reading():
            if not self.remote:
                return Path(self.address).exists() and not Path(self.address).is_dir()
            system, path = self.filesystem()
            try:
                return bool(system.info(path)["type"] == "file")
            except FileNotFoundError:
                return False

    def is_pipe(self) -> bool:
        """Whether a file can be read only once."""
        return not self.remote and not Path(self.address).is_file()

    def is_folder(self) -> bool:
        with self.reading():
            if not self.remote:
                return Path(self.address).is_dir()
            system, path = self.filesystem()
            return bool(system.isdir(path))

    def open(self, ahead: bool = True) -> BinaryIO:
        """The file's bytes. Without `ahead`, a remote file fetches only what is asked for."""
        if not self.remote:
            return Path(self.address).open("rb")
        system, path = self.filesystem()
        if ahead:
            return system.open(path, "rb", block_size=8 * 2**20)
        return system.open(path, "rb", cache_type="none")

    def size(self) -> int:
        """Bytes in the file, or 0 where that is not known."""
        if not self.remote:
            return Path(self.address).stat().st_size
        system, path = self.filesystem()
        return int(system.size(path) or 0)

    def stamp(self) -> str:
        """Text that changes when the file is rewritten."""
        with self.reading():
            if not self.remote:
                return _local_stamp(Path(self.address).stat())
            system, path = self.filesystem()
            info = system.info(path)
            # HTTP tells whole seconds, so a time vouches for a file only once its second is over.
            modified = parsedate_tz(info.get("Last-Modified", ""))
            if modified and 0 < (wait := mktime_tz(modified) + 1.02 - time.time()) < 2:
                time.sleep(wait)
                info = system.info(path)
            if stamp := _remote_stamp(info):
                return stamp
            with self.open() as file:
                content = hashlib.sha256()
                while part := file.read(2**22):
                    content.update(part)
            return content.hexdigest()

    def matches(self) -> list["Location"]:
        """The files that this names as a glob, with `part2` before `part10`."""
        if not re.search(r"[*?\[]", self.label):
            return []
        with self.reading():
            if self.remote:
                system, path = self.filesystem()
                found = system.glob(path, detail=True)
                urls = [system.unstrip_protocol(n) for n in found if found[n]["type"] == "file"]
                files = [replace(self, address=url, label=without_secrets(url)) for url in urls]
            else:
                # The pattern as it was given: the working folder's own name is not part of it.
                pattern = os.path.expanduser(self.label.removeprefix("file://"))  # noqa: PTH111
                names = glob.glob(pattern, recursive=True)  # noqa: PTH207
                files = [Location.of(name, None) for name in names if Path(name).is_file()]
        return sorted(files, key=lambda file: natural_order(file.label))

    def files(self, ends: Collection[str] = ()) -> Mapping[str, str | None]:
        """The relative path of each file below a folder, and its stamp if the listing gives one.

        A local folder that holds a file named in `ends` is not searched any deeper.
        """
        with self.reading():
            if self.remote:
                system, path = self.filesystem()
                return remote_files(system.find(path, detail=True), path)
            return dict(_local_files(self.address, "", ends))

    def files_below(self) -> list[str]:
        """The relative paths of the files in a folder, less hidden ones and `_SUCCESS` markers."""
        return sorted(filter(is_shown, self.files()), key=natural_order)


def is_shown(path: str) -> bool:
    return not re.search(r"(^|/)[._]", path)


def natural_order(name: str) -> list[Any]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]
