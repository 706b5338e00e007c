"""`pcdist example`."""

import tempfile
from pathlib import Path

import click

import pcdist
from pcdist.cli.help import Command
from pcdist.cli.output import note


@click.command("example", cls=Command)
@click.argument("file", type=click.Path(path_type=Path), required=False)
def command(file: Path | None) -> None:
    """Simulate a small store with a known answer, and select from it with and without --refine.

    With FILE, write a simulated CSV table with labels and gaps there instead, to try --auto on.
    """
    if file is not None:
        _write_table(file)
        return
    note("pcdist simulate example.zarr --design toeplitz --rho 0.9 --p 200 --true 6 --adjacent")
    with tempfile.TemporaryDirectory(prefix="pcdist-") as folder:
        store = Path(folder) / "example.zarr"
        true = pcdist.simulate(store, design="toeplitz", rho=0.9, p=200, true=6, adjacent=True)
        click.echo(f"The true columns are {', '.join(true)}. Neighbours have correlation 0.9.\n")
        for refine in (False, True):
            note(f"pcdist select example.zarr --alpha 0.001{' --refine' * refine}")
            result = pcdist.select(store, alpha=0.001, refine=refine)
            hits = len(set(result.selected) & set(true))
            verdict = f"{hits} of the {len(true)} true columns, and {len(result.selected) - hits}"
            click.echo(f"{result.text()}\nThat is {verdict} others.\n")
    click.echo(
        "Plain `select` is the paper's algorithm, and can lose true columns that are correlated. "
        "Use --refine\nfor an answer to act on. It gains little where rows are few and the effects "
        "many and small."
    )


def _write_table(file: Path) -> None:
    from pcdist.simulation.table import TRUE, rents
    from pcdist.storage.faults import explaining

    with explaining(f"Cannot write {file}", "Name a new file."), file.open("x", newline="") as text:
        rents().to_csv(text, index=False, float_format="%g")
    click.echo(f"Wrote {file}. The true columns for rent are: {', '.join(TRUE)}.")
