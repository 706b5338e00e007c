"""`pcdist fit`."""

import os
from pathlib import Path
from typing import Any

import click

import pcdist
from pcdist.cli.output import json_option, out_option
from pcdist.cli.path import seed_option, show, window_option
from pcdist.cli.reading import reading_options
from pcdist.cli.running import alpha_option, max_order_option, rule_option, running_options


def _writable(_context: Any, _flag: Any, file: Path | None) -> Path | None:
    """Find out now, and not after hours of work."""
    if file is not None and not (file.parent.is_dir() and os.access(file.parent, os.W_OK)):
        raise click.BadParameter(f"{file.parent} is not a folder that can be written to.")
    if file is not None and file.exists() and not file.is_file():
        raise click.BadParameter(f"{file} is not an ordinary file.")
    return file


def output_option(text: str) -> Any:
    kind = click.Path(path_type=Path)
    return click.option("-o", "--output", type=kind, callback=_writable, metavar="FILE", help=text)


def keep_inputs(output: Path | None, *inputs: str | None) -> None:
    for name in filter(None, inputs):
        if output is not None and output.resolve() == Path(name).resolve():
            raise click.UsageError(f"-o would overwrite {name}. Name another file.")


def _penalty(_context: Any, _flag: Any, text: str | None) -> float | str | None:
    try:
        return text if text in (None, "cv", "ebic") else float(str(text))
    except ValueError:
        raise click.BadParameter("give cv, ebic or a number") from None


@click.command("fit")
@click.argument("data")
@output_option("Save the model as JSON, for `pcdist predict`.")
@click.option(
    "--method",
    type=click.Choice(["ols", "lasso", "adaptive"]),
    default="ols",
    show_default=True,
    help="Least squares, the Lasso, or the Lasso weighted by the test statistics.",
)
@click.option(
    "--penalty",
    callback=_penalty,
    metavar="cv|ebic|NUMBER",
    help="The Lasso's penalty, or how to choose it.  [default: cv]",
)
@click.option(
    "--folds",
    type=click.IntRange(min=2),
    metavar="K",
    help="Cross-validate selection and fit together.  [default: 10 for --penalty cv, else not]",
)
@seed_option
@alpha_option
@rule_option
@max_order_option
@reading_options
@window_option
@json_option
@out_option
@running_options
def command(
    data: str,
    output: Path | None,
    as_json: bool,
    out: Path | None,
    reading: dict[str, Any],
    running: dict[str, Any],
    **settings: Any,
) -> None:
    """Select columns, and fit a linear model on them.

    Covariates stay in the model, with no penalty.
    """
    keep_inputs(output, data, reading.get("y"))
    given = {name: value for name, value in settings.items() if value is not None}
    model = pcdist.fit(data, **given, **reading, **running)
    show(model, as_json, out)
    if output is not None:
        model.dump(output)
