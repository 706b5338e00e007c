"""What runs on a worker around each task."""

import functools
import hashlib
import os
import pickle
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from pcdist.errors import PcdistError
from pcdist.execution.blas import blas_threads
from pcdist.version import __version__

_METADATA = ("zarr.json", ".zarray", ".zgroup")
_FOLDERS = 1000
_FILES = 5000

_checked: set[str] = set()


def version_error(who: str, theirs: str | None, ours: str) -> PcdistError:
    has = f"has pcdist {theirs}" if theirs else "cannot import pcdist"
    return PcdistError(
        f"{who} {has}, and this process has {ours}. Install the same version on both."
    )


@dataclass(frozen=True)
class Needed:
    """A local path that every worker must see as the client does.

    A worker that saw an empty or partial copy of a Zarr array would read fill values in silence.
    """

    path: str
    fix: str
    files: int  # Of a Zarr store, how many the client saw. A writer only adds to them.
    token: str

    @classmethod
    def here(cls, path: str | Path, fix: str) -> "Needed":
        place = Path(path).resolve()
        return cls(str(place), fix, _zarr_files(place), uuid.uuid4().hex)

    def appearance(self) -> str | None:
        """What the path looks like from here, at a bounded cost; None if it is absent."""
        place, digest = Path(self.path), hashlib.sha256()
        try:
            if place.is_dir():
                for name in _METADATA:
                    digest.update((place / name).read_bytes() if (place / name).exists() else b"")
                for entries in islice(_walk(place), _FOLDERS):
                    digest.update(repr(entries).encode())
            else:
                digest.update(str(place.stat().st_size).encode())
        except OSError:
            return None
        return digest.hexdigest()

    def check(self) -> None:
        """Once on each worker, which may have joined after the client compared appearances."""
        if self.token not in _checked:
            place = Path(self.path)
            if not place.exists() or _zarr_files(place) < self.files:
                raise self.unseen(_address(), not place.exists())
            _checked.add(self.token)

    def unseen(self, worker: str, absent: bool) -> PcdistError:
        problem = "cannot see" if absent else "sees other content than the client at"
        return PcdistError(f"The worker {worker} {problem} {self.path}. {self.fix}")


def _walk(place: Path) -> Iterator[tuple[list[str], list[str]]]:
    for _, folders, files in os.walk(place):
        folders.sort()
        yield folders, sorted(name for name in files if not name.endswith(".partial"))


def _zarr_files(place: Path) -> int:
    if not any((place / name).exists() for name in _METADATA):
        return 0
    names = (name for _, files in _walk(place) for name in files)
    return sum(1 for _ in islice(names, _FILES))


@dataclass(frozen=True)
class Guarded:
    """A function that first checks its worker, which may have joined after the first checks."""

    function: Callable[..., Any]
    version: str
    paths: tuple[Needed, ...]

    def __call__(self, *args: Any) -> Any:
        if self.version != __version__:
            raise version_error(f"The worker {_address()}", __version__, self.version)
        for path in self.paths:
            path.check()
        _one_blas_thread()
        return self.function(*args)


@dataclass(frozen=True)
class Bound:
    """A function that waits for its first arguments only."""

    function: Callable[..., Any]
    rest: tuple[Any, ...]

    def __call__(self, *first: Any) -> Any:
        return self.function(*first, *self.rest)


def _address() -> str:
    from distributed import get_worker

    return str(get_worker().address)


@functools.cache
def _one_blas_thread() -> None:
    """For good: a limit that each task set and restored would race with its neighbours'."""
    blas_threads(1)


def assemble(*pieces: bytes) -> Any:
    """A value that the client pickled and sent in pieces."""
    return pickle.loads(b"".join(pieces))


def finished(result: object) -> None:
    """Lets the client follow a task without keeping its result alive."""
