"""The executor on `distributed`. Dask schedules, moves data, and reruns what a lost worker held."""

import asyncio
import concurrent.futures
import functools
import json
import logging
import pickle
import threading
import time
import uuid
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any

import dask
import distributed

from pcdist.errors import PcdistError
from pcdist.execution import tasks
from pcdist.execution.budget import Budget, machine_memory
from pcdist.execution.code import code_version
from pcdist.execution.executor import POLL, Executor
from pcdist.execution.local import LocalProcesses
from pcdist.execution.options import RunOptions
from pcdist.execution.progress import log
from pcdist.execution.reduction import Reduction
from pcdist.execution.relay import ClientFolder, OfferedFolder, Relay
from pcdist.storage.location import Location

_PIECE = 8 * 10**6  # Bytes. Dask warns of larger graphs.
_CONNECT_SECONDS = 20.0
_ANSWER_SECONDS = 5.0
_LOOK_EVERY = 0.5
_DASHBOARD_AFTER = 3.0  # A shorter run ends before anyone could open it.


class ClusterExecutor(Executor):
    """Every wait is polled, so a fault of the cluster becomes a message and never a hang."""

    in_place_seconds = 0.05

    def __init__(self, options: RunOptions) -> None:
        super().__init__(options)
        self.client: Any = options.client
        self._local: LocalProcesses | None = None
        self._workers: dict[str, int] = {}  # Address: threads.
        # When the scheduler last answered, and when it last had a worker.
        self._heard = self._seen = time.monotonic()
        self._required: dict[str, tuple[tasks.Sight, str]] = {}
        self._sights: dict[tuple[str, ...], tasks.Sight] = {}
        self._placed: dict[str, str] = {}  # The key of each unfinished task: its worker.
        self._load: Counter[str] = Counter()
        self._stirred = threading.Event()
        # Futures sit in reference cycles, so without a release they wait for the garbage collector.
        self._held: weakref.WeakSet[Any] = weakref.WeakSet()

    def connect(self) -> None:
        super().connect()
        options = self.options
        if not isinstance(options.worker_timeout, int | float) or not options.worker_timeout > 0:
            raise PcdistError(
                f"worker_timeout must be a number of seconds, not {options.worker_timeout!r}."
            )
        if options.workers is not None:
            self._join(self._start_local(options.workers))
        elif options.scheduler_file is not None:
            self._join(self._address_in(Path(options.scheduler_file)))
        elif options.scheduler is not None:
            self._join(options.scheduler)
        elif not isinstance(self.client, distributed.Client) or self.client.asynchronous:
            raise PcdistError("client must be a blocking distributed.Client.")
        elif self.client.status != "running":
            raise PcdistError("The client is closed, or has lost its scheduler. Make a new one.")
        self.scheduler = self.client
        self._heard = self._seen = time.monotonic()
        over = threading.Event()
        threading.Thread(target=self._watch, args=(over,), name="pcdist-watch", daemon=True).start()
        self._cleanup.callback(over.set)
        self._cleanup.callback(lambda: self.cancel(list(self._held)))
        with self.progress.stage("Waiting for a worker", None):
            while not self._workers:
                self._check()
                self.progress.advance(0)
                time.sleep(POLL / 4)
        self._check_versions()
        if options.memory_limit is None and options.workers is None:
            info = self._patiently(self.client.scheduler_info, n_workers=-1)
            limits = [worker["memory_limit"] for worker in info["workers"].values()]
            # Dask starts to spill at 60% of a worker's limit.
            least = min((int(0.6 * limit) for limit in limits if limit), default=self.budget.limit)
            self.budget = Budget(min(least, self.budget.limit))

    def _start_local(self, count: int) -> str:
        if not isinstance(count, int) or count < 1:
            raise PcdistError(f"workers must be a whole number, 1 or more; not {count!r}.")
        if self.options.memory_limit is None:
            self.budget = Budget(machine_memory() // (count + 1))
        self._local = local = LocalProcesses(self.scratch())
        self._cleanup.callback(local.close)
        local.start(count)
        while local.address is None:
            self._await_scheduler("The local scheduler did not start", "Raise --worker-timeout.")
            local.check()
        return local.address

    def _address_in(self, path: Path) -> str:
        """Read a scheduler file here, as Dask would wait for it for ever."""
        while True:
            with suppress(OSError, ValueError, KeyError, TypeError):  # Absent, or half written.
                return str(json.loads(path.read_text())["address"])
            self._await_scheduler(
                f"No scheduler wrote its address to {path}", "Check the path, and that it runs."
            )

    def _await_scheduler(self, fault: str, fix: str) -> None:
        self.check_time()
        if time.monotonic() > self._heard + self.options.worker_timeout:
            raise PcdistError(f"{fault} within {self.options.worker_timeout:g} s. {fix}")
        time.sleep(POLL / 4)

    def _join(self, address: str) -> None:
        seconds = min(self.options.worker_timeout, _CONNECT_SECONDS)
        connect = {"timeout": seconds, "set_as_default": False}
        end = time.monotonic() + seconds + 1

        def check() -> None:
            self.check_time()
            if time.monotonic() > end:  # Dask's timeout does not cover a peer that stays silent.
                raise TimeoutError

        # One that failed to connect must be closed too, or it holds up the interpreter's exit.
        self.client = distributed.Client.__new__(distributed.Client)
        self._cleanup.callback(_close, self.client)
        try:
            self._patiently(self.client.__init__, address, check=check, **connect)
        except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
            raise PcdistError(
                f"Cannot reach the scheduler at {address}: "
                f"{str(error).rstrip('.') or 'it does not answer'}. "
                "Check the address, that it runs, and any TLS settings."
            ) from error

    def _watch(self, over: threading.Event) -> None:
        dashboard, since = self._local and self._local.dashboard, time.monotonic()
        while not over.is_set():
            with suppress(Exception):  # `_check` reports a scheduler that stays silent.
                self._workers = self.client.nthreads()
                self._heard = time.monotonic()
                if self._workers:
                    self._seen = self._heard
            if dashboard and self.options.progress and self._heard > since + _DASHBOARD_AFTER:
                log.info(f"The dashboard is at {dashboard}")
                dashboard = None
            over.wait(_LOOK_EVERY if self._workers else POLL)

    def _check(self) -> None:
        self.check_time()
        if self._local:
            self._local.check()
        if self.client.status != "running":
            raise self._lost()
        patience = self.options.worker_timeout
        if time.monotonic() > self._seen + patience + _LOOK_EVERY:
            # This process may be the one that stood still, so look once more.
            time.sleep(2 * _LOOK_EVERY)
            if time.monotonic() <= self._seen + patience + _LOOK_EVERY:
                return
            if time.monotonic() > self._heard + patience:
                raise PcdistError(
                    f"The scheduler has not answered for {patience:g} s. "
                    "Check it and the network, or wait longer with --worker-timeout."
                )
            raise PcdistError(
                f"The cluster has had no worker for {patience:g} s. "
                "Start workers that have pcdist, or wait longer with --worker-timeout."
            )

    def _lost(self) -> PcdistError:
        return PcdistError(
            "The connection to the scheduler was lost, or it cancelled the work. "
            "Start the cluster and run again; --checkpoint keeps what is finished."
        )

    def _patiently(
        self, call: Callable[..., Any], *args: Any, check: Any = None, **keywords: Any
    ) -> Any:
        """Make a blocking call in a thread that is abandoned if a check fails meanwhile."""
        outcome: concurrent.futures.Future[Any] = concurrent.futures.Future()

        def run() -> None:
            try:
                outcome.set_result(call(*args, **keywords))
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=run, name="pcdist-call", daemon=True).start()
        while not concurrent.futures.wait([outcome], POLL).done:
            (check or self._check)()
        try:
            return outcome.result()
        except distributed.KilledWorker as error:
            raise PcdistError(
                f"The task {error.task} was running on several workers when they died, most likely "
                "for lack of memory. Give a --memory-limit below what each worker really has."
            ) from error
        except (concurrent.futures.CancelledError, distributed.comm.CommClosedError) as error:
            raise self._lost() from error

    def _on_workers(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        """Call a function on each worker. One that is silent is checked by its first task."""
        answers: dict[str, Any] = {}

        async def ask(worker: str) -> None:
            with suppress(OSError):  # A timeout is one.
                call = self.client.run(function, *args, workers=[worker], on_error="ignore")
                answers.update(await asyncio.wait_for(call, _ANSWER_SECONDS))

        async def ask_all() -> None:
            await asyncio.gather(*map(ask, await self.client.nthreads()))

        self._patiently(self.client.sync, ask_all)
        return answers

    def _check_versions(self) -> None:
        def version() -> str | None:  # A local function travels by value, so it needs no pcdist.
            release = None
            try:
                release = __import__("pcdist").__version__
                return __import__("pcdist.execution.code").execution.code.code_version()
            except Exception:  # It has no pcdist, or an early one.
                return release

        versions = {
            f"The worker {worker}": got for worker, got in self._on_workers(version).items()
        }
        versions["The scheduler"] = self._patiently(self.client.run_on_scheduler, version)
        for who, theirs in versions.items():
            if theirs != code_version():
                raise tasks.version_error(who, theirs, code_version())

    @property
    def slots(self) -> int:
        return max(sum(self._workers.values()), 1)

    @property
    def processes(self) -> int:
        return max(len(self._workers), 1)

    @property
    def task_bytes(self) -> int:
        return self.budget.working // max(self._workers.values(), default=1)

    @property
    def largest_task(self) -> int:
        return self.task_bytes

    def window(self, task_bytes: int) -> int:
        threads = max(self._workers.values(), default=1)
        return self.budget.window(threads, threads * task_bytes)

    @functools.cached_property
    def _relay(self) -> Relay:
        relay = Relay(self.client, self.threads)
        self._cleanup.callback(relay.close)
        return relay

    def reachable(self, folder: Location, witness: str | None = None) -> Location:
        if folder.remote or self._local:
            return folder
        sight = tasks.Sight.of([(folder / witness if witness else folder).address], not witness)
        handle = self._relay.offer(OfferedFolder(folder.address), folder.address)
        return replace(folder, route=ClientFolder(sight, handle))

    @contextmanager
    def offering(self, target: Any, paths: Sequence[str]) -> Iterator[Any]:
        if not paths or self._local:
            yield None
            return
        if (key := tuple(paths)) not in self._sights:
            self._sights[key] = tasks.Sight.of(paths)
        handle = self._relay.offer(target, paths[0])
        try:
            yield self._sights[key], handle.call
        finally:
            self._relay.withdraw(handle)

    def require_visible(self, path: str | Path, fix: str) -> None:
        place = str(Path(path).resolve())
        self._required[place] = tasks.Sight.of([place]), fix

    def _guarded(
        self, function: Callable[..., Any], task_bytes: int | None = None
    ) -> tasks.Guarded:
        window = self.window(task_bytes or self.task_bytes // 2)
        required = tuple(self._required.values())
        return tasks.Guarded(function, code_version(), required, self.budget, window)

    def share(self, value: Any) -> Any:
        """Send a value as the result of a task, which Dask remakes if its worker dies."""
        payload = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        pieces = [
            self.client.submit(bytes, payload[at : at + _PIECE], key=_key("piece"))
            for at in range(_PIECE, len(payload), _PIECE)
        ]
        assemble = self._guarded(functools.partial(tasks.assemble, payload[:_PIECE]))
        shared = self.client.submit(assemble, *pieces, key=_key("shared"))
        self._held.update((*pieces, shared))
        return shared

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        """Start a task. Handles from `share` come first among the arguments."""
        shared = [arg for arg in args if isinstance(arg, distributed.Future)]
        name = getattr(function, "func", function).__name__.strip("_")
        # Bound here, the other arguments are not searched by Dask for keys and collections.
        call = self._guarded(functools.partial(tasks.call_with_rest, function, args[len(shared) :]))
        # Left alone, Dask sends every task to the worker that already holds the shared value.
        threads = self._workers
        idlest = min(threads, key=lambda worker: self._load[worker] / threads[worker], default=None)
        hint = {"workers": [idlest], "allow_other_workers": True} if idlest else {}
        future = self.client.submit(call, *shared, key=f"{name}-{uuid.uuid4().hex}", **hint)
        if idlest:
            self._placed[future.key] = idlest
            self._load[idlest] += 1
        return self._followed(future)

    def _followed(self, future: Any) -> Any:
        future.add_done_callback(lambda _: self._stirred.set())
        self._held.add(future)
        return future

    def wait(self, futures: Collection[Any]) -> list[tuple[Any, Any]]:
        self._check()
        self._stirred.clear()
        if not any(future.done() for future in futures):
            self._stirred.wait(POLL)
        done = [future for future in futures if future.done()]
        results = self._patiently(self.client.gather, done) if done else []
        self.cancel(done)
        return list(zip(done, results, strict=True))

    def cancel(self, futures: Collection[Any]) -> None:
        """Release tasks, which Dask then cancels. Unlike `Client.cancel`, this cannot block."""
        for future in futures:
            future.release()
            if worker := self._placed.pop(future.key, None):
                self._load[worker] -= 1

    def reduce(self, reduction: Reduction, portable: bool = True) -> Any:
        if not portable:
            return super().reduce(reduction)
        root, leaves, shared = self._graph(reduction)
        try:
            # Passes over shards are many and short, and following each leaf would slow them.
            followed = [] if reduction.shards else leaves
            return self._await(reduction, [root, *map(dask.delayed(tasks.finished), followed)])
        finally:
            self.cancel([shared])

    def keep(self, reduction: Reduction, portable: bool = True) -> list[Any]:
        """Leave the results on the workers. Dask makes those of a lost worker again."""
        if not portable:
            return super().keep(reduction)
        _, leaves, _ = self._graph(reduction)
        shards = self.client.compute(leaves, optimize_graph=False)
        self._held.update(shards)
        ticks = [dask.delayed(tasks.finished)(shard) for shard in shards]
        self._await(reduction, [dask.delayed(tasks.finished)(ticks), *ticks])
        return shards

    def _graph(self, reduction: Reduction) -> tuple[Any, list[Any], Any]:
        """Return a reduction's root and leaves as Dask tasks, and the future of what they share."""
        reduction = replace(
            reduction, merge=self._guarded(reduction.merge), finish=self._guarded(reduction.finish)
        )
        shared = self.share(reduction.shared)
        root, leaves = reduction.graph(self._guarded(reduction.leaf, reduction.task_bytes), shared)
        # Dask spreads a group of tasks only if it outnumbers the threads two to one.
        slots = [worker for worker, threads in self._workers.items() for _ in range(threads)]
        if not (reduction.lazy_input or reduction.shards) and len(leaves) <= 2 * len(slots):
            places = {leaf.key: [worker] for leaf, worker in zip(leaves, cycle(slots))}
            (layer,) = root.dask.layers.values()
            layer.annotations = {"workers": places.get, "allow_other_workers": True}
        return root, leaves, shared

    def _await(self, reduction: Reduction, delayed: list[Any]) -> Any:
        """Compute some tasks and return the first one's result. The others show its progress."""
        last, *others = self.client.compute(delayed, optimize_graph=False)
        pending = {self._followed(future) for future in (last, *others)}
        try:
            with self.progress.stage(reduction.label, len(others) or None):
                while True:
                    for future, result in self.wait(pending):
                        if future is last:
                            return result
                        pending.remove(future)
                        self.progress.advance()
        finally:
            self.cancel(pending)


def _key(name: str) -> tuple[str, int]:
    """Make a unique key, so that a long-lived cluster never answers from an earlier run's data.

    As a tuple it is a group of its own, and Dask spreads tasks that depend on small groups only.
    """
    return f"{name}-{uuid.uuid4().hex}", 0


def _close(client: distributed.Client) -> None:
    def without_traceback(record: logging.LogRecord) -> bool:
        return record.exc_info is None

    def close() -> None:
        # Closing cancels any attempt to reconnect, and Dask would log that as a crash.
        logger = logging.getLogger("distributed.client")
        logger.addFilter(without_traceback)
        with suppress(Exception):
            client.close()
        logger.removeFilter(without_traceback)

    # The scheduler may be gone or frozen, and then an orderly close takes long.
    thread = threading.Thread(target=close, name="pcdist-close", daemon=True)
    thread.start()
    thread.join(0.5)
