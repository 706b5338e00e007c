"""Checks the keywords of a public function against its annotations."""

import difflib
import functools
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar, get_args

P = ParamSpec("P")
R = TypeVar("R")
Names = str | int | Iterable[str | int]  # One column or several.


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Refuse an unknown keyword before any work, and suggest the nearest.

    Known are the function's own keywords, and those of the `TypedDict` that its `options` unpack.
    """
    (shared,) = get_args(function.__annotations__["options"])
    known = {*function.__annotations__, *shared.__annotations__} - {"options", "return"}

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
