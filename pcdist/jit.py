"""How kernels are compiled: by Numba, without the GIL, cached on disk, and announced."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

log = logging.getLogger("pcdist")

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract"}


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` with strict floating-point arithmetic."""
    return _compile(function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile `function`, letting the compiler reorder its sums."""
    return _compile(function, fastmath=_REORDER)


class _Announcer(event.Listener):
    """Says once why the first run pauses. A kernel loaded from the cache raises no event."""

    announced = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("pcdist.") and not self.announced:
            self.announced = True
            log.info("Compiling for this machine; later runs reuse the result.")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
