"""Chooses the executor."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor, RunOptions


@contextmanager
def start(options: RunOptions, deadline: float | None = None) -> Iterator[Executor]:
    """The cluster that `options` name, or the active client's, or else threads."""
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
    with executor:
        executor.connect()
        yield executor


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
