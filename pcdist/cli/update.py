"""`pcdist update`."""

from typing import Any

import click

import pcdist
from pcdist.cli.output import json_option
from pcdist.cli.reading import reading_options
from pcdist.cli.running import running_options
from pcdist.cli.stats import finished_option, name_option, show


@click.command("update")
@click.argument("stats")
@click.argument("data")
@name_option
@click.option(
    "--new", is_flag=True, help="These are other samples, even at a path that was counted."
)
@finished_option
@reading_options
@json_option
@running_options
def command(
    stats: str,
    data: str,
    as_json: bool,
    reading: dict[str, Any],
    running: dict[str, Any],
    **settings: Any,
) -> None:
    """Add the rows that a statistics store has not counted.

    DATA is a new batch, a source that has grown, or a folder or glob of batches. It is read as
    the store's first batch was.
    """
    show(pcdist.update(stats, data, **settings, **reading, **running), as_json)
