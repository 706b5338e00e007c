"""`pcdist select`."""

from pathlib import Path
from typing import Any

import click

import pcdist
from pcdist.cli.output import json_option, out_option, print_json, warn
from pcdist.cli.reading import reading_options
from pcdist.cli.running import alpha_option, max_order_option, rule_option, running_options
from pcdist.errors import Interrupted


@click.command("select")
@click.argument("data")
@alpha_option
@rule_option
@max_order_option
@click.option(
    "--time-limit",
    type=float,
    metavar="SECONDS",
    help="Then print a superset of the answer, and exit with status 3.",
)
@click.option(
    "--search",
    type=click.Choice(["auto", "enumerate"]),
    default="auto",
    show_default=True,
    help="Prove where possible, or visit every set. The answer is the same.",
)
@reading_options
@click.option("--window", type=int, metavar="N", help="Of a statistics store: the last N batches.")
@json_option
@out_option
@running_options
@click.option("--checkpoint", metavar="DIR", help="Keep finished work here, and resume from it.")
def command(
    data: str,
    as_json: bool,
    out: Path | None,
    reading: dict[str, Any],
    running: dict[str, Any],
    **search: Any,
) -> None:
    """Select the columns that stay associated with the response.

    DATA is a Zarr store, a table or a statistics store.
    """
    given = {name: value for name, value in search.items() if value is not None}
    try:
        result = pcdist.select(data, **given, **reading, **running)
    except Interrupted as interrupt:
        show(interrupt.result, as_json, None)
        raise
    show(result, as_json, out)


def show(result: Any, as_json: bool, out: Path | None) -> None:
    """Print one selection, or a dict of them, and set the exit status."""
    several = isinstance(result, dict)
    results = result if several else {result.response: result}
    if not as_json:
        click.echo("\n\n".join(map(str, results.values())))
    elif several:
        print_json({"responses": {name: one.to_dict() for name, one in results.items()}})
    else:
        print_json(result.to_dict())
    for number, (name, one) in enumerate(results.items(), 1):
        warn(f"{name}: {warning}" if several else warning for warning in one.warnings)
        if out is not None:
            safe = "".join(c if c.isalnum() else "_" for c in name)[:60]
            one.save(out / f"{number}-{safe}" if several else out)
    if any(one.stopped == "time_limit" for one in results.values()):
        click.get_current_context().exit(3)
