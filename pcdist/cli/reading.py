"""The flags of every command that reads data."""

import json
from typing import Any

import click

from pcdist.cli.flags import choice, switch, value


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


def _names(text: str) -> dict[str, Any]:
    return value("NAME,...", str, text, multiple=True)


STORAGE = {
    "storage_options": value(
        "KEY=VALUE",
        str,
        "An fsspec option for a URL, such as anon=true. Repeat it for more.",
        flag="--storage-option",
        multiple=True,
        callback=_storage_options,
    )
}
_LAYOUT = {
    "encoding": value("NAME", str, "The encoding of a text table.  [default: detected]"),
    "delimiter": value(
        "CHAR", str, "Its field separator: a character, tab or space.  [default: detected]"
    ),
    "decimal": choice(". ,", "Its decimal mark.  [default: detected]"),
    "header_line": value(
        "N", click.IntRange(min=0), "The line of its column names; 0 for none.  [default: detected]"
    ),
    "data_line": value("N", int, "The line of its first row.  [default: detected]"),
    "footer": value("N", int, "Its last rows that are no samples.  [default: detected]"),
    "sheet": value(
        "NAME",
        str,
        "The sheet of a workbook. For the tables of --y and --covariates alone, write these seven "
        "as --y-encoding to --y-sheet.",
    ),
}
READING = {
    "response": _names("The response, or several.  [default: y]"),
    "adjust": _names("Covariates to hold fixed in every test."),
    "ignore": _names("Columns to leave out."),
    "missing": choice(
        "drop mean error", "Use complete rows, impute column means, or stop.  [default: drop]"
    ),
    "na": value("CODE,...", str, "Further codes for a missing value, such as -999.", multiple=True),
    "not_na": value("CODE,...", str, "Codes that are values, such as the label NA.", multiple=True),
    "keep": _names("Columns that are candidates although they look like IDs or dates."),
    "weights": value("NAME", str, "The column of the rows' weights."),
    "x": value("PATH", str, "The array, variables or layer of a store that hold the candidates."),
    "y": value(
        "PATH", str, "The array of the store, or a separate table, that holds the response."
    ),
    "covariates": value("FILE", str, "A separate table of covariates to hold fixed."),
    "sample_id": value("NAME", str, "The column, array or dimension that identifies samples."),
    "by_position": switch("Match the rows of separate tables by position, and not by ID."),
    "transpose": switch(
        "The samples are the columns.  [default: detected from their IDs]",
        flag="--transpose/--no-transpose",
    ),
    **STORAGE,
    **_LAYOUT,
    **{f"y_{key}": {**settings, "hidden": True} for key, settings in _LAYOUT.items()},
    "maf": value("F", float, "Of genotypes: leave out variants with a rarer minor allele."),
    "region": value("CHR:FROM-TO", str, "Of genotypes: take only the variants there."),
}
