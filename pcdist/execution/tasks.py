"""What runs on a worker around each task."""

import functools
import hashlib
import os
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from pcdist.errors import PcdistError
from pcdist.execution.executor import blas_threads
from pcdist.version import __version__

_METADATA = ("zarr.json", ".zarray", ".zgroup")
_ENTRIES = 1000


def version_error(who: str, theirs: str | None, ours: str) -> PcdistError:
    has = f"has pcdist {theirs}" if theirs else "cannot import pcdist"
    return PcdistError(
        f"{who} {has}, and this process has {ours}. Install the same version on both."
    )


def appearance(path: str) -> str | None:
    """What a path looks like from here, at a bounded cost; None if it is absent.

    A worker that saw an empty or partial copy of a Zarr array would read fill values in silence.
    """
    place = Path(path)
    try:
        if not place.is_dir():
            return str(place.stat().st_size)
        digest = hashlib.sha256()
        for name in _METADATA:
            digest.update((place / name).read_bytes() if (place / name).exists() else b"")
        for _, folders, files in islice(os.walk(place), _ENTRIES):
            folders.sort()
            digest.update(repr((folders, sorted(files))).encode())
    except OSError:
        return None
    return digest.hexdigest()


@dataclass(frozen=True)
class Guarded:
    """A function that first checks its worker, which may have joined after the first checks."""

    function: Callable[..., Any]
    version: str
    paths: tuple[tuple[str, str], ...]  # Each with the fix for its absence.

    def __call__(self, *args: Any) -> Any:
        if self.version != __version__:
            raise version_error(f"The worker {_address()}", __version__, self.version)
        for path, fix in self.paths:
            if not Path(path).exists():
                raise PcdistError(f"The worker {_address()} cannot see {path}. {fix}")
        _one_blas_thread()
        return self.function(*args)


@dataclass(frozen=True)
class Bound:
    """A function that waits for its first argument only."""

    function: Callable[..., Any]
    rest: tuple[Any, ...]

    def __call__(self, first: Any) -> Any:
        return self.function(first, *self.rest)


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
