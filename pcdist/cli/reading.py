"""The flags of every command that reads data."""

import functools
import json
from collections.abc import Callable
from typing import Any

import click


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


def _names(flag: str, text: str) -> dict[str, Any]:
    return {"flag": flag, "metavar": "NAME,...", "multiple": True, "help": text}


_FLAGS: dict[str, dict[str, Any]] = {
    "response": _names("--response", "The response, or several.  [default: y]"),
    "adjust": _names("--adjust", "Covariates to hold fixed in every test."),
    "ignore": _names("--ignore", "Columns to leave out."),
    "missing": {
        "flag": "--missing",
        "type": click.Choice(["drop", "mean", "error"]),
        "help": "Use complete rows, impute column means, or stop.  [default: drop]",
    },
    "x": {
        "flag": "--x",
        "metavar": "PATH",
        "help": "The array, variables or layer of a store that hold the candidates.",
    },
    "y": {
        "flag": "--y",
        "metavar": "PATH",
        "help": "The array of the store, or a separate table, that holds the response.",
    },
    "sample_id": {
        "flag": "--sample-id",
        "metavar": "NAME",
        "help": "The column, array or dimension that identifies samples.",
    },
    "storage_options": {
        "flag": "--storage-option",
        "metavar": "KEY=VALUE",
        "multiple": True,
        "callback": _storage_options,
        "help": "An fsspec option for a URL, such as anon=true. Repeat it for more.",
    },
    "encoding": {
        "flag": "--encoding",
        "metavar": "NAME",
        "help": "The encoding of a text table.  [default: detected]",
    },
    "delimiter": {
        "flag": "--delimiter",
        "metavar": "CHAR",
        "help": "Its field separator: a character, tab or space.  [default: detected]",
    },
    "decimal": {
        "flag": "--decimal",
        "type": click.Choice([".", ","]),
        "help": "Its decimal mark.  [default: detected]",
    },
    "header_line": {
        "flag": "--header-line",
        "metavar": "N",
        "type": click.IntRange(min=0),
        "help": "The line of its column names; 0 for none.  [default: detected]",
    },
}


def reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the reading flags. The command gets those that were given as `reading`, by keyword."""

    @functools.wraps(command)
    def gather(*args: Any, **parameters: Any) -> Any:
        values = {keyword: parameters.pop(keyword) for keyword in _FLAGS}
        reading = {keyword: value for keyword, value in values.items() if value not in (None, ())}
        return command(*args, reading=reading, **parameters)

    decorated: Callable[..., Any] = gather
    for keyword, settings in reversed(_FLAGS.items()):
        rest = {key: value for key, value in settings.items() if key != "flag"}
        decorated = click.option(settings["flag"], keyword, **rest)(decorated)
    return decorated
