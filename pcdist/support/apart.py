"""A large kernel that another calls by its address, and so need not compile with itself.

It is compiled only once it is needed, or meanwhile by a second process, which hands it over
through the cache. Numba compiles under one lock, so threads would not do.
"""

import atexit
import functools
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import cgutils, event
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from pcdist.support.clock import CLOCK
from pcdist.support.files import import_path
from pcdist.support.jit import awaits_caching, is_ours, kernel

_PATIENCE = 120.0  # Seconds to wait for the second process.


class Apart:
    """It can be imported as `name` from the function's module. `types` gives its signature."""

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
        is_python = sys.executable and not getattr(sys, "frozen", False)
        if self._child or not is_python or not awaits_caching(self._kernel):
            return
        program = f"from {self._module} import {self._name}; {self._name}.load()"
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        with suppress(OSError):  # Whatever befalls it, `load` does the work.
            self._child = subprocess.Popen(  # type: ignore[call-overload]
                [sys.executable, "-P", "-c", program],
                env=os.environ | {"PYTHONPATH": import_path()},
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


class _Starter(event.Listener):
    def on_start(self, started: event.Event) -> None:
        while _expected and is_ours(started):
            _expected.pop().start()

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Starter())
