"""The executor: threads in this process. `cluster.py` does the same on Dask workers."""

import concurrent.futures
import functools
import math
import shutil
import tempfile
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypedDict

from pcdist.errors import PcdistError
from pcdist.execution.blas import one_blas_thread
from pcdist.execution.budget import Budget, cores, machine_memory, parse_size
from pcdist.execution.checkpoint import Checkpoint
from pcdist.execution.fold import Fold
from pcdist.execution.progress import Progress
from pcdist.support.clock import CLOCK

POLL = 0.1  # Seconds between looks at the clock while waiting for tasks.

_running = threading.local()


class OutOfTime(Exception):
    """The time limit has passed, or the run was abandoned."""


def check_running() -> None:
    """Tasks call this between blocks, so that their thread ends soon after the run does."""
    executor = getattr(_running, "executor", None)
    if executor is not None:
        executor.check_time()


def has_spare_core() -> bool:
    """Whether the memory limit keeps this task's executor from using every core."""
    executor = getattr(_running, "executor", None)
    return executor is not None and executor.threads < cores()


class RunKeywords(TypedDict, total=False):
    """The fields of `RunOptions`, as the public functions take them."""

    workers: int | None
    scheduler: str | None
    scheduler_file: str | Path | None
    client: Any
    worker_timeout: float
    memory_limit: str | int | None
    scratch: str | Path | None
    progress: bool


@dataclass(frozen=True)
class RunOptions:
    """Where work runs, and within what limits."""

    workers: int | None = None
    scheduler: str | None = None
    scheduler_file: str | Path | None = None
    client: Any = None  # False: use threads even if a client is active.
    worker_timeout: float = 60.0
    memory_limit: str | int | None = None
    scratch: str | Path | None = None
    progress: bool = True

    @classmethod
    def split(cls, options: Mapping[str, Any]) -> tuple[dict[str, Any], Self]:
        """The other keywords that are not None, and the options that these make."""
        given = {key: value for key, value in options.items() if value is not None}
        own = {key: given.pop(key) for key in RunKeywords.__annotations__ if key in given}
        return given, cls(**own)


class Executor:
    """Runs tasks on threads. Use it as a context manager: leaving it frees threads and scratch."""

    in_place_seconds = 0.005  # Work this short is done sooner than it is handed to a task.

    def __init__(self, options: RunOptions | None = None) -> None:
        self.options = options or RunOptions()
        limit = self.options.memory_limit
        self.budget = Budget(machine_memory() // 2 if limit is None else parse_size(limit))
        self.threads = self.budget.threads(cores())
        self.progress = Progress(self.options.progress)
        self.deadline = math.inf
        self.checkpoint: Checkpoint | None = None
        self._cleanup = ExitStack()
        self._scratch: Path | None = None

    def __enter__(self) -> Self:
        self._cleanup.enter_context(one_blas_thread())
        return self

    def __exit__(self, *exception: object) -> None:
        self.deadline = -math.inf
        self._cleanup.close()

    @property
    def scheduler(self) -> Any:
        """What computes a Dask collection that the user gave."""
        return "threads"

    def connect(self) -> None:
        """Get ready to run tasks. Threads are."""

    @property
    def slots(self) -> int:
        """How many tasks run at once."""
        return self.threads

    @property
    def task_bytes(self) -> int:
        """The memory of one task when every slot is busy."""
        return self.budget.working // self.threads

    @property
    def largest_task(self) -> int:
        """The memory of the largest task that can run at all, if need be alone."""
        return self.budget.working

    def expired(self) -> bool:
        return CLOCK.now() >= self.deadline

    def check_time(self) -> None:
        if self.expired():
            raise OutOfTime

    def scratch(self) -> Path:
        """A new folder for temporary files, removed when the executor closes."""
        if self._scratch is None:
            try:
                self._scratch = Path(tempfile.mkdtemp(prefix="pcdist-", dir=self.options.scratch))
            except OSError as error:
                raise PcdistError(
                    f"Cannot make a scratch folder: {error}. Name a writable one with --scratch."
                ) from error
            self._cleanup.callback(shutil.rmtree, self._scratch, ignore_errors=True)
        return Path(tempfile.mkdtemp(dir=self._scratch)).resolve()

    @contextmanager
    def resuming(self, folder: str | Path, identity: dict[str, Any]) -> Iterator[None]:
        """Keep finished work in `folder`, which must be new or of a run with this `identity`."""
        with Checkpoint(Path(folder), identity) as self.checkpoint:
            self.require_visible(folder, "Put --checkpoint on shared storage.")
            yield

    def require_visible(self, path: str | Path, fix: str) -> None:
        """Refuse unless every task sees the local `path` as this process does. Threads do."""

    def share(self, value: Any) -> Any:
        """A handle to pass to tasks in place of `value`, so that it travels once."""
        return value

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        """Start a task, and return its future."""
        return self._pool.submit(function, *args)

    def wait(self, futures: Collection[Any]) -> list[tuple[Any, Any]]:
        """The futures that end within a moment, with their results."""
        self.check_time()
        done, _ = concurrent.futures.wait(futures, POLL, concurrent.futures.FIRST_COMPLETED)
        return [(future, future.result()) for future in done]

    def cancel(self, futures: Collection[Any]) -> None:
        for future in futures:
            future.cancel()

    def map(
        self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        """Yield `i, function(shared, items[i])` as tasks end. `shared` comes from `share`."""
        pending = {self.submit(function, shared, item): i for i, item in enumerate(items)}
        try:
            while pending:
                for future, result in self.wait(pending):
                    yield pending.pop(future), result
        finally:
            self.cancel(pending)

    def each_here(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Apply a function to each item on this process's threads, whatever the executor."""
        futures = [self._pool.submit(function, item) for item in items]
        try:
            while concurrent.futures.wait(futures, POLL).not_done:
                self.check_time()
            return [future.result() for future in futures]
        finally:
            Executor.cancel(self, futures)

    def fold(self, fold: Fold, portable: bool = True) -> Any:
        """Run a reduction. `portable` is false where its input lives in this process alone."""

        def leaf(shared: Any, piece: Any) -> Any:
            self.check_time()
            result = fold.leaf(shared, piece)
            self.progress.advance()
            return result

        with self.progress.stage(fold.label, fold.size):
            if fold.size == 1 and fold.lazy_input is None:
                _running.executor = self
                try:
                    return fold.finish([leaf(fold.shared, fold.grid[0][0])])
                finally:
                    _running.executor = None
            import dask.threaded

            root, _ = fold.graph(leaf, fold.shared)
            at_once = min(self.threads, self.budget.working // max(fold.task_bytes, 1))
            with ExitStack() as stack:
                pool = self._new_pool(max(at_once, 1), stack)
                # `root.compute` would import `distributed`, only to look for a client.
                return dask.threaded.get(root.dask, root.key, pool=pool)

    @functools.cached_property
    def _pool(self) -> concurrent.futures.ThreadPoolExecutor:
        return self._new_pool(self.threads, self._cleanup)

    def _new_pool(self, threads: int, stack: ExitStack) -> concurrent.futures.ThreadPoolExecutor:
        pool = concurrent.futures.ThreadPoolExecutor(
            threads, "pcdist", initializer=setattr, initargs=(_running, "executor", self)
        )
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        return pool


class InTask(Executor):
    """For work that is itself a task: all of it runs in place, quietly, for a bounded time."""

    in_place_seconds = math.inf

    def __init__(self, limit: int, task_bytes: int, seconds: float) -> None:
        super().__init__(RunOptions(memory_limit=limit))
        self.progress, self.threads, self._task_bytes = Progress(False), 1, task_bytes
        self.deadline = CLOCK.now() + seconds

    @property
    def task_bytes(self) -> int:
        return self._task_bytes

    def expired(self) -> bool:
        outer = getattr(_running, "executor", None)
        return super().expired() or (outer is not None and outer.expired())
