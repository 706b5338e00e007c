"""Progress of long work: a bar on a terminal, and else a log line now and then."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pcdist.support.clock import CLOCK

log = logging.getLogger("pcdist")

_BAR_AFTER = 1.0
_FIRST_LINE_AFTER = 5.0
_LINE_EVERY = 30.0


class Progress:
    """Follows one stage at a time. Short work shows nothing, and Rich is not imported for it."""

    def __init__(self, show: bool) -> None:
        self._show = show
        self._terminal = show and sys.stderr is not None and sys.stderr.isatty()
        self._bar_at = time.monotonic() + _BAR_AFTER
        self._line_at = CLOCK.now() + _FIRST_LINE_AFTER
        self._lock = threading.Lock()
        self._bar: Any = None
        self._label = ""
        self._total: float | None = None
        self._done = 0.0

    @contextmanager
    def stage(self, label: str, total: float | None) -> Iterator[None]:
        """Count `total` units of work. A stage inside another one hides it until it ends."""
        outer = self._label, self._total, self._done
        self._switch(label, total, 0.0)
        try:
            yield
        finally:
            self._switch(*outer)

    def advance(self, amount: float = 1.0) -> None:
        """Record finished work. Any thread may call this."""
        with self._lock:
            self._done += amount
            self._draw(self._label)
            if self._show and self._label:
                share = f": {min(self._done / self._total, 1):.0%}" if self._total else ""
                self._log(self._label + share)

    def status(self, text: str) -> None:
        """Say where a search is."""
        with self._lock:
            self._label = text
            self._draw(text)
            self._log(text)

    def _log(self, text: str) -> None:
        if not self._terminal and CLOCK.now() >= self._line_at:
            self._line_at = CLOCK.now() + _LINE_EVERY
            log.info(text)

    def _switch(self, label: str, total: float | None, done: float) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.stop()
            self._bar, self._label, self._total, self._done = None, label, total, done

    def _draw(self, text: str) -> None:
        if not self._terminal or not text or time.monotonic() < self._bar_at:
            return
        if self._bar is None:
            self._bar = _new_bar()
            self._bar.add_task("", total=self._total, completed=self._done)
            self._bar.start()
        printable = "".join(c if c.isprintable() else "?" for c in text)
        self._bar.update(self._bar.task_ids[0], description=printable, completed=self._done)


def _new_bar() -> Any:
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
