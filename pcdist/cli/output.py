"""Results go to standard output, and everything else to standard error."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from pcdist.report.escape import for_terminal


def _writable(ctx: click.Context, parameter: click.Parameter, folder: Path | None) -> Path | None:
    """Find out now, and not after hours of work."""
    if folder is not None:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise click.BadParameter(f"{nearest} is not a folder that can be written to.")
    return folder


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
out_option = click.option(
    "--out",
    type=click.Path(path_type=Path),
    callback=_writable,
    metavar="DIR",
    help="Also write JSON, CSV and an HTML report to this folder.",
)


def note(message: str) -> None:
    click.echo(for_terminal(message), err=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        note(f"Warning: {warning}")


def print_json(content: Any) -> None:
    click.echo(json.dumps(content, indent=2, allow_nan=False))
