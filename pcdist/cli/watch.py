"""`pcdist watch`."""

import json
from typing import Any

import click

import pcdist
from pcdist.cli.output import note, warn
from pcdist.cli.reading import reading_options
from pcdist.cli.running import alpha_option, max_order_option, rule_option, running_options
from pcdist.cli.stats import finished_option, keep_batches_option


@click.command("watch")
@click.argument("source")
@click.option(
    "--stats", required=True, metavar="STATS", help="The store to add to; made if it is absent."
)
@click.option(
    "--interval",
    type=float,
    default=5.0,
    show_default=True,
    metavar="SECONDS",
    help="Time between looks at SOURCE.",
)
@click.option("--once", is_flag=True, help="Take what is there now, and exit.")
@click.option("--window", type=int, metavar="N", help="Select from the last N batches.")
@keep_batches_option
@finished_option
@alpha_option
@rule_option
@max_order_option
@reading_options
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
@running_options
def command(
    source: str,
    stats: str,
    as_json: bool,
    reading: dict[str, Any],
    running: dict[str, Any],
    **settings: Any,
) -> None:
    """Follow growing data, and print the columns that enter and leave.

    SOURCE is a Zarr store or a table that grows, or a folder or glob of batches. The tests are
    not corrected for looking again and again.
    """
    failed, said = False, set[str]()
    for step in pcdist.watch(source, stats, **settings, **reading, **running):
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
