"""`pcdist fit`."""

from typing import Any

import click

import pcdist
from pcdist.cli.flags import (
    ALPHA,
    OUTPUT,
    ROWS,
    RUNNING,
    SEED,
    TESTS,
    TIME_LIMIT,
    WINDOW,
    choice,
    flags,
    keep_inputs,
    output_file,
    value,
)
from pcdist.cli.help import Command
from pcdist.cli.output import show
from pcdist.cli.reading import READING
from pcdist.cli.terms import TERMS


def _penalty(_context: Any, _flag: Any, text: str | None) -> float | str | None:
    try:
        return text if text in (None, "cv", "ebic") else float(str(text))
    except ValueError:
        raise click.BadParameter("give cv, ebic or a number") from None


_OWN = {
    **output_file("Save the model as JSON, for `pcdist predict`."),
    "method": choice(
        "ols lasso adaptive logistic",
        "Least squares, the Lasso, the Lasso weighted by the test statistics, or logistic "
        "regression for a response of two values.  [default: ols]",
    ),
    "penalty": value(
        "cv|ebic|NUMBER",
        str,
        "The Lasso's penalty, or how to choose it.  [default: cv]",
        callback=_penalty,
    ),
    "folds": value(
        "K",
        click.IntRange(min=2),
        "Cross-validate selection and fit together.  [default: 10 for --penalty cv, else not]",
    ),
}


@click.command("fit", cls=Command)
@click.argument("data")
@flags(_OWN, SEED, TERMS, ALPHA, TESTS, ROWS, TIME_LIMIT, READING, WINDOW, OUTPUT, RUNNING)
def command(
    data: str,
    output: Any = None,
    as_json: bool = False,
    out: Any = None,
    **given: Any,
) -> None:
    """Select columns, and fit a model on them.

    For a table with labels, gaps or curves, or a response that is no measurement, give --auto.
    Covariates stay in the model, with no penalty.
    """
    keep_inputs(output, data, given.get("y"))
    model = pcdist.fit(data, **given)
    if output is not None:
        model.dump(output)
    show(model, as_json, out)
