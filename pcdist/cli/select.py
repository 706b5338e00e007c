"""`pcdist select`."""

from pathlib import Path
from typing import Any

import click

import pcdist
from pcdist.cli.flags import (
    ALPHA,
    CHECKPOINT,
    OUTPUT,
    ROWS,
    RUNNING,
    TESTS,
    TIME_LIMIT,
    WINDOW,
    choice,
    flags,
    value,
)
from pcdist.cli.output import print_json, warn
from pcdist.cli.reading import READING
from pcdist.errors import Interrupted

_OWN = {
    "search": choice(
        "auto enumerate",
        "Prove where possible, or visit every set. The answer is the same.  [default: auto]",
    ),
    "ld": value(
        "PANEL", str, "DATA is summary statistics, and this their genotypes or correlations."
    ),
    "n": value("N", int, "The sample size of summary statistics.  [default: their column N]"),
}


@click.command("select")
@click.argument("data")
@flags(ALPHA, TESTS, ROWS, TIME_LIMIT, _OWN, READING, WINDOW, OUTPUT, RUNNING, CHECKPOINT)
def command(data: str, as_json: bool = False, out: Path | None = None, **given: Any) -> None:
    """Select the columns that stay associated with the response.

    DATA is a Zarr store, a table, a set of PLINK files or a statistics store.
    """
    try:
        result = pcdist.select(data, **given)
    except Interrupted as interrupt:
        _show(interrupt.result, as_json, None)
        raise
    _show(result, as_json, out)


def _show(result: Any, as_json: bool, out: Path | None) -> None:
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
    if several and out is not None:
        from pcdist.report.files import write_csv
        from pcdist.report.records import responses_table

        write_csv(out / "responses.csv", responses_table(results))
    if any(one.stopped == "time_limit" for one in results.values()):
        click.get_current_context().exit(3)
