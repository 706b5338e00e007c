"""Fetched bytes that stay in memory, to spare fetching them again."""

import threading
from collections import OrderedDict
from concurrent.futures import Future
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Fetched:
    """A range of a file that has arrived, or is on its way."""

    start: int
    stop: int
    content: Future[memoryview]

    @property
    def failed(self) -> bool:
        return self.content.done() and (self.content.cancelled() or bool(self.content.exception()))


class Cache:
    """Ranges by their file's address and version, so that none can be stale.

    A scan of more data than fits keeps its beginning. If it kept its end, the next scan would push
    each range out just before it reached it.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity, self._size, self._lock = capacity, 0, threading.Lock()
        self._of_file: dict[object, list[Fetched]] = {}
        self._by_age: OrderedDict[Fetched, object] = OrderedDict()

    def add(self, file: object, part: Fetched, insist: bool) -> bool:
        """Keep a range if there is room. With `insist`, those that lay unused longest make room."""
        size = part.stop - part.start
        with self._lock:
            while insist and size <= self.capacity < self._size + size:
                old, its_file = self._by_age.popitem(last=False)
                self._size -= old.stop - old.start
                self._of_file[its_file].remove(old)
                if not self._of_file[its_file]:
                    del self._of_file[its_file]
            if self._size + size > self.capacity:
                return False
            self._size += size
            self._of_file.setdefault(file, []).append(part)
            self._by_age[part] = file
            return True

    def covering(self, file: object, start: int, stop: int) -> list[Fetched]:
        """Return ranges that together hold these bytes, in order, or none if any are lacking."""
        parts = []
        with self._lock:
            near = [p for p in self._of_file.get(file, ()) if p.start < stop and start < p.stop]
            for part in sorted(near, key=lambda part: (part.start, -part.stop)):
                if part.start <= start < min(part.stop, stop) and not part.failed:
                    parts.append(part)
                    self._by_age.move_to_end(part)
                    start = part.stop
        return parts if start >= stop else []

    def clear(self) -> None:
        with self._lock:
            self._of_file, self._by_age, self._size = {}, OrderedDict(), 0
