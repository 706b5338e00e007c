"""What to take from the data, and how to read it."""

import codecs
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, Self, TypedDict

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.executor import RunKeywords
from pcdist.support.keywords import Names

MISSING_RULES = ("drop", "mean", "error")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


class ReadKeywords(TypedDict, total=False):
    """The fields of `ReadOptions` as the public functions take them, but for the response."""

    x: Names | None
    adjust: Names | None
    ignore: Names | None
    missing: str | None
    sample_id: str | None
    storage_options: Mapping[str, Any] | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header_line: int | None
    weights: Any
    groups: Any
    blocks: int | None
    within: Any
    transform: Literal["rank"] | None
    maf: float | None
    region: str | None


class DataKeywords(ReadKeywords, RunKeywords, total=False):
    """What to read, and where to run."""

    response: Names | None


@dataclass(frozen=True)
class ReadOptions:
    """Each field but `codings` is a keyword of `pcdist.select` and a flag of the commands.

    `dataclasses.asdict` gives a value that JSON can hold and `from_keywords` takes back.
    """

    # An entry of `response`, `adjust` or `ignore` may list several names: see `split_names`.
    response: tuple[str, ...] = ()  # Empty: the column or array `y`.
    x: str | None = None  # The array, variables or layer that hold the candidate columns.
    adjust: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    missing: str = "drop"  # Applied by the moments stage: drop, mean or error.
    sample_id: str | None = None  # The column, array or dimension that identifies samples.
    storage_options: Mapping[str, Any] | None = None
    # How the rows relate: the names of columns, the rows of a block, and "rank".
    weights: str | None = None
    groups: str | None = None
    within: str | None = None
    blocks: int | None = None
    transform: str | None = None
    # How a text table is written. None: find out from the file.
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None  # Counting from 1; 0 for no header.
    # Of genotypes: the least minor allele frequency, and CHR or CHR:FROM-TO.
    maf: float | None = None
    region: str | None = None
    # `Dataset.codings` of an earlier batch, to read this one alike. None: decide from the data.
    codings: Mapping[str, tuple[str, ...]] | None = None

    @classmethod
    def from_keywords(cls, **keywords: Any) -> Self:
        """Normalise and check what a user passed. None stands for a keyword's default."""
        given = {key: value for key, value in keywords.items() if value is not None}
        for key in given.keys() & {"response", "adjust", "ignore"}:
            given[key] = _names(given[key])
        if "x" in given:
            given["x"] = ",".join(_names(given["x"]))
        for key in given.keys() & {"sample_id", "weights", "groups", "within"}:
            if not np.isscalar(given[key]):
                raise PcdistError(f"Here {key} must be the name of a column, and not its values.")
            given[key] = str(given[key])
        if "delimiter" in given:
            given["delimiter"] = _DELIMITER_NAMES.get(given["delimiter"], given["delimiter"])
        if "codings" in given:
            given["codings"] = {name: tuple(labels) for name, labels in given["codings"].items()}
        options = cls(**given)
        options._check()
        return options

    @property
    def beside(self) -> tuple[str, ...]:
        """The entries that name columns to read beside the candidates and the responses."""
        return *self.adjust, *filter(None, (self.weights, self.groups, self.within))

    @property
    def grouping(self) -> dict[str, str]:
        """By role, the columns whose labels put the rows in groups."""
        return {role: name for role in ("groups", "within") if (name := getattr(self, role))}

    def _check(self) -> None:
        if self.transform not in (None, "rank"):
            raise PcdistError(f"--transform is {self.transform!r}. The only one is rank.")
        if self.blocks is not None and not (isinstance(self.blocks, Integral) and self.blocks > 0):
            raise PcdistError(f"--blocks is {self.blocks!r}. Give a number of rows, 1 or more.")
        if not all(name.strip(", ") for name in self.response):
            raise PcdistError("--response is empty. Give the name of a column.")
        if self.missing not in MISSING_RULES:
            raise PcdistError(f"--missing is '{self.missing}'. Choose drop, mean or error.")
        if self.decimal not in (None, ".", ","):
            raise PcdistError(f"--decimal is '{self.decimal}'. Choose . or ,")
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n'):
            raise PcdistError(f"--delimiter is {mark!r}. Give one ASCII character, tab or space.")
        line = self.header_line
        if line is not None and (not isinstance(line, int) or line < 0):
            raise PcdistError(f"--header-line is {line!r}. Give a line number, or 0 for no header.")
        if self.storage_options is not None and not isinstance(self.storage_options, Mapping):
            raise PcdistError("storage_options must be a dictionary of fsspec's options.")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)  # Refuses codecs that are not for text.
            except LookupError:
                raise PcdistError(
                    f"--encoding '{self.encoding}' is not known. Examples: utf-8, cp1251, gbk."
                ) from None


_WHY_ROWS = {
    "--robust": "the sandwich statistic sums products of residuals, row by row",
    "--groups": "the sandwich statistic sums products of residuals in each group",
    "--blocks": "the sandwich statistic sums products of residuals in each block",
    "--within": "each level's mean depends on all of its rows",
    "--transform": "a value's rank depends on all the others",
}


def needs_rows(flag: str) -> PcdistError:
    return PcdistError(
        f"{flag} needs the rows: {_WHY_ROWS[flag]}. Moments and statistics stores do not hold "
        "them. Select from the data itself."
    )


def refuse_row_options(keywords: Mapping[str, Any]) -> None:
    """Where moments are made to be kept, or are all that there is."""
    for flag in _WHY_ROWS:
        if (given := keywords.get(flag[2:])) is not None and given is not False:
            raise needs_rows(flag)


def _names(value: Any) -> tuple[str, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(dict.fromkeys(str(name) for name in (value if several else [value])))


def split_names(entries: Iterable[str], known: Container[str]) -> list[str]:
    """Split entries such as `a,b` at their commas, except within a name that is `known`."""
    names = []
    for entry in entries:
        parts = entry.split(",")
        while parts:
            # No name holds dozens of commas, and a long list must not take quadratic time.
            lengths = range(min(len(parts), 32), 1, -1)
            length = next((k for k in lengths if ",".join(parts[:k]).strip() in known), 1)
            name, parts = ",".join(parts[:length]), parts[length:]
            names.append(name if name in known else name.strip())
    return [name for name in dict.fromkeys(names) if name]
