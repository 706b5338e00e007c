"""How a failed request is tried again, and how a failure is worded without its secrets."""

import importlib
import logging
import random
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from pcdist.errors import PcdistError
from pcdist.storage.visit import VISIT, Abandoned, T, interruptibly

PATIENCE = 300.0  # Seconds for which one request is tried.
FIRST_CONTACT = 8.0  # The same for a server that has never answered, whose address may be wrong.
_FIRST_WAIT, _LONGEST_WAIT = 0.05, 8.0
_TELL_AFTER, _TELL_EVERY = 5.0, 30.0
_SECRET = re.compile(r"key|secret|token|pass|credential|sas|auth|connection|header", re.IGNORECASE)


class StoreError(PcdistError):
    """A remote store refused a request or stayed out of reach. The data itself may be sound."""


class Changed(StoreError):
    """A file is no longer the version that was opened."""

    @classmethod
    def at(cls, address: str) -> "Changed":
        label = without_secrets(address)
        return cls(f"{label} changed while it was being read. Run again once it is written.")


class Conflict(Exception):
    """A conditional write found that the file is not the version that its writer expected."""


class Passing(Exception):
    """A failure that another try may not meet: throttling, a time-out or a cut connection."""


class Retrier:
    """Tries the requests to one server, with waits that double up to a limit."""

    def __init__(self) -> None:
        self.answered = False
        self._told = -_TELL_EVERY

    def run(self, attempt: Callable[[], T], doing: str) -> T:
        """Call `attempt` until it raises something other than `Passing`."""
        visit, began, wait = VISIT.get(), time.monotonic(), _FIRST_WAIT
        while True:
            try:
                result = interruptibly(attempt)
            except Passing as failure:
                cause = str(failure)
            else:
                self.answered = True
                return result
            known, spent = self.answered or visit.in_task, time.monotonic() - began
            if spent > (PATIENCE if known else FIRST_CONTACT):
                fix = "Run again once the store is back; --checkpoint keeps what is finished."
                raise StoreError(
                    f"Cannot {doing}: {cause}, after trying for {spent:.0f} s. "
                    + (fix if known else "Check the URL, the network and any endpoint_url.")
                ) from ConnectionError(cause)
            if known and spent > _TELL_AFTER and time.monotonic() > self._told + _TELL_EVERY:
                self._told = time.monotonic()
                logging.getLogger("pcdist").info(f"Cannot {doing}: {cause}. Trying again.")
            # Chance spreads the tries of many readers, which would otherwise return together.
            until = time.monotonic() + wait * random.uniform(0.5, 1)
            while (left := until - time.monotonic()) > 0:
                visit.check()
                time.sleep(min(left, 0.1))
            wait = min(2 * wait, _LONGEST_WAIT if known else 1.0)


def is_passing(status: int) -> bool:
    """Say whether an HTTP status asks for another try."""
    return status in (408, 429) or (status >= 500 and status != 501)


def without_secrets(text: str, options: Mapping[str, Any] | None = None) -> str:
    """Leave out the password and the signed query of any URL, and the keys among `options`."""
    for secret in sorted(_secrets(options or {}, False), key=len, reverse=True):
        text = text.replace(secret, "***")
    return re.sub(r"(https?://[^\s?]*)\?\S*", r"\1", re.sub(r"(?<=://)[^/\s]*:[^/\s]*@", "", text))


def _secrets(value: Any, hidden: bool) -> Iterator[str]:
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _secrets(inner, hidden or bool(_SECRET.search(str(key))))
    elif hidden and isinstance(value, str) and len(value) > 3:
        yield value


def cause_of(error: BaseException, options: Mapping[str, Any] | None = None) -> str:
    """Word an error of some library for a message."""
    cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return without_secrets(" ".join(str(cause).split()), options)[:300].rstrip(".")


@contextmanager
def reading(label: str, fix: str = "") -> Iterator[None]:
    """Turn the failures of file systems, codecs and parsers, which share no base, into messages."""
    try:
        yield
    except (PcdistError, MemoryError, Abandoned):
        raise
    except Exception as error:
        raise PcdistError(f"Cannot read {label}: {cause_of(error)}. {fix}".strip()) from error


@contextmanager
def explaining(problem: str, fix: str) -> Iterator[None]:
    """Turn an `OSError` into a message that gives the problem, its cause and the fix."""
    try:
        yield
    except OSError as error:
        raise PcdistError(f"{problem}: {cause_of(error)}. {fix}") from error


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a library that only some formats or stores need."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise PcdistError(
            f"{purpose} needs the package {module.partition('.')[0]}. In the folder of pcdist's "
            f"source, install it with: pip install '.[{extra}]'"
        ) from error
