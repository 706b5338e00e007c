"""`Visit`: what one run remembers of remote stores, and how it waits for them."""

import concurrent.futures
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pcdist.storage.cache import Cache

T = TypeVar("T")

IN_FLIGHT = 96  # The most requests that one process has under way.
_POLL = 0.1  # Seconds.
_GRACE = 1.0  # A run that is out of time may still make a few quick requests to report its result.


class Abandoned(Exception):
    """Nobody waits for this work any longer."""


@dataclass(frozen=True, eq=False)
class Visit:
    """The surroundings of a request. They follow the work from thread to thread."""

    check: Callable[[], None] = lambda: None  # It raises `Abandoned` to end a wait.
    window: int = 2**24  # Bytes that one reader may fetch ahead of its need.
    cache: Cache = field(default_factory=lambda: Cache(0))
    # For each bucket, what its listings showed. None means that every question is asked anew.
    listings: dict[Any, Any] | None = None
    # Whether this is a task of a pass. Its stores are known to exist, even if they do not answer.
    in_task: bool = False

    def look_again(self) -> None:
        """Forget the listings, so that the next stamps show what has changed since."""
        for listing in list((self.listings or {}).values()):
            listing.forget()


_OUTSIDE = Visit()
VISIT = contextvars.ContextVar("pcdist_visit", default=_OUTSIDE)


@contextmanager
def setting(variable: contextvars.ContextVar[T], value: T) -> Iterator[None]:
    """Give a context variable a value for as long as the block lasts."""
    token = variable.set(value)
    try:
        yield
    finally:
        with suppress(ValueError):  # At a signal, another thread closes the run.
            variable.reset(token)


visiting = functools.partial(setting, VISIT)


@functools.cache
def thread_pool(threads: int, name: str, process: int) -> concurrent.futures.ThreadPoolExecutor:
    """Return the pool of a name. A forked process needs its own."""
    return concurrent.futures.ThreadPoolExecutor(threads, name)


def in_background(
    call: Callable[..., T], *args: Any, visit: Visit | None = None
) -> concurrent.futures.Future[T]:
    """Start a request. It must not wait for another, or the threads could run out."""
    context = contextvars.Context()
    context.run(VISIT.set, visit or VISIT.get())
    return thread_pool(IN_FLIGHT, "pcdist-request", os.getpid()).submit(context.run, call, *args)


def awaited(future: concurrent.futures.Future[T]) -> T:
    """Wait for a request, as long as the run goes on."""
    seconds = _GRACE
    while not future.done() and not concurrent.futures.wait([future], seconds).done:
        VISIT.get().check()
        seconds = _POLL
    return future.result()


def interruptibly(call: Callable[[], T]) -> T:
    """Make a call that may hang, in such a way that Ctrl-C and the time limit still act."""
    in_main = threading.current_thread() is threading.main_thread()
    return awaited(in_background(call)) if in_main else call()


def all_at_once(call: Callable[[Any], T], items: list[Any]) -> list[T]:
    """Make one request for each item, with many in flight."""
    futures = [in_background(call, item) for item in items]
    try:
        return [awaited(future) for future in futures]
    finally:
        for future in futures:
            future.cancel()
