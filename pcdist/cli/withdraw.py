"""`pcdist withdraw`."""

from typing import Any

import click

import pcdist
from pcdist.cli.flags import JSON, RUNNING, flags
from pcdist.cli.help import Command
from pcdist.cli.output import show
from pcdist.cli.reading import STORAGE


@click.command("withdraw", cls=Command)
@click.argument("stats")
@click.argument("batch")
@flags(STORAGE, JSON, RUNNING)
def command(as_json: bool = False, **given: Any) -> None:
    """Take a batch out of a statistics store.

    BATCH is a name or a number that `pcdist info` lists. The store must have been made with
    --keep-batches.
    """
    show(pcdist.withdraw(**given), as_json)
