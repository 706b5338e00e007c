"""The executor on `distributed`. Dask schedules, moves data, and reruns what a lost worker held."""

import concurrent.futures
import logging
import pickle
import signal
import threading
import time
import uuid
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import distributed

from pcdist.errors import PcdistError
from pcdist.execution import tasks
from pcdist.execution.budget import Budget, machine_memory
from pcdist.execution.executor import POLL, Executor, Fold, RunOptions
from pcdist.version import __version__

_PIECE = 8 * 10**6  # Bytes. Dask warns of larger graphs.
_CONNECT_SECONDS = 20.0
_LOOK_EVERY = 1.0


class ClusterExecutor(Executor):
    """Every wait is polled, so a fault of the cluster becomes a message and never a hang."""

    in_place_seconds = 0.05

    def __init__(self, options: RunOptions) -> None:
        super().__init__(options)
        self.client: Any = options.client
        self._workers: dict[str, int] = {}  # Address: threads.
        self._seen = time.monotonic()  # When there last was a worker.
        self._paths: dict[str, str] = {}
        self._stirred = threading.Event()

    def connect(self) -> None:
        options = self.options
        if options.workers is not None:
            self._start_local(options.workers)
        elif self.client is None:
            self._join()
        elif not isinstance(self.client, distributed.Client) or self.client.asynchronous:
            raise PcdistError("client must be a blocking distributed.Client.")
        self._seen, over = time.monotonic(), threading.Event()
        threading.Thread(target=self._watch, args=(over,), name="pcdist-watch", daemon=True).start()
        self._cleanup.callback(over.set)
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

    def _start_local(self, count: int) -> None:
        if not isinstance(count, int) or count < 1:
            raise PcdistError(f"workers must be a whole number, 1 or more; not {count!r}.")
        if self.options.memory_limit is None:
            self.budget = Budget(machine_memory() // max(count + 1, 2))

        # Ctrl-C reaches the whole process group. Children inherit a blocked signal, and leave it
        # to this process, where it is delivered to the main thread as usual.
        def start() -> distributed.LocalCluster:
            if hasattr(signal, "pthread_sigmask"):
                signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            return distributed.LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                memory_limit=0,  # The plans keep to the limit; a paused worker would hang the run.
                silence_logs=logging.CRITICAL,
                security=distributed.Security() if _encrypted() else None,
            )

        try:
            cluster = self._patiently(start, check=self.check_time)
        except (RuntimeError, OSError) as error:
            raise PcdistError(
                f"The local workers did not start: {error} In a script, put the call under "
                '`if __name__ == "__main__":`, as workers import the script.'
            ) from error
        self._cleanup.callback(self._stop_local, cluster)
        self._use(distributed.Client(cluster, set_as_default=False))

    def _stop_local(self, cluster: distributed.LocalCluster) -> None:
        """The workers hold nothing to save, and an orderly close would wait for their tasks."""
        for nanny in cluster.workers.values():
            nanny.status = distributed.Status.closing_gracefully  # So that it does not restart.
            if nanny.process and nanny.process.process:
                cluster.loop.add_callback(nanny.process.process.kill)
        with suppress(Exception):
            cluster.close(timeout=1)

    def _join(self) -> None:
        options = self.options
        seconds = min(options.worker_timeout, _CONNECT_SECONDS)
        where: dict[str, Any] = {"address": options.scheduler}
        if options.scheduler_file is not None:
            where = {"scheduler_file": str(options.scheduler_file)}
            while not Path(options.scheduler_file).exists():  # Dask would wait for ever.
                self.check_time()
                if time.monotonic() > self._seen + options.worker_timeout:
                    raise PcdistError(
                        f"The scheduler file {options.scheduler_file} did not appear within "
                        f"{options.worker_timeout:g} s. Check the path, and that the scheduler runs."
                    )
                time.sleep(POLL)
        try:
            connect = {"timeout": seconds, "set_as_default": False, **where}
            self._use(self._patiently(distributed.Client, check=self.check_time, **connect))
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise PcdistError(
                f"Cannot reach the scheduler at {next(iter(where.values()))}: "
                f"{str(error).rstrip('.')}. Check the address, that it runs, and any TLS settings."
            ) from error

    def _use(self, client: distributed.Client) -> None:
        self.client = client

        @self._cleanup.callback
        def close() -> None:
            with suppress(Exception):  # The scheduler may be gone.
                client.close(timeout=1)

    def _watch(self, over: threading.Event) -> None:
        while not over.is_set():
            with suppress(Exception):  # `_check` reports a scheduler that stays silent.
                self._workers = self.client.nthreads()
                if self._workers:
                    self._seen = time.monotonic()
            over.wait(_LOOK_EVERY if self._workers else POLL)

    def _check(self) -> None:
        self.check_time()
        if self.client.status != "running":
            raise self._lost()
        if time.monotonic() > self._seen + self.options.worker_timeout + _LOOK_EVERY:
            raise PcdistError(
                f"The cluster has had no worker for {self.options.worker_timeout:g} s. "
                "Start workers, or wait longer with --worker-timeout."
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
        """Answers by address. A worker that is dying gives none, and Dask will drop it."""
        answers = self._patiently(self.client.run, function, *args, on_error="return")
        return {worker: got for worker, got in answers.items() if not isinstance(got, OSError)}

    def _check_versions(self) -> None:
        def version() -> str | None:  # A local function travels by value, so it needs no pcdist.
            try:
                return __import__("pcdist").__version__
            except ImportError:
                return None

        found = {f"The worker {worker}": got for worker, got in self._on_workers(version).items()}
        found["The scheduler"] = self._patiently(self.client.run_on_scheduler, version)
        for who, theirs in found.items():
            if theirs != __version__:
                raise tasks.version_error(who, theirs, __version__)

    @property
    def slots(self) -> int:
        return max(sum(self._workers.values()), 1)

    @property
    def task_bytes(self) -> int:
        return self.budget.working // max(self._workers.values(), default=1)

    @property
    def largest_task(self) -> int:
        return self.task_bytes

    def require_visible(self, path: str | Path, fix: str) -> None:
        path = str(Path(path).resolve())
        # A shared file system can lag, and data that is growing differs from one look to the next.
        for _ in range(3):
            ours, theirs = tasks.appearance(path), self._on_workers(tasks.appearance, path)
            odd = next((worker for worker, got in theirs.items() if got != ours), None)
            if odd is None or (theirs[odd] is not None and tasks.appearance(path) != ours):
                self._paths[path] = fix
                return
            time.sleep(2 * POLL)
        problem = "cannot see" if theirs[odd] is None else "sees other content than this host at"
        raise PcdistError(f"The worker {odd} {problem} {path}. {fix}")

    def _guarded(self, function: Callable[..., Any]) -> tasks.Guarded:
        # Paths that this run has since removed, such as a finished batch's, are no longer needed.
        self._paths = {path: fix for path, fix in self._paths.items() if Path(path).exists()}
        return tasks.Guarded(function, __version__, tuple(self._paths.items()))

    def share(self, value: Any) -> Any:
        """A task's result, not scattered data: Dask remakes it if its worker dies."""
        payload = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        pieces = [
            self.client.submit(bytes, payload[at : at + _PIECE], key=_key("piece"))
            for at in range(0, len(payload), _PIECE)
        ]
        return self.client.submit(self._guarded(tasks.assemble), *pieces, key=_key("shared"))

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        shared, rest = args[0], args[1:]
        name = getattr(function, "func", function).__name__.strip("_")
        # Bound here, the other arguments are not searched by Dask for keys and collections.
        call = self._guarded(tasks.Bound(function, rest))
        return self._followed(self.client.submit(call, shared, key=_key(name)))

    def _followed(self, future: Any) -> Any:
        future.add_done_callback(lambda _: self._stirred.set())
        return future

    def wait(self, futures: Collection[Any]) -> list[tuple[Any, Any]]:
        self._check()
        self._stirred.clear()
        if not any(future.done() for future in futures):
            self._stirred.wait(POLL)
        done = [future for future in futures if future.done()]
        return (
            list(zip(done, self._patiently(self.client.gather, done), strict=True)) if done else []
        )

    def cancel(self, futures: Collection[Any]) -> None:
        """Dask cancels a task when nobody wants it; unlike `Client.cancel`, this cannot block."""
        for future in futures:
            future.release()

    def fold(self, fold: Fold, portable: bool = True) -> Any:
        if not portable:
            return super().fold(fold)
        fold = replace(fold, merge=self._guarded(fold.merge), finish=self._guarded(fold.finish))
        shared = self.share(fold.shared)
        root, leaves = fold.graph(self._guarded(fold.leaf), shared)
        ticks = [dask.delayed(tasks.finished)(leaf) for leaf in leaves]
        last, *others = self.client.compute([root, *ticks], optimize_graph=False)
        pending = {self._followed(future) for future in (last, *others)}
        try:
            with self.progress.stage(fold.label, fold.size):
                while True:
                    for future, result in self.wait(pending):
                        if future is last:
                            return result
                        pending.remove(future)
                        future.release()
                        self.progress.advance()
        finally:
            self.cancel(pending)


def _key(name: str) -> str:
    """Unique, so that a long-lived cluster never answers from an earlier run's data."""
    return f"{name}-{uuid.uuid4().hex}"


def _encrypted() -> bool:
    return bool(dask.config.get("distributed.comm.require-encryption"))
