"""Keeps BLAS to one thread while pcdist works.

Its own threads would compete with the tasks, and their number changes the last bits of a product.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_limits: list[Any] = []  # One for each run under way. Only the first knows what to restore.


@functools.cache
def _controller() -> Any:
    import numpy  # noqa: F401  (the controller finds only libraries that are loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def limit_blas() -> Any:
    """Limit BLAS to one thread, and return the object that can undo it."""
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, until the last of this process's overlapping runs ends."""
    with _lock:
        _limits.append(limit_blas())
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
