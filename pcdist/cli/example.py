"""`pcdist example`."""

import tempfile
from pathlib import Path

import click

import pcdist
from pcdist.cli.output import note, warn


@click.command("example")
def command() -> None:
    """Select from a small simulated store with a known answer."""
    note("pcdist simulate example.zarr --design toeplitz --n 20000 --p 200 --true 6")
    with tempfile.TemporaryDirectory(prefix="pcdist-") as folder:
        store = Path(folder) / "example.zarr"
        true = pcdist.simulate(store, design="toeplitz", n=20_000, p=200, true=6)
        note("pcdist select example.zarr --alpha 0.001")
        result = pcdist.select(store, alpha=0.001)
    verdict = "exactly those" if result.selected == true else "different"
    click.echo(f"{result}\n\nThe true columns are {', '.join(true)}; the selected are {verdict}.")
    warn(result.warnings)
