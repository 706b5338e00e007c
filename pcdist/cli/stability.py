"""`pcdist stability`."""

from pathlib import Path
from typing import Any

import click

import pcdist
from pcdist.cli.output import json_option, out_option
from pcdist.cli.path import seed_option, show
from pcdist.cli.reading import reading_options
from pcdist.cli.running import alpha_option, max_order_option, rule_option, running_options


@click.command("stability")
@click.argument("data")
@click.option(
    "--expected-false",
    type=float,
    default=1.0,
    show_default=True,
    metavar="NUMBER",
    help="The bound on the expected number of false selections.",
)
@click.option(
    "--pairs",
    type=click.IntRange(min=1),
    default=50,
    show_default=True,
    metavar="N",
    help="How often to split the rows into two halves.",
)
@seed_option
@alpha_option
@rule_option
@max_order_option
@reading_options
@json_option
@out_option
@running_options
def command(
    data: str,
    as_json: bool,
    out: Path | None,
    reading: dict[str, Any],
    running: dict[str, Any],
    **settings: Any,
) -> None:
    """Keep the columns that most half-samples select.

    The bound on false selections assumes that rows are independent, that unrelated columns are
    all equally likely to be selected, and that the selection is no worse than chance.
    """
    show(pcdist.stability(data, **settings, **reading, **running), as_json, out)
