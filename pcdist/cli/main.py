"""The command group, and how errors and signals become exit statuses."""

import atexit
import ctypes
import gc
import importlib
import logging
import os
import signal
import sys
import threading
from typing import Any

import click

from pcdist.cli.output import note, print_error
from pcdist.errors import PcdistError, TimeLimitError
from pcdist.version import __version__

_COMMANDS = (
    *("select", "example", "simulate", "convert"),
    *("stats", "update", "merge", "withdraw", "info", "watch"),
    *("path", "stability", "fit", "predict"),
)
_NO_MEMORY = "The machine ran out of memory. Give a lower --memory-limit."
_M_ARENA_MAX = -8
_signal_received = signal.SIGINT


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return importlib.import_module(f"pcdist.cli.{name}").command if name in _COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        as_json = "--json" in ctx.args
        try:
            return super().invoke(ctx)
        except click.UsageError as error:
            print_error(error.format_message(), error.exit_code, as_json)
            raise
        except (PcdistError, MemoryError) as error:
            message = _NO_MEMORY if isinstance(error, MemoryError) else str(error)
            status = 3 if isinstance(error, TimeLimitError) else 2
            print_error(message, status, as_json)
            note(f"Error: {message}")
            ctx.exit(status)
        except KeyboardInterrupt:
            note("Stopped.")
            ctx.exit(128 + _signal_received)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="pcdist")
def cli() -> None:
    """Find the columns that stay associated with a response, whatever others are held fixed.

    Try `pcdist example`, then `pcdist select DATA`.
    """


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


def _stop(number: int, frame: object) -> None:
    global _signal_received
    _signal_received = signal.Signals(number)
    raise KeyboardInterrupt


def _stop_again(lost: Any) -> None:
    """Repeat a signal that struck within a finaliser, whose exceptions Python ignores."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(0.05, os.kill, (os.getpid(), _signal_received)).start()
    else:
        sys.__unraisablehook__(lost)


def _share_one_heap() -> None:
    """Make threads share one heap. In heaps of their own, glibc lets freed chunks pile up."""
    if sys.platform == "linux" and "MALLOC_ARENA_MAX" not in os.environ:
        os.environ["MALLOC_ARENA_MAX"] = "1"  # For local workers.
        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(_M_ARENA_MAX, 1)


def main() -> None:
    _share_one_heap()
    # Each task uses one thread of BLAS. The others would spin for a while as NumPy loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Looking for cycles among the libraries' objects, as they load and again at the exit, would
    # take a fifth of a short run.
    gc.set_threshold(300_000)
    atexit.register(gc.freeze)
    log = logging.getLogger("pcdist")
    log.addHandler(_Notes())
    log.setLevel(logging.INFO)
    log.propagate = False
    signal.signal(signal.SIGTERM, _stop)
    sys.unraisablehook = _stop_again
    try:
        cli(prog_name="pcdist")
    except SystemExit as ending:
        # After an early stop, do not wait for threads whose results nobody wants.
        busy = any(thread.name.startswith("pcdist") for thread in threading.enumerate())
        if ending.code and isinstance(ending.code, int) and busy:
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(ending.code)
        raise
