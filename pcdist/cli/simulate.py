"""`pcdist simulate`."""

from typing import Any

import click

import pcdist
from pcdist.cli.help import Command
from pcdist.errors import listing


@click.command("simulate", cls=Command)
@click.argument("path")
@click.option("--case", type=click.Choice(list("ABCDEFGHI")), help="Start from a benchmark case.")
@click.option(
    "--design",
    type=click.Choice(["independent", "toeplitz", "equicorrelated", "genotypes"]),
    help="How the columns are related.  [default: independent]",
)
@click.option("--n", "-n", type=int, help="The number of rows.  [default: 10000]")
@click.option("--p", "-p", type=int, help="The number of columns.  [default: 100]")
@click.option("--true", type=int, help="The number of columns that y depends on.  [default: 5]")
@click.option(
    "--rho",
    type=float,
    help="The correlation of neighbouring columns (toeplitz), or of all (equicorrelated).  "
    "[default: 0.5]",
)
@click.option(
    "--r2",
    type=float,
    help="The share of y's variance that X explains.  [default: noise of variance 1]",
)
@click.option(
    "--adjacent",
    is_flag=True,
    default=None,
    help="Put the true columns first, instead of spacing them evenly.",
)
@click.option(
    "--positive", is_flag=True, default=None, help="Make every true coefficient positive."
)
@click.option("--seed", type=int, help="The seed of the random numbers.  [default: 0]")
def command(path: str, **design: Any) -> None:
    """Write a simulated Zarr store with a known answer.

    The true columns are recorded in the store's attribute `truth`.
    """
    true = pcdist.simulate(path, **{k: v for k, v in design.items() if v is not None})
    click.echo(f"Wrote {path}. The true columns are: {listing(true, 20) or 'none'}.")
