"""`pcdist info`."""

from typing import Any

import click

import pcdist
from pcdist.cli.output import json_option, print_json, warn
from pcdist.cli.stats import storage_option


@storage_option
@click.command("info")
@click.argument("stats")
@json_option
def command(stats: str, as_json: bool, storage_options: dict[str, Any] | None) -> None:
    """Check a statistics store, and list its batches."""
    from pcdist.sources.location import without_secrets
    from pcdist.store.results import describe

    facts = pcdist.info(stats, storage_options=storage_options)
    if as_json:
        print_json(facts)
    else:
        click.echo(describe(facts, without_secrets(stats)))
    warn(facts["warnings"])
