"""`pcdist update`."""

from typing import Any

import click

import pcdist
from pcdist.cli.flags import BATCH_NAME, CHECKPOINT, FINISHED, JSON, RUNNING, flags, switch
from pcdist.cli.help import Command
from pcdist.cli.output import show
from pcdist.cli.reading import READING
from pcdist.cli.terms import STORED_TERMS

_OWN = {"new": switch("These are other samples, even at a path that was counted.")}


@click.command("update", cls=Command)
@click.argument("stats")
@click.argument("data")
@flags(BATCH_NAME, _OWN, FINISHED, STORED_TERMS, READING, JSON, RUNNING, CHECKPOINT)
def command(as_json: bool = False, **given: Any) -> None:
    """Add the rows that a statistics store has not counted.

    DATA is a new batch, a source that has grown, or a folder or glob of batches. It is read as
    the store's first batch was.
    """
    show(pcdist.update(**given), as_json)
