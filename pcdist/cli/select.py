"""`pcdist select`."""

from typing import Any

import click

import pcdist
from pcdist.cli.flags import (
    ALPHA,
    CHECKPOINT,
    DRY_RUN,
    OUTPUT,
    ROWS,
    RUNNING,
    SEARCH,
    TESTS,
    TIME_LIMIT,
    WINDOW,
    flags,
    flags_of,
)
from pcdist.cli.help import Command
from pcdist.cli.output import print_json, show_plan, warn
from pcdist.cli.reading import READING
from pcdist.cli.terms import TERMS
from pcdist.errors import Interrupted
from pcdist.sumstats.options import SummaryOptions

_SUMMARIES = flags_of(SummaryOptions, "Summary statistics")


@click.command("select", cls=Command)
@click.argument("data")
@flags(
    TERMS,
    ALPHA,
    TESTS,
    SEARCH,
    ROWS,
    TIME_LIMIT,
    READING,
    _SUMMARIES,
    WINDOW,
    OUTPUT,
    RUNNING,
    CHECKPOINT,
    DRY_RUN,
)
def command(data: str, as_json: bool = False, out: Any = None, **given: Any) -> None:
    """Select the columns that stay associated with the response.

    DATA is a Zarr store, a table, a set of PLINK files or a statistics store.
    """
    if given.pop("dry_run", False):
        show_plan(data, given, as_json)
        return
    try:
        result = pcdist.select(data, **given)
    except Interrupted as interrupt:
        _show(interrupt.result, as_json, None)
        raise
    _show(result, as_json, out)


def _show(result: Any, as_json: bool, out: Any) -> None:
    """Print one selection, or a dict of them, and set the exit status."""
    several = isinstance(result, dict)
    results = result if several else {result.response: result}
    if not as_json:
        click.echo("\n\n".join(one.text() for one in results.values()))
    elif several:
        print_json({"responses": {name: one.to_dict() for name, one in results.items()}})
    else:
        print_json(result.to_dict())
    for number, (name, one) in enumerate(results.items(), 1):
        warn(f"{name}: {warning}" if several else warning for warning in one.warnings)
        if out is not None:
            safe = "".join(c if c.isalnum() else "_" for c in name)[:60]
            one.save(out / f"{number}-{safe}" if several else out)
    if several and out is not None:
        from pcdist.report.columns import responses_table
        from pcdist.report.files import write_csv

        write_csv(out / "responses.csv", responses_table(results))
    if any(one.stopped == "time_limit" for one in results.values()):
        click.get_current_context().exit(3)
