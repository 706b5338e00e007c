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
from pcdist.cli.output import print_json, show, show_facts, warn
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
        from pcdist.api.dry_run import describe, dry_run

        facts = dry_run(data, **given)
        show_facts(facts, describe(facts), as_json)
        return
    try:
        result = pcdist.select(data, **given)
    except Interrupted as interrupt:
        _show(interrupt.result, as_json, None)
        raise
    _show(result, as_json, out)


def _show(results: Any, as_json: bool, out: Any) -> None:
    """Print one selection, or a dict of them, and set the exit status."""
    from pcdist.report.columns import responses_table
    from pcdist.report.files import folder_of_response, write_csv

    if not isinstance(results, dict):
        show(results, as_json, out)
        return
    if as_json:
        print_json({"responses": {name: one.to_dict() for name, one in results.items()}})
    else:
        click.echo("\n\n".join(one.text() for one in results.values()))
    for number, (name, one) in enumerate(results.items(), 1):
        warn(f"{name}: {warning}" for warning in one.warnings)
        if out is not None:
            one.save(folder_of_response(out, number, name))
    if out is not None:
        write_csv(out / "responses.csv", responses_table(results))
    if any(one.stopped == "time_limit" for one in results.values()):
        click.get_current_context().exit(3)
