"""`pcdist info`."""

from typing import Any

import click

import pcdist
from pcdist.cli.flags import JSON, flags
from pcdist.cli.help import Command
from pcdist.cli.output import show_facts
from pcdist.cli.reading import STORAGE


@click.command("info", cls=Command)
@click.argument("stats")
@flags(STORAGE, JSON)
def command(stats: str, as_json: bool = False, **given: Any) -> None:
    """Check a statistics store, and list its batches."""
    from pcdist.results.changes import describe
    from pcdist.storage.faults import without_secrets

    facts = pcdist.info(stats, **given)
    show_facts(facts, describe(facts, without_secrets(stats)), as_json)
