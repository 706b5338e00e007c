"""`pcdist withdraw`."""

from typing import Any

import click

import pcdist
from pcdist.cli.output import json_option
from pcdist.cli.running import running_options
from pcdist.cli.stats import show, storage_option


@storage_option
@click.command("withdraw")
@click.argument("stats")
@click.argument("batch")
@json_option
@running_options
def command(
    stats: str, batch: str, as_json: bool, running: dict[str, Any], **settings: Any
) -> None:
    """Take a batch out of a statistics store.

    BATCH is a name or a number that `pcdist info` lists. The store must have been made with
    --keep-batches.
    """
    show(pcdist.withdraw(stats, batch, **settings, **running), as_json)
