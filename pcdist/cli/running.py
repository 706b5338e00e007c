"""The flags that say where work runs, and those that say what to search for."""

import functools
from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def grouped(into: str, options: dict[str, dict[str, Any]]) -> Decorator:
    """Add flags to a command, and hand it those that were given as one dict named `into`."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def gather(**given: Any) -> Any:
            values = {name: given.pop(name) for name in options}
            return command(**given, **{into: {k: v for k, v in values.items() if v is not None}})

        for name, settings in reversed(options.items()):
            gather = click.option(f"--{name.replace('_', '-')}", **settings)(gather)
        return gather

    return decorate


running_options = grouped(
    "running",
    {
        "workers": {
            "type": click.IntRange(min=1),
            "metavar": "N",
            "help": "Start N worker processes on this machine.  [default: threads]",
        },
        "scheduler": {"metavar": "ADDRESS", "help": "Join the Dask cluster at this address."},
        "scheduler_file": {"metavar": "FILE", "help": "Join the Dask cluster in this file."},
        "worker_timeout": {
            "type": click.FloatRange(min=0, min_open=True),
            "metavar": "SECONDS",
            "help": "Give up after this long with no worker.  [default: 60]",
        },
        "memory_limit": {
            "metavar": "SIZE",
            "help": "Memory for each process, such as 2GiB.  [default: half the machine's]",
        },
        "scratch": {"metavar": "DIR", "help": "Folder for temporary files; workers must see it."},
    },
)

alpha_option = click.option(
    "--alpha", type=float, default=0.05, show_default=True, help="Level of each test."
)
rule_option = click.option(
    "--rule",
    type=click.Choice(["stable", "pcalg", "ranked"]),
    default="stable",
    show_default=True,
    help="stable: the paper's algorithm. pcalg: as in R. ranked: for close columns.",
)
max_order_option = click.option(
    "--max-order", type=int, metavar="K", help="Condition on at most K columns."
)
