"""`pcdist path`."""

from pathlib import Path
from typing import Any

import click

import pcdist
from pcdist.cli.output import json_option, out_option, print_json, warn
from pcdist.cli.reading import reading_options
from pcdist.cli.running import max_order_option, rule_option, running_options

seed_option = click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    metavar="N",
    help="Decides how the rows are split.",
)
window_option = click.option(
    "--window", type=int, metavar="N", help="Of a statistics store: the last N batches."
)


def _numbers(_context: Any, _flag: Any, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter("list numbers with commas, such as 0.001,0.01,0.05") from None


@click.command("path")
@click.argument("data")
@click.option(
    "--alphas",
    callback=_numbers,
    metavar="A,...",
    help="The values to compare.  [default: ten, from 0.1 down; lower for very wide data]",
)
@click.option(
    "--criterion",
    type=click.Choice(["cv", "ebic"]),
    default="cv",
    show_default=True,
    help="Cross-validated error, or the extended BIC, which needs no rows.",
)
@click.option(
    "--folds",
    type=click.IntRange(min=2),
    default=10,
    show_default=True,
    metavar="K",
    help="Folds of the cross-validation.",
)
@seed_option
@rule_option
@max_order_option
@reading_options
@window_option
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
    """Select over a grid of alpha, and choose one.

    Each selection equals that of `pcdist select`. Cross-validation selects anew in each fold.
    """
    given = {name: value for name, value in settings.items() if value is not None}
    show(pcdist.path(data, **given, **reading, **running), as_json, out)


def show(result: Any, as_json: bool, out: Path | None) -> None:
    """Print the result of `path`, `stability` or `fit`, and write its files."""
    print_json(result.to_dict()) if as_json else click.echo(str(result))
    warn(result.warnings)
    if out is not None:
        result.save(out)
