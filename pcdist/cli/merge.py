"""`pcdist merge`."""

from typing import Any

import click

import pcdist
from pcdist.cli.flags import JSON, NEW_STATISTICS, RUNNING, flags
from pcdist.cli.help import Command
from pcdist.cli.output import show
from pcdist.cli.reading import STORAGE


@click.command("merge", cls=Command)
@click.argument("stats", nargs=-1, required=True)
@flags(NEW_STATISTICS, STORAGE, JSON, RUNNING)
def command(as_json: bool = False, **given: Any) -> None:
    """Join statistics stores of different rows.

    They may come from several sites, or from `pcdist stats --part`. Stores that overlap are
    refused.
    """
    show(pcdist.merge(**given), as_json)
