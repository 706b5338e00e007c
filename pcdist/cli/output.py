"""Results go to standard output, and everything else to standard error."""

import json
from collections.abc import Iterable
from typing import Any

import click

from pcdist.support.escape import for_terminal, json_text

_PRINTED = "pcdist.printed"


def note(message: str) -> None:
    click.echo(for_terminal(message), err=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        note(f"Warning: {warning}")


def print_json(content: Any) -> None:
    click.echo(json_text(content))
    click.get_current_context().meta[_PRINTED] = True


def print_error(message: str, status: int, as_json: bool) -> None:
    """Print an error as the JSON object of a command, unless that has printed its result."""
    if as_json and _PRINTED not in click.get_current_context().meta:
        click.echo(json.dumps({"error": message, "status": status}))


def show_facts(facts: dict[str, Any], text: str, as_json: bool) -> None:
    print_json(facts) if as_json else click.echo(text)
    warn(facts["warnings"])


def show(result: Any, as_json: bool, out: Any = None) -> None:
    """Print a result and its warnings, write its files, and set the exit status."""
    print_json(result.to_dict()) if as_json else click.echo(
        getattr(result, "text", result.__str__)()
    )
    warn(result.warnings)
    if out is not None:
        result.save(out)
    if getattr(result, "stopped", None) == "time_limit":
        click.get_current_context().exit(3)
