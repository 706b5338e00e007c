"""`pcdist info`."""

from typing import Any

import click

import pcdist
from pcdist.cli.flags import JSON, flags
from pcdist.cli.help import Command
from pcdist.cli.output import print_json, warn
from pcdist.cli.reading import STORAGE


@click.command("info", cls=Command)
@click.argument("stats")
@flags(STORAGE, JSON)
def command(stats: str, as_json: bool = False, **given: Any) -> None:
    """Check a statistics store, and list its batches."""
    from pcdist.results.changes import describe
    from pcdist.storage.faults import without_secrets

    facts = pcdist.info(stats, **given)
    if as_json:
        print_json(facts)
    else:
        click.echo(describe(facts, without_secrets(stats)))
    warn(facts["warnings"])
