"""Checks the keywords of a public function against its annotations."""

import difflib
import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar, get_args

P = ParamSpec("P")
R = TypeVar("R")
Names = str | int | Iterable[str | int]  # One column or several.


def keywords_of(function: Callable[..., Any]) -> set[str]:
    """List a function's own keywords, and those of the `TypedDict` that it unpacks."""
    annotations = dict(function.__annotations__)
    (shared,) = get_args(annotations.pop("options"))
    return {*annotations, *shared.__annotations__} - {"return"}


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Refuse an unknown keyword before any work, and suggest the nearest."""
    known = keywords_of(function)

    @functools.wraps(function)
    def checked(*args: P.args, **given: P.kwargs) -> R:
        for key in given.keys() - known:
            close = difflib.get_close_matches(key, known, n=1)
            hint = f" Did you mean '{close[0]}'?" if close else ""
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument '{key}'.{hint}"
            )
        return function(*args, **given)

    return checked
