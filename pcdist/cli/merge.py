"""`pcdist merge`."""

from typing import Any

import click

import pcdist
from pcdist.cli.output import json_option
from pcdist.cli.running import running_options
from pcdist.cli.stats import output_option, overwrite_option, show, storage_option


@storage_option
@click.command("merge")
@click.argument("stats", nargs=-1, required=True)
@output_option
@overwrite_option
@json_option
@running_options
def command(
    stats: tuple[str, ...], output: str, as_json: bool, running: dict[str, Any], **settings: Any
) -> None:
    """Join statistics stores of different rows.

    They may come from several sites, or from `pcdist stats --part`. Stores that overlap are
    refused.
    """
    show(pcdist.merge(stats, output, **settings, **running), as_json)
