"""Keeps users' text as text wherever it is shown."""

import json
import re
from typing import Any

_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")  # CSV quotes tabs and line ends.


def for_terminal(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def for_spreadsheet(text: str) -> str:
    """Spell out control characters, and mark as text a cell that would run as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r", "\n"))
    text = _CONTROL.sub(lambda control: for_terminal(control[0]), text)
    return f"'{text}" if risky else text


def json_text(content: Any) -> str:
    """Return JSON, indented unless it is long. Indenting takes ten times the time and memory."""
    compact = json.dumps(content, allow_nan=False)
    return compact if len(compact) > 2**22 else json.dumps(content, indent=2)
