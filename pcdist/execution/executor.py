"""The executor: threads in this process. `cluster.py` does the same on Dask workers."""

import concurrent.futures
import contextvars
import functools
import math
import operator
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from pcdist.errors import PcdistError
from pcdist.execution.blas import one_blas_thread
from pcdist.execution.budget import Budget, cores, machine_memory, parse_size
from pcdist.execution.checkpoint import MANIFEST, Checkpoint
from pcdist.execution.options import RunOptions
from pcdist.execution.progress import Progress
from pcdist.execution.reduction import MergeTree, Reduction
from pcdist.storage.ahead import Feed
from pcdist.storage.cache import Cache
from pcdist.storage.location import Location, Place
from pcdist.storage.visit import VISIT, Abandoned, Visit, visiting
from pcdist.support.clock import CLOCK

POLL = 0.1  # Seconds between looks at the clock while waiting for tasks.
_CLEANING_SECONDS = 30.0

_running = threading.local()


class OutOfTime(Abandoned):
    """The time limit has passed, or the run was abandoned."""


def check_running() -> None:
    """Raise if the run has ended. Tasks call this between blocks, so that their threads end too."""
    executor = getattr(_running, "executor", None)
    if executor is not None:
        executor.check_time()
    if (visit := VISIT.get()).in_task:
        visit.check()


def has_spare_core() -> bool:
    """Say whether the memory limit keeps this task's executor from using every core."""
    executor = getattr(_running, "executor", None)
    return executor is not None and executor.threads < cores()


class Executor:
    """Runs tasks on threads. Use it as a context manager: leaving it frees threads and scratch."""

    in_place_seconds = 0.005  # Work this short is done sooner than it is handed to a task.
    scheduler: Any = "threads"  # What computes a Dask collection that the user gave.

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
        self._remote_scratch: Location | None = None

    def __enter__(self) -> Self:
        self._cleanup.enter_context(one_blas_thread())
        cache, window = Cache(self.budget.for_fetched), self.budget.window(2 * self.threads + 2)
        self._cleanup.callback(cache.clear)
        self._cleanup.enter_context(visiting(Visit(self.check_time, window, cache, listings={})))
        return self

    def __exit__(self, *exception: object) -> None:
        self.deadline = -math.inf
        self._cleanup.close()

    def connect(self) -> None:
        """Get ready to run tasks."""
        if (scratch := self._named_scratch()) and scratch.remote:
            self.shared_scratch().require_writable()

    @property
    def slots(self) -> int:
        """How many tasks run at once."""
        return self.threads

    @property
    def processes(self) -> int:
        """How many processes run tasks, each within its own memory limit."""
        return 1

    @property
    def task_bytes(self) -> int:
        """The memory of one task when every slot is busy."""
        return self.budget.working // self.threads

    @property
    def largest_task(self) -> int:
        """The memory of the largest task that can run at all, if need be alone."""
        return self.budget.working

    def window(self, task_bytes: int) -> int:
        """Return how far a task of this size may fetch ahead. Tasks that wait fetch too."""
        at_once = self.budget.tasks_at_once(self.threads, task_bytes)
        return self.budget.window(at_once + max(at_once, 2), at_once * task_bytes)

    def expired(self) -> bool:
        return CLOCK.now() >= self.deadline

    def check_time(self) -> None:
        if self.expired():
            raise OutOfTime

    def _named_scratch(self) -> Location | None:
        named = self.options.scratch
        return None if named is None else Location.to_write(named, self.options.storage_options)

    def scratch(self) -> Path:
        """Make a folder on this process's disk, which is removed when the executor closes."""
        if self._scratch is None:
            named = self._named_scratch()
            within = named.address if named and not named.remote else None
            try:
                self._scratch = Path(tempfile.mkdtemp(prefix="pcdist-", dir=within))
            except OSError as error:
                raise PcdistError(
                    f"Cannot make a scratch folder: {error}. Name a writable one with --scratch."
                ) from error
            self._cleanup.callback(shutil.rmtree, self._scratch, ignore_errors=True)
        return Path(tempfile.mkdtemp(dir=self._scratch)).resolve()

    def shared_scratch(self) -> Location:
        """Make a temporary folder that every task can write to and read. It may be in a bucket."""
        if (named := self._named_scratch()) is None or not named.remote:
            return self.reachable(Location.to_write(self.scratch()))
        if self._remote_scratch is None:
            self._remote_scratch = named / f"pcdist-{uuid.uuid4().hex}"
            self._cleanup.callback(_discard, self._remote_scratch)
        return self._remote_scratch / uuid.uuid4().hex[:8]

    @contextmanager
    def resuming(self, folder: Place, identity: dict[str, Any]) -> Iterator[None]:
        """Keep finished work in `folder`, which must be new or of a run with this `identity`."""
        root = Location.to_write(folder, self.options.storage_options)
        with Checkpoint(root, identity).opened() as self.checkpoint:
            self.checkpoint.root = self.reachable(self.checkpoint.root, MANIFEST)
            yield

    def reachable(self, folder: Location, witness: str | None = None) -> Location:
        """Return a folder in a form that tasks can use wherever they run.

        `witness` names a file in it by which a worker can tell it from a folder of its own. One
        with a unique name needs none.
        """
        return folder

    @contextmanager
    def offering(self, target: Any, paths: Sequence[str]) -> Iterator[Any]:
        """Let tasks that do not see the local `paths` call on `target` in this process.

        Gives a `Sight` of the paths and the function to call, or None if no task can need them.
        """
        yield None

    def require_visible(self, path: str | Path, fix: str) -> None:
        """Refuse unless every task sees the local `path` as this process does. Threads do."""

    def share(self, value: Any) -> Any:
        """Return a handle to pass to tasks in place of `value`, so that it travels once."""
        return value

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        """Start a task, and return its future."""
        return self._pool.submit(function, *args)

    def wait(self, futures: Collection[Any]) -> list[tuple[Any, Any]]:
        """Return the futures that end within a moment, with their results."""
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
        futures = [
            self._pool.submit(contextvars.copy_context().run, function, item) for item in items
        ]
        try:
            while concurrent.futures.wait(futures, POLL).not_done:
                self.check_time()
            return [future.result() for future in futures]
        finally:
            Executor.cancel(self, futures)

    def reduce(self, reduction: Reduction, portable: bool = True) -> Any:
        """Run a reduction. `portable` is false where its input lives in this process alone."""

        def leaf(shared: Any, piece: Any) -> Any:
            self.check_time()
            result = reduction.leaf(shared, piece)
            self.progress.advance()
            return result

        reduction.input_at(0)  # Shards that are made on demand are made now, outside any task.
        with self.progress.stage(reduction.label, reduction.size):
            if reduction.size == 1 and reduction.lazy_input is None:
                _running.executor = self
                try:
                    return reduction.finish([leaf(reduction.input_at(0), reduction.grid[0][0])])
                finally:
                    _running.executor = None
            at_once = self.budget.tasks_at_once(self.threads, reduction.task_bytes)
            with ExitStack() as stack:
                pool = self._new_pool(at_once, stack)
                if reduction.lazy_input is None:
                    return self._in_order(replace(reduction, leaf=leaf), pool, at_once, stack)
                import dask.threaded

                root, _ = reduction.graph(leaf, reduction.shared)
                # `root.compute` would import `distributed`, only to look for a client.
                return dask.threaded.get(root.dask, root.key, pool=pool)

    def keep(self, reduction: Reduction, portable: bool = True) -> list[Any]:
        """Run the leaves of a grid of one row, and return a handle to each one's result.

        The results stay where they were made, for reductions that name them as their `shards`.
        """

        def listed(shared: Any, piece: Any) -> list[Any]:
            return [reduction.leaf(shared, piece)]

        gathered = replace(
            reduction, leaf=listed, merge=operator.add, finish=operator.itemgetter(0)
        )
        return Executor.reduce(self, gathered)

    def until_closed(self, context: AbstractContextManager[Any]) -> Any:
        """Enter a context that lasts as long as this executor."""
        return self._cleanup.enter_context(context)

    def _in_order(self, reduction: Reduction, pool: Any, at_once: int, stack: ExitStack) -> Any:
        """Start the tasks in the order of the grid, so that their input can be fetched ahead."""
        trees = [MergeTree(len(row), reduction.merge) for row in reduction.grid]
        tasks = [
            (tree, position, piece)
            for tree, row in zip(trees, reduction.grid, strict=True)
            for position, piece in enumerate(row)
        ]
        over, waiting = threading.Event(), max(at_once, 2)
        stack.callback(over.set)

        def check() -> None:
            self.check_time()
            if over.is_set():
                raise Abandoned

        window = Executor.window(self, reduction.task_bytes)
        visit = replace(VISIT.get(), check=check, window=window, in_task=True)
        feed = None
        if reads := reduction.reads:
            feed = Feed([functools.partial(reads, task[2]) for task in tasks], window, waiting)
            stack.callback(feed.close)

        def run(number: int) -> None:
            tree, position, piece = tasks[number]
            with visiting(visit), ExitStack() as reading:
                check()
                if feed:
                    reading.enter_context(reading.enter_context(feed.start(number)).serving())
                found = [reduction.leaf(reduction.input_at(position), piece)]
            tree.add(position, found.pop())  # No reference stays here while it is merged.

        pending = {pool.submit(run, number) for number in range(len(tasks))}
        while pending:
            done, pending = concurrent.futures.wait(pending, POLL, "FIRST_EXCEPTION")
            for future in done:
                future.result()
            if pending:
                self.check_time()
        return reduction.finish([tree.result for tree in trees])

    @functools.cached_property
    def _pool(self) -> concurrent.futures.ThreadPoolExecutor:
        return self._new_pool(self.threads, self._cleanup)

    def _new_pool(self, threads: int, stack: ExitStack) -> concurrent.futures.ThreadPoolExecutor:
        def enter(visit: Visit) -> None:
            _running.executor = self
            VISIT.set(visit)

        pool = concurrent.futures.ThreadPoolExecutor(threads, "pcdist", enter, (VISIT.get(),))
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        return pool


def _discard(folder: Location) -> None:
    """Remove a folder as a run ends, when its own clock would allow no wait."""
    end = time.monotonic() + _CLEANING_SECONDS

    def check() -> None:
        if time.monotonic() > end:
            raise Abandoned

    with visiting(Visit(check)):
        folder.discard()


class InTask(Executor):
    """The executor of work that is itself a task. It runs in place, quietly, for a set time."""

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
