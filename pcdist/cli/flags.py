"""Flags as tables, and those that several commands share. `reading.py` has the reading flags."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import click

from pcdist.cli.help import Flag
from pcdist.execution.options import RunOptions
from pcdist.search.options import SearchOptions
from pcdist.sources import options as reading

# By keyword, the settings of `click.option`. Its "flag" names the flag where the keyword does not.
Flags = Mapping[str, Mapping[str, Any]]
Command = Callable[..., Any]


def flags(*tables: Flags) -> Callable[[Command], Command]:
    """Add flags to a command. It gets those that were given, and no others, as keywords."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def given_only(**values: Any) -> Any:
            given = {k: v for k, v in values.items() if v is not None and v != ()}
            for keyword, target in given.items():
                if isinstance(target, _Target):
                    given[keyword] = target.located(given.get("storage_options"))
            return command(**given)

        for table in reversed(tables):
            for keyword, settings in reversed(list(table.items())):
                rest = dict(settings)
                spellings = rest.pop("flag", f"--{keyword.replace('_', '-')}").split()
                given_only = click.option(*spellings, keyword, cls=Flag, **rest)(given_only)
        return given_only

    return decorate


def flags_of(
    options: Any, section: str | None = None, sections: Sequence[str] = ()
) -> dict[str, Any]:
    """Make flags of the fields that `support.options.option` declared.

    Those that name no section of the help go into `section`, and are left out if it is None.
    Those that name one are taken if it is among `sections`.
    """
    table = {}
    for each in fields(options):
        about = each.metadata
        if not about or not (about["section"] in sections if about["section"] else section):
            continue
        if about["takes"] is None:
            made = switch(about["text"])
        elif isinstance(about["takes"], tuple):
            made = choice(" ".join(about["takes"]), about["text"])
        else:
            made = value(about["takes"], about["kind"], about["text"])
        table[each.name] = {**made, **about["settings"], "section": about["section"] or section}
    return table


def switch(text: str, **settings: Any) -> dict[str, Any]:
    return {"is_flag": True, "default": None, "help": text, **settings}


def value(metavar: str, kind: Any, text: str, **settings: Any) -> dict[str, Any]:
    return {"metavar": metavar, "type": kind, "help": text, **settings}


def choice(choices: str, text: str) -> dict[str, Any]:
    return {"type": click.Choice(choices.split()), "help": text}


@dataclass(frozen=True)
class _Target:
    """A folder or a file to write to, which cannot be located until the other flags are known."""

    text: str
    flag: str
    is_file: bool

    def located(self, storage_options: Mapping[str, Any] | None) -> Any:
        """Return its `Location`. If it cannot be written, say so now and not hours later."""
        from pcdist.storage.location import Location

        location = Location.to_write(self.text, storage_options)
        if location.remote:
            url = location.address.rpartition("/")[0] if self.is_file else location.address
            if url.endswith("/"):
                raise click.BadParameter(f"{location} names no file.", param_hint=self.flag)
            Location.to_write(url, storage_options).require_writable()
            return location
        path = Path(location.address)
        folder = (
            path.parent if self.is_file else next(p for p in (path, *path.parents) if p.exists())
        )
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            fault = f"{folder} is not a folder that can be written to."
            raise click.BadParameter(fault, param_hint=self.flag)
        if self.is_file and path.exists() and not path.is_file():
            raise click.BadParameter(f"{location} is not an ordinary file.", param_hint=self.flag)
        return location


def _target(_context: Any, flag: Any, text: str | None) -> _Target | None:
    return None if text is None else _Target(text, flag.opts[0], is_file=flag.metavar == "FILE")


def output_file(text: str) -> Flags:
    return {"output": value("FILE", str, text, flag="-o --output", callback=_target)}


def keep_inputs(output: Any, *inputs: str | None) -> None:
    """Refuse an output file that is one of the inputs."""
    for name in filter(None, inputs) if output is not None else ():
        if output.address == name or Path(output.address).resolve() == Path(name).resolve():
            raise click.UsageError(f"-o would overwrite {output}. Name another file.")


_WHERE = "Where the work runs"

TESTS = flags_of(SearchOptions, "Tests")
ALPHA, SEARCH = ({key: TESTS.pop(key)} for key in ("alpha", "search"))
ROWS = {
    "robust": {**TESTS.pop("robust"), "section": reading.ROWS},
    **flags_of(reading.ReadOptions, sections=[reading.ROWS]),
}
TIME_LIMIT = {
    "time_limit": value("SECONDS", float, "Then print what is known, and exit with status 3.")
}
SEED = {"seed": value("N", click.IntRange(min=0), "Decides how the rows are split.  [default: 0]")}
WINDOW = {
    "window": value("N", int, "Of a statistics store: the last N batches."),
    "approximate": switch(
        "Of a store with a family: answer even if its approximation is not close."
    ),
}
CHECKPOINT = {
    "checkpoint": value(
        "DIR", str, "Keep finished work in this folder or URL, and resume from it.", section=_WHERE
    )
}
DRY_RUN = {
    "dry_run": switch(
        "Only print the plan: passes, tasks, bytes, requests, memory and scratch.", section=_WHERE
    )
}
JSON = {"as_json": switch("Print one JSON object.", flag="--json")}
OUTPUT = {
    **JSON,
    "out": value(
        "DIR",
        str,
        "Also write JSON, CSV and an HTML report to this folder or URL.",
        callback=_target,
    ),
}
RUNNING = flags_of(RunOptions, _WHERE)
LIMITS = {key: RUNNING[key] for key in ("memory_limit", "scratch")}
NEW_STATISTICS = {
    "output": value(
        "STATS", str, "The statistics store to make.", flag="-o --output", required=True
    ),
    "overwrite": switch("Replace the store at -o. No other path is ever replaced."),
}
KEEP_BATCHES = {
    "keep_batches": switch("Keep each batch's moments, for --window and withdraw."),
    "batch_by": value("NAME", str, "Make each value of this column a batch, and keep the batches."),
}
BATCH_NAME = {"name": value("NAME", str, "What to call the batch.  [default: its file's name]")}
FINISHED = {
    "finished": switch(
        "No writer is at work: count a Zarr store's absent chunks and last fill values."
    )
}
