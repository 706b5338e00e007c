"""Chooses the executor."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor
from pcdist.execution.options import RunOptions

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_CLOSING_SECONDS = 5.0


@contextmanager
def start(options: RunOptions, deadline: float | None = None) -> Iterator[Executor]:
    """Start an executor on the cluster that `options` name, the active client's, or threads."""
    places = ("workers", "scheduler", "scheduler_file", "client")
    given = [name for name in places if getattr(options, name) is not None]
    if len(given) > 1:
        raise PcdistError(f"Work runs in one place. Give only one of {' and '.join(given)}.")
    if not given:
        options = replace(options, client=_active_client())
    if (given and options.client is not False) or options.client:
        from pcdist.execution.cluster import ClusterExecutor

        executor: Executor = ClusterExecutor(options)
    else:
        executor = Executor(options)
    if deadline is not None:
        executor.deadline = deadline
    with _closed_at_a_signal(executor), executor:
        executor.connect()
        yield executor


@contextmanager
def _closed_at_a_signal(executor: Executor) -> Iterator[None]:
    """Let a fatal signal end the process only once workers and scratch files are gone."""

    def close(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        # In a thread, as the code that was interrupted may hold a lock that closing needs.
        closing = threading.Thread(target=executor.__exit__, daemon=True)
        closing.start()
        closing.join(_CLOSING_SECONDS)
        signal.raise_signal(number)

    in_main = threading.current_thread() is threading.main_thread()
    fatal = [number for number in _ENDING if in_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in fatal:
        signal.signal(number, close)
    try:
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client
    from distributed.worker import thread_state

    if hasattr(thread_state, "execution_state"):  # In a task, waiting on others could deadlock.
        return None
    try:
        return default_client()
    except ValueError:
        return None
