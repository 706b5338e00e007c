"""The errors that a user can cause. The command prints them and exits with status 2."""

import difflib
from collections.abc import Collection, Sequence


class PcdistError(ValueError):
    """Bad input, bad usage or a fault of the surroundings. The message names cause and fix."""


def listing(names: Sequence[object], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    shown = ", ".join(str(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def differences(lacking: Sequence[str], extra: Sequence[str]) -> str:
    """Say how one set of names differs from another, as in `lacks a and adds b`."""
    faults = (("lacks", lacking), ("adds", extra))
    return " and ".join(f"{verb} {listing(names)}" for verb, names in faults if names)


def require_among(name: str, value: object, known: Collection[str]) -> None:
    if value not in known:
        raise PcdistError(f"{name} must be one of {', '.join(known)}; not {value!r}.")


def percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.01 or not share else f"{100 * share:.2g}%"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, as in `1 row` or `2,000 rows`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def not_found(what: str, name: str, known: Sequence[str], place: str) -> PcdistError:
    """Make the error for a name that is not among `known`, with a suggestion and a list."""
    folded = {other.casefold(): other for other in known[:50_000]}
    close = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.75)
    hint = f" Did you mean '{folded[close[0]]}'?" if close else ""
    return PcdistError(f"{place} has no {what} '{name}'.{hint} It has: {listing(known, 20)}.")


class NoRows(PcdistError):
    """The data has no rows. Among the files of a lake, that is no fault."""


class TimeLimitError(PcdistError):
    """The time limit passed before there was anything to report. The command exits with 3."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a search. `result` is what `select` had established by then."""

    def __init__(self, result: object) -> None:
        super().__init__()
        self.result = result
