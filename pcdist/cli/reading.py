"""The flags of every command that reads data."""

import json
from typing import Any

import click

from pcdist.cli.flags import flags_of, value
from pcdist.sources.options import TEXT, ReadOptions


def _storage_options(_context: Any, _flag: Any, pairs: tuple[str, ...]) -> dict[str, Any] | None:
    options: dict[str, Any] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not key or not equals:
            raise click.BadParameter("write it as KEY=VALUE, such as anon=true")
        # A bare number stays text, as an account name or a key can be all digits.
        if value.lower() in ("true", "false"):
            options[key] = value.lower() == "true"
        elif value.startswith("{"):
            try:
                options[key] = json.loads(value)
            except ValueError as error:
                raise click.BadParameter(f"the value of {key} is not JSON: {error}") from None
        else:
            options[key] = value
    return options or None


READING = {
    "y": value(
        "PATH", str, "The array of the store, or a separate table, that holds the response."
    ),
    **flags_of(ReadOptions, "Reading the data", [TEXT]),
}
READING["storage_options"]["callback"] = _storage_options
STORAGE = {"storage_options": READING["storage_options"]}
