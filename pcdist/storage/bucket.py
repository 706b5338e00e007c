"""A bucket of S3, Google Cloud Storage or Azure as a `Store`, through obstore."""

import re
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from typing import IO, Any

from pcdist.storage import clients
from pcdist.storage.faults import (
    Changed,
    Conflict,
    Passing,
    Retrier,
    StoreError,
    cause_of,
    is_passing,
)
from pcdist.storage.store import Entry, Store
from pcdist.storage.visit import T, all_at_once

Revision = dict[str, Any]  # What a conditional write needs to know of the file that it replaces.

PAGE = 1000  # The keys in one answer to a listing.
PROBE = ".probe-"  # The start of the names of files that try out conditional writes.
_PART = 2**23  # Of an upload. S3 takes 10,000 parts.
# obstore gives the status and the code of an answer only within the text of its errors.
_STATUS = re.compile(r"(?<=status code: )\d{3}|(?<=\(code: )\d{3}(?=\))")
_CODE = re.compile(r"(?<=<Code>)\w+(?=</Code>)|(?<=\(code: )[A-Za-z]+(?=\))")
_NETWORK = re.compile(r"HTTP error|response body|timed out|[Cc]onnection|Got invalid \w+ response")
_BAD_KEYS = re.compile(r"AccessKey|Signature|Token|Authentication")
# S3 can send these with status 200, once it has begun to answer.
_PASSING = ("InternalError", "SlowDown", "ServiceUnavailable", "RequestTimeout")


class Denied(StoreError):
    """The keys are not valid, or lack a permission."""


class Browsable(ABC):
    """What follows from the two ways to list a bucket: at any depth, and one level."""

    @abstractmethod
    def files(self, address: str) -> dict[str, Entry]: ...

    @abstractmethod
    def level(self, address: str) -> tuple[dict[str, Entry], list[str]]: ...

    def children(self, address: str) -> list[str]:
        return [name for names in self.level(address) for name in names]

    def matches(self, pattern: str) -> list[str]:
        """Match a glob against a listing of the folder above its first wildcard."""
        from fsspec.utils import glob_translate

        folder = re.split(r"[*?\[]", pattern, maxsplit=1)[0].rpartition("/")[0]
        if folder.endswith("/"):  # The wildcard is in the bucket's name.
            return []
        rest = pattern[len(folder) + 1 :]
        names = self.files(folder) if "/" in rest or "**" in rest else self.level(folder)[0]
        return [
            f"{folder}/{name}" for name in filter(re.compile(glob_translate(rest)).match, names)
        ]


class Bucket(Browsable, Store):
    """Every question is a request. `listings.py` spares most of them while data is opened."""

    def __init__(self, url: str, settings: Mapping[str, Any]) -> None:
        self.url, self._settings, self._retrier = url, dict(settings), Retrier()
        self._client = clients.new_client(url, settings)
        self._conditional = False  # Whether it has shown that it honours conditional writes.

    def _ask(
        self, verb: str, address: str, call: Callable[[Any, str], T], conditional: bool = False
    ) -> T:
        """Call `call` with the client and the key of an address."""

        def attempt() -> T:
            client = self._client
            try:
                return call(client, self._key(address))
            except (MemoryError, StoreError):
                raise
            except Exception as error:
                failure = self._sorted(error, verb, address, client)
                if isinstance(failure, Conflict) and not conditional:
                    failure = Passing("another request for it was under way")
                raise failure from None

        return self._retrier.run(attempt, f"{verb} {address}")

    def _key(self, address: str) -> str:
        return address[len(self.url) + 1 :]

    def _sorted(self, error: Exception, verb: str, address: str, client: Any) -> Exception:
        """Return the exception that says what to do about a failure.

        Of the server's answer only the status and the code are kept: the rest can quote tokens.
        A text that is not understood ends the run. It is never taken for a file's absence.
        """
        text, doing = str(error).partition("\n\nDebug source")[0], f"{verb} {address}"
        status, code = int([*_STATUS.findall(text), 0][0]), [*_CODE.findall(text), ""][0]
        cause = f"the store answered {code or 'with status'} ({status or 200})"
        redirected = "incorrectly configured region" in text
        self._retrier.answered |= bool(status or code)
        if (redirected or code == "AuthorizationHeaderMalformed") and self._moved(client):
            return Passing("the bucket is in another region")
        if code in ("NoSuchBucket", "ContainerNotFound"):
            return StoreError(f"Cannot {doing}: the bucket {self.url} does not exist.")
        if code in ("InvalidObjectState", "BlobArchived", "BlobBeingRehydrated"):
            return StoreError(
                f"Cannot {doing}: it is archived, in a storage class such as Glacier. "
                "Restore it, and run again once it can be read."
            )
        if isinstance(error, FileNotFoundError) and status == 404:
            return FileNotFoundError(2, "No such file")
        if status in (409, 412) or type(error).__name__.startswith(("Precond", "AlreadyExists")):
            return Conflict()
        if status == 416:
            return Changed.at(address)
        if _BAD_KEYS.search(code) or status == 401:
            return Denied(f"Cannot {doing}: {cause}. The keys are wrong or have expired.")
        if status == 403 or code == "AccessDenied":
            return Denied(
                f"Cannot {doing}: {cause}. Check the keys, and that they have permission to {verb} "
                "there. A public bucket needs --storage-option anon=true."
            )
        if "token request" in text or "redential" in text.partition("http")[0]:
            if not self._retrier.answered or (status and not is_passing(status)):
                return Denied(
                    f"Cannot {doing}: no credentials could be obtained. Sign in, or give keys "
                    "with --storage-option, or anon=true for a public bucket."
                )
            return Passing("the credentials could not be renewed")
        if is_passing(status) or code in _PASSING:
            return Passing(cause)
        if "InvalidCertificate" in str(error):
            cause = "the server's certificate is not trusted"
        elif not status and _NETWORK.search(text):
            return Passing("the connection failed")
        elif not (status or code):
            cause = cause_of(RuntimeError(text.partition("<")[0]), self._settings)
        return StoreError(f"Cannot {doing}: {cause}. Check the URL and any --storage-option.")

    def _moved(self, client: Any) -> bool:
        """Turn to the bucket's own region, and say whether that is another than `client` has."""
        if client is self._client:
            region = clients.region_of(self.url, client)
            if region is None or region == client.config.get("region"):
                return False
            self._client = clients.new_client(self.url, {**self._settings, "region": region})
        return True

    def stat(self, address: str) -> Entry | None:
        revision = self.revision(address)
        return None if revision is None else _entry(revision)

    def revision(self, address: str) -> Revision | None:
        with suppress(FileNotFoundError):
            if self._key(address):
                return self._ask("read", address, lambda client, key: client.head(key))
        return None

    def _pages(self, address: str) -> Iterator[list[Any]]:
        """Yield the files below a folder, about `PAGE` at a time. Each page is a request."""
        stream: Any = None
        last = None

        def ask(client: Any, key: str) -> list[Any]:
            nonlocal stream
            # A listing that failed is spent. A new one starts after the last key that arrived.
            listing, stream = stream or client.list(key or None, offset=last, chunk_size=PAGE), None
            page: list[Any] = next(listing, [])
            stream = listing
            return page

        while page := self._ask("list", address, ask):
            last = page[-1]["path"]
            yield page

    def first_page(self, address: str) -> tuple[dict[str, Entry], bool]:
        """List some files below a folder, and say whether those are all."""
        page = next(self._pages(address), [])
        return self._relative(address, page), len(page) < PAGE

    def _relative(self, address: str, listed: list[Any]) -> dict[str, Entry]:
        start = len(key) + 1 if (key := self._key(address)) else 0
        files = {each["path"][start:]: _entry(each) for each in listed}
        # Some tools mark a folder with an empty file of its name.
        if empty := {name for name, entry in files.items() if not entry.size}:
            above = {name[: cut.start()] for name in files for cut in re.finditer("/", name)}
            for name in empty & {"", *above}:
                del files[name]
        return files

    def level(self, address: str) -> tuple[dict[str, Entry], list[str]]:
        """List the files and the folders directly in a folder."""
        listed = self._ask("list", address, lambda client, k: client.list_with_delimiter(k or None))
        folders = [name.rpartition("/")[2] for name in listed["common_prefixes"]]
        return self._relative(address, listed["objects"]), folders

    def is_folder(self, address: str) -> bool:
        return bool(self.first_page(address)[0])

    def files(self, address: str, ends: Collection[str] = ()) -> dict[str, Entry]:
        return self._relative(address, [each for page in self._pages(address) for each in page])

    def get(
        self, address: str, start: int = 0, stop: int | None = None, version: str | None = None
    ) -> memoryview:
        def ask(client: Any, key: str) -> memoryview:
            answer = client.get(key, options={} if stop is None else {"range": (start, stop)})
            if version is not None and _entry(answer.meta).version != version:
                raise Changed.at(address)
            return memoryview(answer.bytes())

        return self._ask("read", address, ask)

    def put(self, address: str, content: IO[bytes]) -> None:
        def ask(client: Any, key: str) -> None:
            content.seek(0)
            if len(first := content.read(_PART)) < _PART:
                client.put(key, first, use_multipart=False)
            else:
                content.seek(0)
                parts = iter(lambda: content.read(_PART), b"")
                client.put(key, parts, chunk_size=_PART, max_concurrency=4)

        self._ask("write", address, ask)

    def copy(self, source: str, address: str) -> None:
        self._ask("write", address, lambda client, key: client.copy(self._key(source), key))

    def swap(self, address: str, content: bytes, replaces: Revision | None) -> None:
        """Write a file only if it is still that revision, or for None if it is still absent.

        A `Conflict` does not prove that the write failed. A try whose answer was lost may have
        succeeded, and the next try then conflicts with it.
        """
        mode = (
            {k: replaces[k] for k in ("e_tag", "version") if replaces[k]} if replaces else "create"
        )
        try:
            self._ask(
                "write", address, lambda client, key: client.put(key, content, mode=mode), True
            )
        except FileNotFoundError:
            raise Conflict from None

    def honours_conditions(self, folder: str) -> bool:
        """Try conditional writes out. Some servers accept a condition, and ignore it."""
        if self._conditional:
            return True
        probe, refused = f"{folder}/{PROBE}{secrets.token_hex(8)}", 0
        with suppress(Conflict):
            self.swap(probe, b"first", None)
        try:
            first = self.revision(probe)
            with suppress(Conflict):
                self.swap(probe, b"second", first)
            for stale in (None, first):
                try:
                    self.swap(probe, b"third", stale)
                except Conflict:
                    refused += 1
            self._conditional = refused == 2 and self.get(probe) == b"second"
        finally:
            with suppress(Denied):
                self.delete([probe])
        return self._conditional

    def delete(self, addresses: list[str]) -> None:
        for at in range(0, len(addresses), PAGE):
            page = addresses[at : at + PAGE]
            keys = [self._key(address) for address in page]
            try:
                self._ask("delete", page[0], lambda client, _: client.delete(keys))  # noqa: B023
            except FileNotFoundError:
                # Google and Azure end a batch at its first absent file, and leave the others.
                if len(page) > 1:
                    all_at_once(lambda address: self.delete([address]), page)


def _entry(about: Mapping[str, Any]) -> Entry:
    # Azure quotes a tag in the answer to a read, and not in a listing.
    return Entry(about["size"], (about["e_tag"] or "").strip('"') or None)
