"""Files and folders, local or behind a URL. Local ones are reached without importing fsspec."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

from pcdist.errors import PcdistError
from pcdist.execution.executor import OutOfTime

_URL = re.compile(r"[A-Za-z][\w+.-]+(://|::)")
# The keys of an fsspec listing that change when a file is rewritten.
_MARKS = ("size", "ETag", "etag", "generation", "mtime", "LastModified", "last_modified")


def remote_stamp(info: Mapping[str, Any]) -> str:
    """Text that changes when the remote file is rewritten."""
    return " ".join(str(info[mark]) for mark in _MARKS if mark in info)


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
        try:
            system, path = fsspec.core.url_to_fs(self.address, **options)
        except ImportError as error:
            s3 = self.address.startswith("s3")
            fix = "Install it with: pip install 'pcdist[s3]'" if s3 else str(error)
            raise PcdistError(f"{self.label} needs a package that is missing. {fix}") from error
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
                status = Path(self.address).stat()
                return f"{status.st_size} {status.st_mtime_ns}"
            system, path = self.filesystem()
            return remote_stamp(system.info(path))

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

    def files_below(self) -> list[str]:
        """The relative paths of the files in a folder, less hidden ones and `_SUCCESS` markers."""
        with self.reading():
            if self.remote:
                system, path = self.filesystem()
                names = [name.removeprefix(f"{path}/") for name in system.find(path)]
            else:
                root = Path(self.address)
                names = [f.relative_to(root).as_posix() for f in root.rglob("*") if f.is_file()]
        return sorted(
            (name for name in names if not re.search(r"(^|/)[._]", name)), key=natural_order
        )


def natural_order(name: str) -> list[Any]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]
