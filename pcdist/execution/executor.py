"""The executor: threads in this process. `cluster.py` does the same on Dask workers."""

import concurrent.futures
import functools
import math
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pcdist.errors import PcdistError
from pcdist.execution.budget import Budget, cores, machine_memory, parse_size
from pcdist.execution.progress import Progress

if TYPE_CHECKING:
    from pcdist.execution.checkpoint import Checkpoint

POLL = 0.1  # Seconds between looks at the clock while waiting for tasks.

_running = threading.local()


class OutOfTime(Exception):
    """The time limit has passed, or the run was abandoned."""


def check_running() -> None:
    """Tasks call this between blocks, so that their thread ends soon after the run does."""
    executor = getattr(_running, "executor", None)
    if executor is not None:
        executor.check_time()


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


@dataclass(frozen=True)
class Fold:
    """A reduction over a grid of pieces.

    `leaf(shared, piece)` runs for each piece, `merge` joins the results of each row of the grid
    in a balanced tree, and `finish` gets the list of the rows' results. The tree depends on the
    grid alone, so the result does not depend on which task ended first.
    """

    label: str
    leaf: Callable[[Any, Any], Any]
    shared: Any
    grid: Sequence[Sequence[Any]]
    merge: Callable[[Any, Any], Any]
    finish: Callable[[list[Any]], Any]
    task_bytes: int = 0
    # For data that is itself a Dask graph: a piece's own lazy input, in place of `shared`.
    lazy_input: Callable[[Any], Any] | None = None

    @property
    def size(self) -> int:
        return sum(len(row) for row in self.grid)

    def graph(self, leaf: Callable[[Any, Any], Any], shared: Any) -> tuple[Any, list[Any]]:
        """The reduction as Dask tasks: its root and its leaves. Keys are unique to this call."""
        from dask import delayed

        run = uuid.uuid4().hex
        numbers = iter(range(3 * self.size + 1))

        def task(name: str, function: Callable[..., Any], *args: Any) -> Any:
            return delayed(function)(*args, dask_key_name=(f"{name}-{run}", next(numbers)))

        def tree(nodes: list[Any]) -> Any:
            if len(nodes) == 1:
                return nodes[0]
            half = len(nodes) // 2
            return task("merge", self.merge, tree(nodes[:half]), tree(nodes[half:]))

        def read(piece: Any) -> Any:
            given = self.lazy_input(piece) if self.lazy_input else shared
            return task("read", leaf, given, delayed(piece, traverse=False))

        rows = [[read(piece) for piece in row] for row in self.grid]
        root = task("finish", self.finish, [tree(row) for row in rows])
        return root, [node for row in rows for node in row]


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
        return self

    def __exit__(self, *exception: object) -> None:
        self.deadline = -math.inf
        self._cleanup.close()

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

    def check_time(self) -> None:
        if time.monotonic() >= self.deadline:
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
            from dask import delayed

            root, _ = fold.graph(leaf, delayed(fold.shared, traverse=False))
            at_once = min(self.threads, self.budget.working // max(fold.task_bytes, 1))
            with ExitStack() as stack:
                pool = self._new_pool(max(at_once, 1), stack)
                return root.compute(scheduler="threads", pool=pool, optimize_graph=False)

    @functools.cached_property
    def _pool(self) -> concurrent.futures.ThreadPoolExecutor:
        return self._new_pool(self.threads, self._cleanup)

    def _new_pool(self, threads: int, stack: ExitStack) -> concurrent.futures.ThreadPoolExecutor:
        stack.enter_context(blas_threads(max(1, self.threads // threads)))
        pool = concurrent.futures.ThreadPoolExecutor(
            threads, "pcdist", initializer=setattr, initargs=(_running, "executor", self)
        )
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        return pool


@functools.cache
def _blas() -> Any:
    import numpy  # noqa: F401  (the controller finds only libraries that are loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def blas_threads(count: int) -> Any:
    """Limit BLAS's own threads, which would otherwise compete with the tasks."""
    return _blas().limit(limits=count, user_api="blas")
