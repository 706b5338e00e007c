"""`pcdist simulate`."""

from typing import Any

import click

import pcdist
from pcdist.errors import listing


@click.command("simulate")
@click.argument("path")
@click.option("--case", type=click.Choice(list("ABCDEFGHI")), help="Start from a benchmark case.")
@click.option(
    "--design",
    type=click.Choice(["independent", "toeplitz", "equicorrelated", "genotypes"]),
    help="How the columns are related.  [default: independent]",
)
@click.option("--n", "-n", type=int, help="Rows.  [default: 10000]")
@click.option("--p", "-p", type=int, help="Columns.  [default: 100]")
@click.option("--true", type=int, help="Columns that y depends on.  [default: 5]")
@click.option("--rho", type=float, help="Correlation between columns.  [default: 0.5]")
@click.option("--r2", type=float, help="Share of y's variance explained.  [default: unit noise]")
@click.option("--adjacent", is_flag=True, default=None, help="True columns first, not spaced.")
@click.option("--positive", is_flag=True, default=None, help="No negative coefficients.")
@click.option("--seed", type=int, help="Of the random numbers.  [default: 0]")
def command(path: str, **design: Any) -> None:
    """Write a simulated Zarr store with a known answer.

    The true columns are recorded in the store's attribute `truth`.
    """
    true = pcdist.simulate(path, **{k: v for k, v in design.items() if v is not None})
    click.echo(f"Wrote {path}. The true columns are: {listing(true, 20) or 'none'}.")
