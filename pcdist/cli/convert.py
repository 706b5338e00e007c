"""`pcdist convert`."""

from typing import Any

import click

import pcdist
from pcdist.cli.flags import RUNNING, flags, switch, value
from pcdist.cli.help import Command
from pcdist.cli.output import warn
from pcdist.cli.reading import READING
from pcdist.errors import counted, listing
from pcdist.support.escape import for_terminal

_OWN = {
    "output": value("STORE", str, "The Zarr store to write.", flag="-o --output", required=True),
    "overwrite": switch("Replace a Zarr store that is there."),
}


@click.command("convert", cls=Command)
@click.argument("data")
@flags(_OWN, READING, RUNNING)
def command(data: str, output: str, **given: Any) -> None:
    """Write data as a Zarr store that is quick to read again.

    DATA is anything that `select` reads, except a statistics store. It needs no response.
    """
    done = pcdist.convert(data, output, **given)
    warn(done.warnings)
    rows, columns = done.shape
    lines = [f"Wrote {counted(rows, 'row')} and {counted(columns, 'column')} to {output}."]
    if done.responses:
        lines.append(f"Response: {listing(done.responses)}.")
    else:
        lines.append("It has no response: name one with --response or --y when you select.")
    if done.covariates:
        lines.append(f"To hold {listing(done.covariates)} fixed, select with --adjust covariates.")
    click.echo("\n".join(map(for_terminal, lines)))
