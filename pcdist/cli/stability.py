"""`pcdist stability`."""

from typing import Any

import click

import pcdist
from pcdist.cli.flags import ALPHA, OUTPUT, ROWS, RUNNING, SEED, TESTS, TIME_LIMIT, flags, value
from pcdist.cli.help import Command
from pcdist.cli.output import show
from pcdist.cli.reading import READING
from pcdist.cli.terms import TERMS

_OWN = {
    "expected_false": value(
        "NUMBER", float, "The bound on the expected number of false selections.  [default: 1]"
    ),
    "pairs": value(
        "N", click.IntRange(min=1), "How often to split the rows into two halves.  [default: 50]"
    ),
}
# Here --pairs is the number of splits. Pairs of columns come with --auto, or with --pairs-with.
_TERMS = {key: own for key, own in TERMS.items() if key != "pairs"}


@click.command("stability", cls=Command)
@click.argument("data")
@flags(_OWN, SEED, _TERMS, ALPHA, TESTS, ROWS, TIME_LIMIT, READING, OUTPUT, RUNNING)
def command(data: str, as_json: bool = False, out: Any = None, **given: Any) -> None:
    """Keep the columns that most half-samples select.

    The bound on false selections assumes that rows are independent, that unrelated columns are
    all equally likely to be selected, and that the selection is no worse than chance.
    """
    show(pcdist.stability(data, **given), as_json, out)
