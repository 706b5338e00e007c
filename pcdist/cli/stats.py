"""`pcdist stats`."""

from typing import Any

import click

import pcdist
from pcdist.cli.flags import (
    BATCH_NAME,
    CHECKPOINT,
    FINISHED,
    JSON,
    KEEP_BATCHES,
    NEW_STATISTICS,
    RUNNING,
    flags,
    value,
)
from pcdist.cli.help import Command
from pcdist.cli.output import show
from pcdist.cli.reading import READING
from pcdist.cli.terms import STORED_TERMS

_OWN = {
    "holdout": value("SHARE", float, "Set this share of the rows aside, to confirm selections."),
    "track": value(
        "N",
        click.IntRange(min=0),
        "Of wide data, keep cross-products for at least N columns.  [default: 64 MiB of them]",
    ),
    "part": value("i/N", str, "Read only share i of N, for `pcdist merge` to join."),
    "knots": value("STATS", str, "Take the knots of curves from this store, to merge with it."),
}


@click.command("stats", cls=Command)
@click.argument("data")
@flags(
    NEW_STATISTICS,
    KEEP_BATCHES,
    _OWN,
    BATCH_NAME,
    FINISHED,
    STORED_TERMS,
    READING,
    JSON,
    RUNNING,
    CHECKPOINT,
)
def command(as_json: bool = False, **given: Any) -> None:
    """Read data once, and keep its moments in a statistics store.

    DATA is a Zarr store, a table, or a folder or glob of them. `pcdist select STATS` then answers
    from the store, and `pcdist update` adds rows to it.
    """
    show(pcdist.stats(**given), as_json)
