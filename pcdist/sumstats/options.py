"""The options that only summary statistics take."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

from pcdist.errors import PcdistError
from pcdist.support.options import option


class SummaryKeywords(TypedDict, total=False):
    """For type checkers: the fields of `SummaryOptions`."""

    ld: Any
    n: int | None
    column: Mapping[str, str | None] | Iterable[str] | None
    trust_panel: bool | None


def _headings(given: Any) -> tuple[tuple[str, str], ...]:
    """Turn a dict, or entries such as `allele=A2`, into pairs of a role and its heading."""
    if isinstance(given, Mapping):
        return tuple((str(role), "" if to is None else str(to)) for role, to in given.items())
    pairs: dict[str, str] = {}
    for entry in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        role, equals, heading = (part.strip() for part in str(entry).partition("="))
        if not equals:
            raise PcdistError(f"--column is '{entry}'. Write ROLE=HEADING, such as allele=A2.")
        if pairs.setdefault(role, heading) != heading:
            raise PcdistError(f"--column names two headings for the role '{role}'. Give one.")
    return tuple(pairs.items())


@dataclass(frozen=True)
class SummaryOptions:
    ld: Any = option(
        "Read DATA as summary statistics, with this panel of genotypes or correlations.", "PANEL"
    )
    n: int | None = option("The study's sample size.  [default: the table's column N]", "N", int)
    column: tuple[tuple[str, str], ...] = option(
        "Name a column of the table, such as allele=A2 for the effect allele. Repeat it for more.",
        "ROLE=HEADING",
        default=(),
        tidy=_headings,
        multiple=True,
    )
    trust_panel: bool = option(
        "Go on though the panel seems to be of another ancestry or genome build.", default=False
    )
