"""How kernels are compiled: by Numba, without the GIL, cached on disk, and announced.

Kernels make no arrays; their callers pass in the room. That lets Numba leave out its reference
counting, whose atomic steps would run at every node of the search.
"""

import logging
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event

from pcdist.support.clock import CLOCK

log = logging.getLogger("pcdist")

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract"}

# Marks a constant as an ordinary integer. Numba would compile a callee again for each literal.
whole: Callable[[int], int] = np.int64  # type: ignore[assignment]


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    try:
        return numba.njit(**options)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        options["cache"] = False
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, with strict floating-point arithmetic."""
    return _compile(function, cache=True)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """The same, letting the compiler reorder its sums."""
    return _compile(function, cache=True, fastmath=_REORDER)


def step(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and so needs no wrapper for Python."""
    return _compile(function, no_cpython_wrapper=True)


def summing_step(function: Callable[..., Any]) -> Any:
    """The same, letting the compiler reorder its sums."""
    return _compile(function, no_cpython_wrapper=True, fastmath=_REORDER)


class _Announcer(event.Listener):
    """Says once why the first run pauses, and stops the clock. Loading the cache is no event."""

    announced = False

    def on_start(self, started: event.Event) -> None:
        CLOCK.pause()
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("pcdist.") and not self.announced:
            self.announced = True
            log.info("Compiling for this machine; later runs reuse the result.")

    def on_end(self, ended: event.Event) -> None:
        CLOCK.resume()


event.register("numba:compile", _Announcer())
