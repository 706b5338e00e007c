"""What runs on a worker around each task."""

import functools
import hashlib
import logging
import pickle
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from pcdist.errors import PcdistError
from pcdist.execution.blas import limit_blas
from pcdist.execution.budget import Budget
from pcdist.execution.code import code_version
from pcdist.storage.cache import Cache
from pcdist.storage.disk import DISK, walk
from pcdist.storage.visit import Abandoned, Visit, visiting

_FILES = 5000  # Of one folder, so many are compared. Every worker would otherwise list it all.
_MOST_CACHED = 2**26  # A worker outlives the run, so it keeps little.

_cache = Cache(0)
# The last tasks that raised one of pcdist's own exceptions, which the client handles or reports.
_for_client: deque[object] = deque(maxlen=1000)


def version_error(who: str, theirs: str | None, ours: str) -> PcdistError:
    has = f"has pcdist {theirs}" if theirs else "cannot import pcdist"
    return PcdistError(
        f"{who} {has}, and this process has {ours}. Install the same version on both."
    )


@dataclass(frozen=True)
class Sight:
    """Some local paths as the client sees them.

    A worker may have another file there, or part of a Zarr store, whose missing chunks would read
    as fill values. So it compares the names, sizes and times of the files.
    """

    paths: tuple[str, ...]
    stamp: str | None  # None for paths with unique names, which need only exist.
    token: str

    @classmethod
    def of(cls, paths: Sequence[str], unique: bool = False) -> "Sight":
        return cls(tuple(paths), None if unique else _stamp(paths), uuid.uuid4().hex)

    @functools.lru_cache(maxsize=256)  # noqa: B019  (each task brings its own copy of a sight)
    def is_shared(self) -> bool:
        """Say whether this process sees the same. It looks once."""
        try:
            there = all(Path(path).exists() for path in self.paths)
            return there and self.stamp in (None, self.stamp and _stamp(self.paths))
        except OSError:
            return False


def _stamp(paths: Sequence[str]) -> str:
    hasher = hashlib.sha256()
    for path in paths:
        files = walk(path) if Path(path).is_dir() else [("", DISK.stat(path))]
        kept = (file for file in files if not file[0].endswith(".partial"))
        hasher.update(repr(list(islice(kept, _FILES))).encode())
    return hasher.hexdigest()


@dataclass(frozen=True, eq=False)
class TaskVisit(Visit):
    """The surroundings of a task on a Dask worker."""

    worker: Any = None


@dataclass(frozen=True)
class Guarded:
    """A function that first checks its worker, which may have joined after the first checks."""

    function: Callable[..., Any]
    version: str
    required: tuple[tuple[Sight, str], ...]  # What the worker must see, each with the fix if not.
    budget: Budget
    window: int

    def __call__(self, *args: Any) -> Any:
        from distributed import Reschedule, get_worker

        worker = get_worker()
        if self.version != code_version():
            raise version_error(f"The worker {worker.address}", code_version(), self.version)
        for sight, fix in self.required:
            if not sight.is_shared():
                raise PcdistError(
                    f"The worker {worker.address} does not see {sight.paths[0]} as the client "
                    f"does. {fix}"
                )
        _prepare_worker()
        state = worker.state.tasks.get(worker.get_current_task())

        def check() -> None:
            if state is None or state.state == "cancelled" or "clos" in worker.status.name:
                raise Abandoned

        _cache.capacity = min(self.budget.for_fetched, _MOST_CACHED)
        try:
            with visiting(TaskVisit(check, self.window, _cache, in_task=True, worker=worker)):
                return self.function(*args)
        except Abandoned as error:
            if type(error) is not Abandoned:
                raise
            raise Reschedule from None  # Dask drops it, unless it has come to be wanted again.
        except Exception as error:
            if type(error).__module__.startswith("pcdist."):
                _for_client.append(worker.get_current_task())
            raise


def call_with_rest(function: Callable[..., Any], rest: tuple[Any, ...], *first: Any) -> Any:
    """Call a function with the arguments that Dask supplies first, and then the `rest`."""
    return function(*first, *rest)


@functools.cache
def _prepare_worker() -> None:
    """Limit BLAS for good, as tasks that each set a limit would race, and filter Dask's log."""
    limit_blas()
    logging.getLogger("distributed.worker").addFilter(_is_fault)


def _is_fault(record: logging.LogRecord) -> bool:
    """Say whether a record is anything but Dask's report of an exception that the client awaits."""
    failed = str(record.msg).startswith("Compute Failed") and isinstance(record.args, tuple)
    return not (failed and next(iter(record.args or ()), None) in _for_client.copy())


def assemble(*pieces: bytes) -> Any:
    """Rebuild a value that the client pickled and sent in pieces."""
    return pickle.loads(b"".join(pieces))


def finished(result: object) -> None:
    """Do nothing. It lets the client follow a task without keeping its result alive."""
