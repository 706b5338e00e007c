"""Decorators that compile functions with Numba: without the GIL, and cached on disk.

Python calls a *kernel*, and only compiled code calls a *step*. Neither may create an array, so the
caller passes in the working space.

This module uses parts of Numba that are not documented: a dispatcher's cache, the option `_nrt`,
and the two options that leave out unused wrappers. The comments say what each gains, in CPU time
on one core with Numba 0.68.
"""

import functools
import hashlib
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event, serialize
from numba.core.caching import FunctionCache

from pcdist.errors import PcdistError
from pcdist.storage.location import Location
from pcdist.support.clock import CLOCK
from pcdist.version import __version__

log = logging.getLogger("pcdist")

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract"}

# Marks a constant as an ordinary integer. Numba would compile a callee again for each literal.
whole: Callable[[int], int] = np.int64  # type: ignore[assignment]


@functools.cache
def _say_once(message: str) -> None:
    log.info(message)


@functools.cache
def _stamp(source: Path) -> bytes:
    """Digest the versions, and the sources on which the kernels of one file may depend.

    Numba watches only a kernel's own file, so it would miss a change to a step in the next file.
    """
    files = [Path(__file__), source, *sorted(source.parent.glob("*.py"))]
    versions = f"{__version__} {numba.__version__}".encode()
    return hashlib.sha256(versions + b"".join(file.read_bytes() for file in files)).digest()


class _CacheFiles:
    """The saved machine code of one kernel, in a file with a checksum for each signature.

    Numba's own files have no checksum, so it runs damaged code. They also share an index, through
    which two processes that save at the same time can mix up their code.
    """

    def __init__(self, stem: Path, stamp: bytes) -> None:
        self._stem, self._stamp = stem, stamp

    def _path(self, key: object) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc")

    def _checksum(self, content: bytes) -> bytes:
        """Digest the stamp too, so that stale code fails the check as damaged code does."""
        return hashlib.sha256(self._stamp + content).digest()

    def load(self, key: object) -> Any:
        """Return the saved code, or None if it is absent, unreadable, damaged or stale."""
        with suppress(OSError):
            saved = self._path(key).read_bytes()
            if saved[:32] == self._checksum(saved[32:]):
                saved_key, code = pickle.loads(saved[32:])
                return code if saved_key == key else None
        return None

    def save(self, key: object, code: Any) -> None:
        content = serialize.dumps((key, code))
        Location.to_write(self._path(key)).write_bytes(self._checksum(content) + content)


class _CheckedCache(FunctionCache):
    """A cache in the folder that Numba chooses. If it fails, the kernel is compiled in memory."""

    def __init__(self, function: Callable[..., Any]) -> None:
        stamp = _stamp(Path(function.__code__.co_filename))
        super().__init__(function)
        stem = Path(self.cache_path, self._impl.filename_base)
        self._cache_file = _CacheFiles(stem, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba's own method first imports its whole compiler, and SciPy with it. That makes
        # every small `select` take 0.9 s instead of 0.5 s.
        return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except (OSError, PcdistError):
            _say_once(
                "The compiled code cannot be saved, so the next run will compile it again. "
                "Set NUMBA_CACHE_DIR to a folder with free space."
            )


def _compile(function: Callable[..., Any], fastmath: Any = False, **options: Any) -> Any:
    return numba.njit(  # type: ignore[call-overload]
        nogil=True,
        error_model="numpy",
        # Without `fastmath`, a step would inherit that of the first kernel to call it.
        fastmath=fastmath,
        # This leaves out Numba's reference counting, whose atomic operations would run at every
        # node of the search: enumerating the sets of 21 columns would take 4.5 s, not 2.7 s.
        # `_CheckedCache.load_overload` relies on it, as it does not start Numba's memory manager.
        _nrt=False,
        # Without this wrapper and that of a step, compiling the search takes a tenth less time.
        no_cfunc_wrapper=True,
        **options,
    )(function)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that Python calls, with strict floating-point arithmetic."""
    compiled = _compile(function, **options)
    # There is no cache if the sources are not files, as in a zip archive (OSError), or if Numba
    # finds no folder that it can write to (RuntimeError).
    with suppress(OSError, RuntimeError):
        compiled._cache = _CheckedCache(function)
    return compiled


def step(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels call, and so needs no wrapper for Python."""
    return _compile(function, no_cpython_wrapper=True, **options)


# Like `kernel` and `step`, but the compiler may reorder the function's sums.
summing_kernel = functools.partial(kernel, fastmath=_REORDER)
summing_step = functools.partial(step, fastmath=_REORDER)


def _is_ours(compiling: event.Event) -> bool:
    """Tell pcdist's functions from those of the user's program, of which listeners also hear."""
    return (compiling.data["dispatcher"].py_func.__module__ or "").startswith("pcdist.")


class _Announcer(event.Listener):
    """A listener that explains the first run's pause, and keeps it out of the time limit."""

    def on_start(self, started: event.Event) -> None:
        if _is_ours(started):
            _say_once("Compiling for this machine; later runs reuse the result.")
            CLOCK.pause()

    def on_end(self, ended: event.Event) -> None:
        if _is_ours(ended):
            CLOCK.resume()


event.register("numba:compile", _Announcer())
