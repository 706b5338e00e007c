"""How kernels are compiled: by Numba, without the GIL, cached on disk, and announced.

Kernels make no arrays; their callers pass in the room. That lets Numba leave out its reference
counting, whose atomic steps would run at every node of the search.

Only this module and `apart.py` use parts of Numba that are not documented.
"""

import functools
import gc
import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from pcdist.support.clock import CLOCK
from pcdist.version import __version__

log = logging.getLogger("pcdist")

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract"}

# Marks a constant as an ordinary integer. Numba would compile a callee again for each literal.
whole: Callable[[int], int] = np.int64  # type: ignore[assignment]


@functools.cache
def _sources(folder: Path) -> str:
    files = [Path(__file__), Path(__file__).with_name("apart.py"), *sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class _Cache(FunctionCache):
    """Numba's cache on disk, made quicker to load and harder to leave stale."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba watches only a kernel's own file and not its steps', and it unpickles an old
        # index, which may name classes that are gone, unless this version differs.
        folder = Path(function.__code__.co_filename).parent
        self._cache_file._version += f" {__version__} {_sources(folder)}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba would first load its whole compiler, and SciPy with it: a third of a short run."""
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        """Numba only numbers its files, so two processes that save could mix up their code."""
        file = self._cache_file
        own = hashlib.sha256(f"{file._version} {self._index_key(sig, data.codegen)}".encode())
        file._data_name_pattern = (
            f"{self._impl.filename_base}.{own.hexdigest()[:16]}.{{number}}.nbc"
        )
        super().save_overload(sig, data)


class _Unfinished(JITCodeLibrary):
    """Code that is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _StepCompiler(Compiler):
    """Leaves optimising and machine code to the kernel. Numba would redo both in every caller."""

    def compile_extra(self, func: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        self.state.flags.no_compile = True
        self.state.library = _Unfinished(context.codegen(), func.__qualname__)
        result = super().compile_extra(func)
        handle = [result].copy  # Callers find a step by its entry point: any distinct built-in.
        context.insert_user_function(handle, result.fndesc, [result.library])
        return result._replace(entry_point=handle)


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(**options)(function)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that Python calls, with strict floating-point arithmetic."""
    compiled = _compile(function, **options)
    compiled._compilation_chain_init_hook = tuple  # It searches all packages for extensions.
    with suppress(RuntimeError):  # Neither the install nor the user's cache folder can be written.
        compiled._cache = _Cache(function)
    return compiled


def awaits_caching(compiled: Any) -> bool:
    """Whether a kernel has a cache, with nothing in it yet."""
    return isinstance(compiled._cache, _Cache) and not compiled._cache._cache_file._load_index()


def step(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels call, and so needs no wrapper for Python."""
    return _compile(function, no_cpython_wrapper=True, pipeline_class=_StepCompiler, **options)


# The same two, letting the compiler reorder their sums.
summing_kernel = functools.partial(kernel, fastmath=_REORDER)
summing_step = functools.partial(step, fastmath=_REORDER)


def is_ours(compiling: event.Event) -> bool:
    """Listeners also hear of what the user's program compiles."""
    return (compiling.data["dispatcher"].py_func.__module__ or "").startswith("pcdist.")


class _Announcer(event.Listener):
    """Says once why the first run pauses, and stops the clock. Loading the cache is no event.

    It also stops the garbage collector, which would take a sixth of the time.
    """

    announced = False
    _collecting: ClassVar[list[bool]] = []

    def on_start(self, started: event.Event) -> None:
        CLOCK.pause()
        self._collecting.append(gc.isenabled())
        gc.disable()
        if is_ours(started) and not self.announced:
            self.announced = True
            log.info("Compiling for this machine; later runs reuse the result.")

    def on_end(self, ended: event.Event) -> None:
        CLOCK.resume()
        if self._collecting.pop():
            gc.enable()


event.register("numba:compile", _Announcer())
