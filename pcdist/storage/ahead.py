"""Reads remote files ahead of need, with many requests in flight and within a bound on memory.

A request takes 20 to 100 ms however small it is. So a reader first says which byte ranges it will
want, step by step, and a `ReadAhead` joins neighbours into requests and starts as many as its
window holds. The reader then calls `read` as if nothing had been arranged. A wrong forecast costs
time, and never changes what is read.
"""

import bisect
import contextvars
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

from pcdist.storage.cache import Fetched
from pcdist.storage.faults import Changed
from pcdist.storage.store import Store
from pcdist.storage.visit import IN_FLIGHT, VISIT, Abandoned, awaited, in_background, setting

GAP = 2**18  # Fetching so many bytes that are not wanted costs less than another request.
SMALL = 2**20  # A range of this size is worth keeping at the cost of others.
BLOCK = 2**20
_LARGEST = 2**25  # Of a request. One connection is slower than several.


class Extent(NamedTuple):
    """A range of one version of a remote file."""

    store: Store
    address: str
    version: str | None
    start: int
    stop: int
    whole: bool = False  # Whether it is the whole of a file whose size, `stop`, is a guess.
    again: bool = False  # Whether other tasks will want it too.

    @property
    def file(self) -> tuple[str, str | None]:
        return self.address, self.version

    @property
    def size(self) -> int:
        return self.stop - self.start


Steps = Iterable[Iterable[Extent]]


def in_blocks(extent: Extent) -> Steps:
    """Forecast a read from one end of an extent to the other."""
    starts = range(extent.start, extent.stop, BLOCK)
    return ([extent._replace(start=at, stop=min(at + BLOCK, extent.stop))] for at in starts)


@dataclass(eq=False)
class RangeRequest:
    """A range to fetch at once, for the steps from `first` to `last`."""

    extent: Extent
    first: int
    last: int
    wanted: int  # The bytes that are still to be read from it.
    parts: list[Fetched] = field(default_factory=list)
    own: bool = False  # Whether nobody else can be waiting for its parts.
    done: bool = False


def requests_for(steps: Steps, window: int) -> list[RangeRequest]:
    """Join the ranges of some steps into requests, in the order in which they are first needed."""
    requests: list[RangeRequest] = []
    of_file: dict[object, list[RangeRequest]] = {}
    for step, given in enumerate(steps):
        extents = [extent for extent in given if extent.size > 0]
        # The window must hold a request for each file of this step, and the next ones.
        most = min(window // (2 * max(len({extent.address for extent in extents}), 1)), _LARGEST)
        for extent in extents:
            known = of_file.setdefault(extent.file, [])
            start, stop = extent.start, extent.stop
            while start < stop:
                at = bisect.bisect_right(known, start, key=lambda request: request.extent.start)
                end = min(stop, known[at].extent.start) if at < len(known) else stop
                if at and start < (near := known[at - 1]).extent.stop:
                    end = min(end, near.extent.stop)
                elif (
                    at and start - near.extent.stop <= GAP and end - near.extent.start <= most // 2
                ):
                    near.extent = near.extent._replace(stop=end)
                else:
                    if not extent.whole and end - start > (cap := min(window // 2, _LARGEST)):
                        end = start + cap // 2
                    near = RangeRequest(extent._replace(start=start, stop=end), step, step, 0)
                    known.insert(at, near)
                    requests.append(near)
                near.last, near.wanted, start = step, near.wanted + end - start, end
    return requests


class ReadAhead(AbstractContextManager["ReadAhead"]):
    """The requests of one reader. It holds at most `window` bytes, or one request if that is more.

    It starts fetching when it is made. Reads within `serving()` are answered from it.
    """

    def __init__(self, steps: Steps, window: int | None = None, rereads: bool = False) -> None:
        """A range is dropped once it is read, or with `rereads` once a later step has begun."""
        self._rereads = rereads
        self._visit, self._lock = VISIT.get(), threading.Lock()
        self._window = window or self._visit.window
        self._requests = requests_for(steps, self._window)
        self._of_file: dict[object, list[RangeRequest]] = {}
        for request in sorted(self._requests, key=lambda request: request.extent.start):
            self._of_file.setdefault(request.extent.file, []).append(request)
        self._held: dict[RangeRequest, None] = {}  # In the order in which they were started.
        self._next = self._step = self.bytes = 0
        self._closed = False
        self._own_visit = replace(self._visit, check=self._check)
        self._fill()

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __len__(self) -> int:
        """Count the requests that are under way, or have arrived and are not yet read."""
        return len(self._held)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for request in list(self._held):
                self._free(request)

    def serving(self) -> AbstractContextManager[None]:
        return setting(_SERVING, (self, *_SERVING.get()))

    def expects(self, extent: Extent) -> bool:
        return self._request_at(extent, extent.start) is not None

    def take(self, extent: Extent) -> list[Fetched]:
        """Return the ranges that hold an extent, or none if it was not foreseen."""
        with self._lock:
            start, needed = extent.start, []
            while start < extent.stop:
                if (request := self._request_at(extent, start)) is None:
                    return []
                needed.append((request, min(request.extent.stop, extent.stop) - start))
                start = request.extent.stop
            if (step := needed[0][0].first) > self._step:
                self._step = step
                for passed in [each for each in self._held if each.last < step]:
                    self._free(passed)
            parts = []
            for request, size in needed:
                if not request.parts:
                    self._start(request)
                parts += request.parts
                request.wanted, request.own = request.wanted - size, False
                if request.wanted <= 0 and not self._rereads:
                    self._free(request)
            # A reader that strays from its forecast loses what has waited longest.
            while self.bytes > self._window and len(self._held) > 1:
                self._free(next(iter(self._held)))
            self._fill()
            return parts

    def _request_at(self, extent: Extent, start: int) -> RangeRequest | None:
        known = self._of_file.get(extent.file, [])
        at = bisect.bisect_right(known, start, key=lambda request: request.extent.start)
        covered = at and start < known[at - 1].extent.stop and not known[at - 1].done
        return known[at - 1] if covered and not self._closed else None

    def _fill(self) -> None:
        while self._next < len(self._requests) and len(self._held) < 2 * IN_FLIGHT:
            request = self._requests[self._next]
            if not (request.done or request.parts or request.last < self._step):
                if self._held and self.bytes + request.extent.size > self._window:
                    return
                self._start(request)
            self._next += 1

    def _start(self, request: RangeRequest) -> None:
        extent, cache = request.extent, self._visit.cache
        request.parts = cache.covering(extent.file, extent.start, extent.stop)
        if not request.parts:
            content = in_background(_fetch, extent, visit=self._own_visit)
            request.parts = [Fetched(extent.start, extent.stop, content)]
            request.own = not _offer(extent, request.parts[0], extent.again)
        self._held[request] = None
        self.bytes += extent.size

    def _free(self, request: RangeRequest) -> None:
        if request.own:
            request.parts[0].content.cancel()
        del self._held[request]
        self.bytes -= request.extent.size
        request.parts, request.done = [], True

    def _check(self) -> None:
        if self._closed:
            raise Abandoned
        self._visit.check()


_SERVING = contextvars.ContextVar[tuple[ReadAhead, ...]]("pcdist_read_ahead", default=())


def _fetch(extent: Extent) -> memoryview:
    if extent.whole:
        return extent.store.get(extent.address)
    try:
        content = extent.store.get(extent.address, extent.start, extent.stop, extent.version)
    except FileNotFoundError:
        raise Changed.at(extent.address) from None
    if len(content) != extent.size:
        raise Changed.at(extent.address)
    return content


def _offer(extent: Extent, part: Fetched, insist: bool) -> bool:
    """Offer a range to the cache, which must be able to tell it from other versions."""
    return extent.version is not None and VISIT.get().cache.add(extent.file, part, insist)


def at_hand(extent: Extent) -> memoryview | None:
    """Return the bytes of an extent if they have been fetched, or are foreseen."""
    parts = next(filter(None, (each.take(extent) for each in _SERVING.get())), None)
    parts = parts or VISIT.get().cache.covering(extent.file, extent.start, extent.stop)
    if not parts:
        return None
    try:
        if extent.whole:
            return awaited(parts[0].content)
        pieces, start = [], extent.start
        for part in parts:
            if start < min(part.stop, extent.stop):
                pieces.append(awaited(part.content)[start - part.start : extent.stop - part.start])
                start = part.stop
    except Abandoned:  # The reader that asked for them first may have gone, while this one stays.
        VISIT.get().check()
        return None
    return pieces[0] if len(pieces) == 1 else memoryview(b"".join(pieces))


def read(extent: Extent) -> memoryview:
    """Return the bytes of an extent, and fetch them now if they were not foreseen."""
    if not extent.size:
        return memoryview(b"")
    if (content := at_hand(extent)) is None:
        arrived = Future[memoryview]()
        arrived.set_result(content := _fetch(extent))
        _offer(extent, Fetched(extent.start, extent.stop, arrived), extent.size <= SMALL)
    return content


@contextmanager
def foreseeing(steps: Steps) -> Iterator[Callable[[], AbstractContextManager[None]]]:
    """Start fetching, unless a reader further out has foreseen the same.

    Gives a function that returns the context in which to read, on any thread.
    """
    steps, first = iter(steps), list[list[Extent]]()
    while not any(first[-1:]) and (step := next(steps, None)) is not None:
        first.append(list(step))
    outer = _SERVING.get()
    if not any(first[-1:]) or any(each.expects(first[-1][0]) for each in outer):
        yield partial(setting, _SERVING, outer)
        return
    with ReadAhead(chain(first, steps)) as ahead:
        yield partial(setting, _SERVING, (ahead, *outer))


@contextmanager
def reading_ahead(extents: Iterable[Extent]) -> Iterator[None]:
    """Fetch what the block is about to read, with many requests in flight."""
    with foreseeing([extents]) as serving, serving():
        yield


class Feed:
    """Fetches for the tasks of a pass, which start in order. It runs ahead into those that wait."""

    def __init__(self, forecasts: list[Callable[[], Steps]], window: int, waiting: int) -> None:
        """`waiting` is the number of windows that tasks which have not started may fill."""
        self._forecasts, self._window, self._room = forecasts, window, (waiting - 1) * window
        self._early: dict[int, ReadAhead] = {}
        self._next, self._lock = 0, threading.Lock()

    def start(self, task: int) -> ReadAhead:
        """Return the reader of a task that starts now. The task closes it."""
        with self._lock:
            reader = self._early.pop(task) if task in self._early else self._reader(task)
            self._next, early = max(self._next, task + 1), self._early.values()
            while (
                self._next < len(self._forecasts)
                and sum(each.bytes for each in early) <= self._room
                and sum(len(each) or 1 for each in early) < 2 * IN_FLIGHT
            ):
                self._early[self._next] = self._reader(self._next)
                self._next += 1
            return reader

    def _reader(self, task: int) -> ReadAhead:
        return ReadAhead(self._forecasts[task](), self._window)

    def close(self) -> None:
        with self._lock:
            self._next = len(self._forecasts)
            while self._early:
                self._early.popitem()[1].close()
