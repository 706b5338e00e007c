"""`Notice`: a warning that knows what it is about, and how grave it is."""

from collections.abc import Iterable
from typing import Self


class Notice(str):
    """The text of a warning. To users it is a plain string.

    Code picks warnings by their `kind`, and never by their wording. A `grave` one means that the
    answer may be wrong or partial, and is shown whenever the result is. A plain string among the
    warnings is a note on how the data was read, of no kind and not grave.
    """

    kind: str
    grave: bool

    def __new__(cls, text: str, kind: str = "", grave: bool = False) -> Self:
        notice = super().__new__(cls, text)
        notice.kind, notice.grave = kind, grave
        return notice


def grave(text: str, kind: str) -> Notice:
    """Make the warning that an answer may be wrong or partial."""
    return Notice(text, kind, True)


def kind_of(warning: str) -> str:
    return getattr(warning, "kind", "")


def gravest(warnings: Iterable[str]) -> list[str]:
    """Pick the warnings that a user must see."""
    return [warning for warning in warnings if getattr(warning, "grave", False)]
