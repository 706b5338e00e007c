"""Flags as tables, and those that several commands share. `reading.py` has the reading flags."""

import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

# By keyword, the settings of `click.option`. Its "flag" names the flag where the keyword does not.
Flags = Mapping[str, Mapping[str, Any]]
Command = Callable[..., Any]


def flags(*tables: Flags) -> Callable[[Command], Command]:
    """Add flags to a command. It gets those that were given, and no others, as keywords."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def given_only(**values: Any) -> Any:
            return command(**{k: v for k, v in values.items() if v is not None and v != ()})

        for table in reversed(tables):
            for keyword, settings in reversed(list(table.items())):
                rest = dict(settings)
                spellings = rest.pop("flag", f"--{keyword.replace('_', '-')}").split()
                given_only = click.option(*spellings, keyword, **rest)(given_only)
        return given_only

    return decorate


def switch(text: str, **settings: Any) -> dict[str, Any]:
    return {"is_flag": True, "default": None, "help": text, **settings}


def value(metavar: str, kind: Any, text: str, **settings: Any) -> dict[str, Any]:
    return {"metavar": metavar, "type": kind, "help": text, **settings}


def choice(choices: str, text: str) -> dict[str, Any]:
    return {"type": click.Choice(choices.split()), "help": text}


def _folder(_context: Any, _flag: Any, folder: Path | None) -> Path | None:
    """Find out now, and not after hours of work."""
    if folder is not None:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise click.BadParameter(f"{nearest} is not a folder that can be written to.")
    return folder


def _file(_context: Any, _flag: Any, file: Path | None) -> Path | None:
    if file is not None and not (file.parent.is_dir() and os.access(file.parent, os.W_OK)):
        raise click.BadParameter(f"{file.parent} is not a folder that can be written to.")
    if file is not None and file.exists() and not file.is_file():
        raise click.BadParameter(f"{file} is not an ordinary file.")
    return file


def output_file(text: str) -> Flags:
    return {"output": value("FILE", _PATH, text, flag="-o --output", callback=_file)}


def keep_inputs(output: Path | None, *inputs: str | None) -> None:
    for name in filter(None, inputs):
        if output is not None and output.resolve() == Path(name).resolve():
            raise click.UsageError(f"-o would overwrite {name}. Name another file.")


_PATH = click.Path(path_type=Path)

ALPHA = {"alpha": value("A", float, "Level of each test.  [default: 0.05]")}
TESTS = {
    "rule": choice(
        "stable pcalg ranked",
        "stable: the paper's algorithm. pcalg: as in R. ranked: for close columns.  "
        "[default: stable]",
    ),
    "max_order": value("K", int, "Condition on at most K columns."),
    "refine": switch("Go on to a set in which each column matters, and to which none adds."),
    "refine_alpha": value("A", float, "Level of refining's tests.  [default: 0.05 / columns]"),
}
ROWS = {
    "robust": switch("Refine with tests that allow for unequal scales and rare events."),
    "groups": value(
        "NAME", str, "Rows with the same value here may be dependent. Implies --robust."
    ),
    "blocks": value("ROWS", int, "The same for so many consecutive rows of a series."),
    "within": value("NAME", str, "A fixed effect for each value of this column."),
    "transform": choice("rank", "Use normal scores of the columns and the response."),
}
TIME_LIMIT = {
    "time_limit": value("SECONDS", float, "Then print what is known, and exit with status 3.")
}
SEED = {"seed": value("N", click.IntRange(min=0), "Decides how the rows are split.  [default: 0]")}
WINDOW = {"window": value("N", int, "Of a statistics store: the last N batches.")}
CHECKPOINT = {"checkpoint": value("DIR", str, "Keep finished work here, and resume from it.")}
JSON = {"as_json": switch("Print one JSON object.", flag="--json")}
OUTPUT = {
    **JSON,
    "out": value(
        "DIR", _PATH, "Also write JSON, CSV and an HTML report to this folder.", callback=_folder
    ),
}
LIMITS = {
    "memory_limit": value(
        "SIZE", str, "Memory for each process, such as 2GiB.  [default: half the machine's]"
    ),
    "scratch": value("DIR", str, "Folder for temporary files; workers must see it."),
}
RUNNING = {
    "workers": value(
        "N", click.IntRange(min=1), "Start N worker processes on this machine.  [default: threads]"
    ),
    "scheduler": value("ADDRESS", str, "Join the Dask cluster at this address."),
    "scheduler_file": value("FILE", str, "Join the Dask cluster in this file."),
    "worker_timeout": value(
        "SECONDS",
        click.FloatRange(min=0, min_open=True),
        "Give up after this long with no worker.  [default: 60]",
    ),
    **LIMITS,
}
NEW_STATISTICS = {
    "output": value(
        "STATS", str, "The statistics store to make.", flag="-o --output", required=True
    ),
    "overwrite": switch("Replace the store at -o. No other path is ever replaced."),
}
KEEP_BATCHES = {"keep_batches": switch("Keep each batch's moments, for --window and withdraw.")}
BATCH_NAME = {"name": value("NAME", str, "What to call the batch.  [default: its file's name]")}
FINISHED = {
    "finished": switch(
        "No writer is at work: count a Zarr store's absent chunks and last fill values."
    )
}
