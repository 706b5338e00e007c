"""Declares an option once, as a dataclass field from which its command-line flag is made.

This module and those that declare options load no NumPy, so that `--help` answers at once.
"""

from collections.abc import Callable
from dataclasses import field, fields
from typing import Any


def option(
    text: str,
    takes: str | tuple[str, ...] | None = None,
    kind: type = str,
    *,
    default: Any = None,
    section: str | None = None,
    tidy: Callable[[Any], Any] | None = None,
    **settings: Any,
) -> Any:
    """Make the field of an option.

    `text` is its help. `takes` is the name of its value in the help, or its choices, or None for
    a switch. `section` is its heading in the help, if not that of its class. `tidy` normalises a
    value that a user gave. `settings` go to `click.option`, and their `flag` overrules the name.
    """
    about = {"text": text, "takes": takes, "kind": kind, "section": section, "tidy": tidy}
    return field(default=default, metadata={**about, "settings": settings})


def tidied(options: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Normalise the given values of a dataclass's options."""
    tidy = {each.name: each.metadata.get("tidy") for each in fields(options)}
    return {key: fix(value) if (fix := tidy.get(key)) else value for key, value in given.items()}
