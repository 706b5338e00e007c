"""Any file system of fsspec as a `Store`: web servers, SFTP, HDFS, archives and chained URLs."""

import re
import shutil
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz
from typing import IO, Any

from pcdist.errors import PcdistError
from pcdist.storage.faults import (
    Passing,
    Retrier,
    StoreError,
    cause_of,
    import_extra,
    is_passing,
    without_secrets,
)
from pcdist.storage.store import Entry, Store
from pcdist.storage.visit import T

# The keys of a listing that change when a file is rewritten.
_MARKS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "Last-Modified")
_EXTRAS = {"s3": ("s3fs", "s3"), "http": ("aiohttp", "http"), "https": ("aiohttp", "http")}
# The libraries behind fsspec share no class for a failure of the network, so their names tell.
_NETWORK = re.compile(r"Timeout|Connect|Disconnected|Payload|IncompleteRead|ClientOSError")
_THROTTLED = re.compile(r"SlowDown|reduce your request rate|InternalError|ServiceUnavailable")


def entry_of(info: Mapping[str, Any]) -> Entry:
    """Read what fsspec says of a file."""
    marks = [str(info[mark]) for mark in _MARKS if info.get(mark)]
    return Entry(info.get("size"), " ".join(marks) or None)


class FsspecStore(Store):
    def __init__(self, scheme: str, options: Mapping[str, Any]) -> None:
        self._scheme, self._retrier = scheme, Retrier()
        self.ranged = not scheme.startswith("http")  # Many web servers ignore a range.
        self._options = {**({"use_listings_cache": False} if self.ranged else {}), **options}

    def _ask(self, verb: str, address: str, call: Callable[[Any, str], T]) -> T:
        """Call `call` with the file system and the path within it."""
        import fsspec

        doing = f"{verb} {without_secrets(address)}"
        if needed := _EXTRAS.get(self._scheme):
            import_extra(*needed, without_secrets(address))

        def attempt() -> T:
            try:
                return call(*fsspec.core.url_to_fs(address, **self._options))
            except MemoryError:
                raise
            except Exception as error:
                raise self._sorted(error, doing) from None

        return self._retrier.run(attempt, doing)

    def _sorted(self, error: Exception, doing: str) -> Exception:
        """Return the exception that says what to do about a failure."""
        # fsspec's web client reports any failure as a missing file, with the truth as its cause.
        truth = error.__cause__ or error
        status, cause = getattr(truth, "status", None), cause_of(truth, self._options)
        kinds = " ".join(kind.__name__ for kind in type(truth).__mro__)
        self._retrier.answered |= isinstance(status, int) or bool(_THROTTLED.search(cause))
        if isinstance(status, int) and status >= 400:
            cause = f"the server answered with status {status}"
            if is_passing(status):
                return Passing(cause)
        elif (_NETWORK.search(kinds) and "Certificate" not in kinds) or _THROTTLED.search(cause):
            return Passing(cause)
        if isinstance(error, FileNotFoundError) and status not in (401, 403):
            return FileNotFoundError(2, "No such file")
        if isinstance(error, ImportError):
            return PcdistError(f"Cannot {doing}, as a package is missing. {error}")
        return StoreError(f"Cannot {doing}: {cause}. Check the URL and any --storage-option.")

    def stat(self, address: str) -> Entry | None:
        try:
            info = self._ask("read", address, lambda system, path: system.info(path))
        except FileNotFoundError:
            return None
        # HTTP tells whole seconds, so a time vouches for a file only once its second is over.
        modified = parsedate_tz(info.get("Last-Modified", ""))
        if modified and 0 < (wait := mktime_tz(modified) + 1.02 - time.time()) < 2:
            time.sleep(wait)
            info = self._ask("read", address, lambda system, path: system.info(path))
        return entry_of(info) if info["type"] == "file" else None

    def is_folder(self, address: str) -> bool:
        return bool(self._ask("list", address, lambda system, path: system.isdir(path)))

    def files(self, address: str, ends: Collection[str] = ()) -> dict[str, Entry]:
        def find(system: Any, path: str) -> dict[str, Entry]:
            listed = system.find(path, detail=True).items()
            return {name.removeprefix(f"{path}/"): entry_of(info) for name, info in listed}

        return self._ask("list", address, find)

    def children(self, address: str) -> list[str]:
        try:
            listed = self._ask("list", address, lambda system, path: system.ls(path, detail=False))
        except FileNotFoundError:
            return []
        return [name.rstrip("/").rpartition("/")[2] for name in listed]

    def matches(self, pattern: str) -> list[str]:
        def glob(system: Any, path: str) -> list[str]:
            listed = system.glob(path, detail=True)
            return [system.unstrip_protocol(n) for n in listed if listed[n]["type"] == "file"]

        return self._ask("list", pattern, glob)

    def get(
        self, address: str, start: int = 0, stop: int | None = None, version: str | None = None
    ) -> memoryview:
        span = {} if stop is None else {"start": start, "end": stop}
        content = self._ask("read", address, lambda system, path: system.cat_file(path, **span))
        ignored = stop is not None and len(content) > stop - start
        return memoryview(content)[start:stop] if ignored else memoryview(content)

    def open(self, address: str) -> IO[bytes]:
        return self._ask("read", address, lambda system, path: system.open(path, "rb"))

    def put(self, address: str, content: IO[bytes]) -> None:
        if self._scheme.startswith("http"):
            raise PcdistError(
                f"Cannot write {without_secrets(address)}: pcdist only reads from web servers. "
                "Name a local path or a bucket."
            )

        def write(system: Any, path: str) -> None:
            content.seek(0)
            if "/" in path.strip("/") and not system.async_impl:  # It may need real folders.
                system.makedirs(path.rpartition("/")[0], exist_ok=True)
            with system.open(path, "wb") as file:
                shutil.copyfileobj(content, file)

        self._ask("write", address, write)

    def delete(self, addresses: list[str]) -> None:
        for address in addresses:
            with suppress(FileNotFoundError):
                self._ask("delete", address, lambda system, path: system.rm_file(path))
