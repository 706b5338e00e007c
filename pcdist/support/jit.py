"""How kernels are compiled: by Numba, without the GIL, cached on disk, and announced.

Kernels make no arrays; their callers pass in the room. That lets Numba leave out its reference
counting, whose atomic steps would run at every node of the search.

Only this module uses parts of Numba that are not documented.
"""

import atexit
import functools
import gc
import hashlib
import logging
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

import numba
import numpy as np
from numba.core import cgutils, event
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from pcdist.support.clock import CLOCK
from pcdist.version import __version__

log = logging.getLogger("pcdist")

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract"}
_PATIENCE = 120.0  # Seconds to wait for a second process.

# Marks a constant as an ordinary integer. Numba would compile a callee again for each literal.
whole: Callable[[int], int] = np.int64  # type: ignore[assignment]


@functools.cache
def _sources(folder: Path) -> str:
    files = [Path(__file__), *sorted(folder.glob("*.py"))]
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


def step(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels call, and so needs no wrapper for Python."""
    return _compile(function, no_cpython_wrapper=True, pipeline_class=_StepCompiler, **options)


# The same two, letting the compiler reorder their sums.
summing_kernel = functools.partial(kernel, fastmath=_REORDER)
summing_step = functools.partial(step, fastmath=_REORDER)


class Apart:
    """A large kernel that another calls by its address, and so need not compile with itself.

    A second process can then compile it meanwhile. It is imported as `name` from its own module.
    """

    def __init__(self, function: Callable[..., Any], name: str, types: Callable[[], Any]) -> None:
        self._kernel = kernel(function, no_cpython_wrapper=True)
        self._module, self._name, self._types = function.__module__, name, functools.cache(types)
        self._child: subprocess.Popen[bytes] | None = None
        self.address = 0  # Until it is loaded.

    def expect(self) -> None:
        """If this process compiles anything else before it, the second one starts."""
        if self._child is None and not self.address:
            _expected.add(self)

    def start(self) -> None:
        cache = self._kernel._cache
        if self._child or not isinstance(cache, _Cache) or cache._cache_file._load_index():
            return
        program = f"from {self._module} import {self._name}; {self._name}.load()"
        path = os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path)
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        with suppress(OSError):  # Whatever befalls it, `load` does the work.
            self._child = subprocess.Popen(  # type: ignore[call-overload]
                [sys.executable, "-P", "-c", program],
                env=os.environ | {"PYTHONPATH": path},
                **quiet,
            )
            atexit.register(self._child.wait)
            atexit.register(self._child.kill)  # This runs first.

    def load(self) -> None:
        with global_compiler_lock:
            _expected.discard(self)
            if self._child is not None:
                CLOCK.pause()
                try:
                    with suppress(subprocess.TimeoutExpired):
                        self._child.wait(_PATIENCE)
                finally:
                    CLOCK.resume()
            signature = self._types()
            self._kernel.compile(signature)
            compiled = self._kernel.overloads[signature.args]
            self.address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)

    def caller(self) -> Any:
        """For kernels: a function of the address and the tuple of arguments."""

        def call(_typing: Any, address: Any, arguments: Any) -> Any:
            result, given = self._types().return_type, self._types().args

            def build(target: Any, builder: Any, _signature: Any, pair: Any) -> Any:
                kind = target.call_conv.get_function_type(result, given)
                function = builder.inttoptr(pair[0], kind.as_pointer())
                values = cgutils.unpack_tuple(builder, pair[1])
                return target.call_conv.call_function(builder, function, result, given, values)[1]

            return result(numba.intp, numba.types.Tuple(given)), build

        return intrinsic(call)


_expected: set[Apart] = set()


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
        module = started.data["dispatcher"].py_func.__module__ or ""
        while _expected and module.startswith("pcdist."):
            _expected.pop().start()
        if module.startswith("pcdist.") and not self.announced:
            self.announced = True
            log.info("Compiling for this machine; later runs reuse the result.")

    def on_end(self, ended: event.Event) -> None:
        CLOCK.resume()
        if self._collecting.pop():
            gc.enable()


event.register("numba:compile", _Announcer())
