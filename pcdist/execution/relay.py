"""Lets workers call on the client for what only the client can see: its data and its folders.

A task that needs something leaves a call in its worker, and logs an event. The client hears of it,
collects the call, makes it on one of its threads, and delivers the answer. All of that passes
through the scheduler, so the client and the workers need no route to each other.
"""

import concurrent.futures
import io
import os
import pickle
import time
import uuid
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from pcdist.errors import PcdistError
from pcdist.execution.progress import log
from pcdist.execution.tasks import Sight, TaskVisit
from pcdist.storage.disk import DISK
from pcdist.storage.store import Entry, Store
from pcdist.storage.visit import VISIT

_REMIND_EVERY = 5.0  # Seconds. An event or a connection can be lost.

# On a worker: the calls that wait for their answer, by name.
_calls: dict[str, tuple[tuple[Any, ...], concurrent.futures.Future[bytes]]] = {}


@dataclass(frozen=True)
class Handle:
    """Stands on a worker for an object that the client has offered."""

    topic: str
    target: str

    def call(self, method: str, *args: Any) -> Any:
        visit, name = VISIT.get(), uuid.uuid4().hex
        assert isinstance(visit, TaskVisit)
        answer = concurrent.futures.Future[bytes]()
        _calls[name], remind = ((self.target, method, args), answer), 0.0
        try:
            while not answer.done():
                visit.check()
                if time.monotonic() > remind:
                    visit.worker.log_event(self.topic, [visit.worker.address, name])
                    remind = time.monotonic() + _REMIND_EVERY
                concurrent.futures.wait([answer], 0.1)
        finally:
            del _calls[name]
        failed, value = pickle.loads(answer.result())
        if failed:
            raise value
        return value


def _collect(name: str) -> bytes | None:
    waiting = _calls.get(name)
    return None if waiting is None or waiting[1].done() else pickle.dumps(waiting[0])


def _deliver(name: str, answer: bytes) -> None:
    with suppress(KeyError, concurrent.futures.InvalidStateError):
        _calls[name][1].set_result(answer)


class Relay:
    """The client's side. Each thread holds one answer at a time, which bounds its memory."""

    def __init__(self, client: Any, threads: int) -> None:
        self._client, self._topic = client, f"pcdist-{uuid.uuid4().hex}"
        self._targets: dict[str, tuple[Any, str]] = {}
        self._serving: set[str] = set()
        self._told = False
        self._pool = concurrent.futures.ThreadPoolExecutor(threads, "pcdist-relay")
        self._visit = VISIT.get()
        client.subscribe_topic(self._topic, self._hear)

    def offer(self, target: Any, what: str) -> Handle:
        """Let workers call the methods of `target`. `what` names it in a message."""
        self._targets[name := uuid.uuid4().hex] = target, what
        return Handle(self._topic, name)

    def withdraw(self, handle: Handle) -> None:
        self._targets.pop(handle.target, None)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._targets.clear()
        with suppress(Exception):  # The scheduler may be gone.
            self._client.unsubscribe_topic(self._topic)
            self._client._event_handlers.pop(self._topic)  # Dask would keep it, and the data too.

    def _hear(self, event: tuple[float, list[str]]) -> None:
        worker, name = event[1]
        if name not in self._serving:
            self._serving.add(name)
            with suppress(RuntimeError):  # The run is over.
                self._pool.submit(self._serve, worker, name)

    def _serve(self, worker: str, name: str) -> None:
        VISIT.set(self._visit)
        try:
            # If a step fails, the worker has died or it will ask again.
            if call := self._client.run(_collect, name, workers=[worker])[worker]:
                answer = self._answer(worker, *pickle.loads(call))
                self._client.run(_deliver, name, answer, workers=[worker])
        finally:
            self._serving.discard(name)

    def _answer(self, worker: str, name: str, method: str, args: tuple[Any, ...]) -> bytes:
        try:
            target, what = self._targets[name]
            if not self._told:
                self._told = True
                log.info(
                    f"The worker {worker} does not see {what} as this process does, so it is "
                    "served from here. A bucket or a shared disk would be faster."
                )
            return pickle.dumps((False, getattr(target, method)(*args)), pickle.HIGHEST_PROTOCOL)
        except Exception as error:
            plain = isinstance(error, PcdistError | OSError | MemoryError)
            return pickle.dumps((True, error if plain else RuntimeError(repr(error))))


@dataclass(frozen=True)
class OfferedFolder:
    """What workers may do to one folder of the client, and to nothing outside it."""

    root: str

    def do(self, method: str, address: Any, *args: Any) -> Any:
        for each in address if isinstance(address, list) else [address]:
            if not Path(os.path.normpath(each)).is_relative_to(os.path.normpath(self.root)):
                raise PermissionError(13, f"{each} is outside {self.root}")
        answer = getattr(DISK, method)(address, *args)
        return answer.tobytes() if isinstance(answer, memoryview) else answer


@dataclass(frozen=True)
class ClientFolder(Store):
    """A folder on the client's disk. A worker that sees it too goes to it directly."""

    sight: Sight
    handle: Handle

    def store(self) -> Store:
        on_worker = isinstance(VISIT.get(), TaskVisit)
        return self if on_worker and not self.sight.is_shared() else DISK

    def stat(self, address: str) -> Entry | None:
        return self.handle.call("do", "stat", address)

    def is_folder(self, address: str) -> bool:
        return self.handle.call("do", "is_folder", address)

    def files(self, address: str, ends: Collection[str] = ()) -> dict[str, Entry]:
        return self.handle.call("do", "files", address, ends)

    def children(self, address: str) -> list[str]:
        return self.handle.call("do", "children", address)

    def matches(self, pattern: str) -> list[str]:
        return self.handle.call("do", "matches", pattern)

    def get(
        self, address: str, start: int = 0, stop: int | None = None, version: str | None = None
    ) -> memoryview:
        return memoryview(self.handle.call("do", "get", address, start, stop))

    def put(self, address: str, content: IO[bytes]) -> None:
        self.handle.call("do", "put", address, io.BytesIO(content.read()))

    def delete(self, addresses: list[str]) -> None:
        self.handle.call("do", "delete", addresses)
