"""`pcdist example`."""

import tempfile
from pathlib import Path

import click

import pcdist
from pcdist.cli.output import note


@click.command("example")
def command() -> None:
    """Select from a small simulated store with a known answer, without and with refining."""
    note("pcdist simulate example.zarr --design toeplitz --rho 0.9 --p 200 --true 6 --adjacent")
    with tempfile.TemporaryDirectory(prefix="pcdist-") as folder:
        store = Path(folder) / "example.zarr"
        true = pcdist.simulate(store, design="toeplitz", rho=0.9, p=200, true=6, adjacent=True)
        click.echo(f"The true columns are {', '.join(true)}. Neighbours have correlation 0.9.\n")
        for refine in (False, True):
            note(f"pcdist select example.zarr --alpha 0.001{' --refine' * refine}")
            result = pcdist.select(store, alpha=0.001, refine=refine)
            found = len(set(result.selected) & set(true))
            verdict = f"{found} of the {len(true)} true columns, and {len(result.selected) - found}"
            click.echo(f"{result}\nThat is {verdict} others.\n")
    click.echo(
        "Plain `select` is the paper's algorithm, and can lose true columns that are correlated. "
        "Use --refine\nfor an answer to act on. It gains little where rows are few and the effects "
        "many and small."
    )
