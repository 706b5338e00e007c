"""`pcdist stats`, and the flags and output that the commands of the store share."""

from typing import Any

import click

import pcdist
from pcdist.cli.output import json_option, print_json, warn
from pcdist.cli.reading import reading_options
from pcdist.cli.running import running_options

output_option = click.option(
    "-o", "--output", required=True, metavar="STATS", help="The statistics store to make."
)
overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Replace the store at -o. No other path is ever replaced."
)
keep_batches_option = click.option(
    "--keep-batches", is_flag=True, help="Keep each batch's moments, for --window and withdraw."
)
name_option = click.option(
    "--name", metavar="NAME", help="What to call the batch.  [default: its file's name]"
)
finished_option = click.option(
    "--finished",
    is_flag=True,
    help="No writer is at work: count a Zarr store's absent chunks and last fill values.",
)


def storage_option(command: Any) -> Any:
    """Of the reading flags, `--storage-option` alone. The command gets `storage_options`."""
    template = click.command()(reading_options(lambda reading: None))
    option = next(each for each in template.params if each.name == "storage_options")
    command.params.append(option)
    return command


def show(change: Any, as_json: bool) -> None:
    if as_json:
        print_json(change.to_dict())
    else:
        click.echo(str(change))
    warn(change.warnings)


@click.command("stats")
@click.argument("data")
@output_option
@overwrite_option
@keep_batches_option
@click.option(
    "--track",
    type=click.IntRange(min=0),
    metavar="N",
    help="Of wide data, keep cross-products for at least N columns.  [default: 64 MiB of them]",
)
@click.option("--part", metavar="i/N", help="Read only share i of N, for `pcdist merge` to join.")
@name_option
@finished_option
@reading_options
@json_option
@running_options
def command(
    data: str,
    output: str,
    as_json: bool,
    reading: dict[str, Any],
    running: dict[str, Any],
    **settings: Any,
) -> None:
    """Read data once, and keep its moments in a statistics store.

    DATA is a Zarr store, a table, or a folder or glob of them. `pcdist select STATS` then answers
    from the store, and `pcdist update` adds rows to it.
    """
    show(pcdist.stats(data, output, **settings, **reading, **running), as_json)
