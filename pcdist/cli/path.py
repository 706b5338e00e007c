"""`pcdist path`."""

from typing import Any

import click

import pcdist
from pcdist.cli.flags import (
    OUTPUT,
    ROWS,
    RUNNING,
    SEED,
    TESTS,
    TIME_LIMIT,
    WINDOW,
    choice,
    flags,
    value,
)
from pcdist.cli.help import Command
from pcdist.cli.output import show
from pcdist.cli.reading import READING
from pcdist.cli.terms import TERMS


def _numbers(_context: Any, _flag: Any, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter("list numbers with commas, such as 0.001,0.01,0.05") from None


_OWN = {
    "alphas": value(
        "A,...",
        str,
        "The values to compare.  [default: ten, from 0.1 down; lower for very wide data]",
        callback=_numbers,
    ),
    "criterion": choice(
        "cv ebic", "Cross-validated error, or the extended BIC, which needs no rows.  [default: cv]"
    ),
    "folds": value("K", click.IntRange(min=2), "Folds of the cross-validation.  [default: 10]"),
}


@click.command("path", cls=Command)
@click.argument("data")
@flags(_OWN, SEED, TERMS, TESTS, ROWS, TIME_LIMIT, READING, WINDOW, OUTPUT, RUNNING)
def command(data: str, as_json: bool = False, out: Any = None, **given: Any) -> None:
    """Select over a grid of alpha, and choose one.

    Each selection equals that of `pcdist select`. Cross-validation selects anew in each fold.
    With --auto, factors, gaps, curves or a family, the grid is one of --refine-alpha, as that level
    decides the answer.
    """
    show(pcdist.path(data, **given), as_json, out)
