"""`pcdist watch`."""

import json
from typing import Any

import click

import pcdist
from pcdist.cli.flags import (
    ALPHA,
    FINISHED,
    KEEP_BATCHES,
    OUTPUT,
    RUNNING,
    TESTS,
    WINDOW,
    flags,
    switch,
    value,
)
from pcdist.cli.help import Command
from pcdist.cli.output import note, warn
from pcdist.cli.reading import READING
from pcdist.cli.terms import STORED_TERMS

_OWN = {
    "stats": value("STATS", str, "The store to add to; made if it is absent.", required=True),
    "interval": value("SECONDS", float, "Time between looks at SOURCE.  [default: 5]"),
    "once": switch("Take what is there now, and exit."),
    "window": value("N", int, "Select from the last N batches."),
    "approximate": WINDOW["approximate"],
    "as_json": switch("Print one JSON object a line.", flag="--json"),
    "out": {
        **OUTPUT["out"],
        "help": "Keep the result, and a report of the evidence, current here.",
    },
}


@click.command("watch", cls=Command)
@click.argument("source")
@flags(_OWN, KEEP_BATCHES, FINISHED, STORED_TERMS, ALPHA, TESTS, READING, RUNNING)
def command(as_json: bool = False, **given: Any) -> None:
    """Follow growing data, and print the columns that enter and leave.

    SOURCE is a Zarr store or a table that grows, or a folder or glob of batches. Give --anytime
    for tests that hold however often it looks.
    """
    failed, said = False, set[str]()
    for step in pcdist.watch(**given):
        if as_json:
            click.echo(json.dumps(step.to_dict()))
        elif step.error is None:
            click.echo(str(step))
        if step.error is not None:
            failed = True
            note(f"Not added: {step.error}")
        else:
            warn(warning for warning in step.warnings if warning not in said)
            said.update(step.warnings)
    if failed:
        click.get_current_context().exit(2)
