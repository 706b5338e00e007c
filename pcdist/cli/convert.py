"""`pcdist convert`."""

from typing import Any

import click

from pcdist.cli.output import warn
from pcdist.cli.reading import reading_options
from pcdist.cli.running import running_options
from pcdist.errors import counted, listing
from pcdist.report.escape import for_terminal


@click.command("convert")
@click.argument("data")
@click.option("-o", "--output", required=True, metavar="STORE", help="The Zarr store to write.")
@click.option("--overwrite", is_flag=True, help="Replace a Zarr store that is there.")
@reading_options
@running_options
def command(
    data: str, output: str, overwrite: bool, reading: dict[str, Any], running: dict[str, Any]
) -> None:
    """Write data as a Zarr store that is quick to read again.

    DATA is anything that `select` reads, except a statistics store. It needs no response.
    """
    from pcdist.sources.convert import convert

    done = convert(data, output, overwrite=overwrite, **reading, **running)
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
