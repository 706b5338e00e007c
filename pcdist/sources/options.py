"""What to take from the data, and how to read it."""

import codecs
import os
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal, Self, TypedDict

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.executor import RunKeywords
from pcdist.support.keywords import Names

MISSING_RULES = ("drop", "mean", "error")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
# How a table is laid out. Each has a twin, such as `y_delimiter`, for the separate tables alone.
LAYOUT = ("encoding", "delimiter", "decimal", "header_line", "data_line", "footer", "sheet")
Codes = str | float | Iterable[str | float]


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
    data_line: int | None
    footer: int | None
    sheet: str | None
    transpose: bool | None
    y_encoding: str | None
    y_delimiter: str | None
    y_decimal: str | None
    y_header_line: int | None
    y_data_line: int | None
    y_footer: int | None
    y_sheet: str | None
    na: Codes | None
    not_na: Codes | None
    keep: Names | None
    by_position: bool | None
    covariates: Any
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
    data_line: int | None = None  # The line of the first row.
    footer: int | None = None  # How many rows at the end are no samples.
    sheet: str | None = None
    transpose: bool | None = None  # Whether the samples are the columns.
    y_encoding: str | None = None
    y_delimiter: str | None = None
    y_decimal: str | None = None
    y_header_line: int | None = None
    y_data_line: int | None = None
    y_footer: int | None = None
    y_sheet: str | None = None
    # Further codes for a missing value; and codes that are values, whatever a convention says.
    na: tuple[str, ...] = ()
    not_na: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()  # Columns of numbers that are candidates, whatever they look like.
    by_position: bool | None = None  # Whether a separate table is matched without its IDs.
    covariates: Any = None  # A table, all of whose columns are covariates.
    # Of genotypes: the least minor allele frequency, and CHR or CHR:FROM-TO.
    maf: float | None = None
    region: str | None = None
    # `Dataset.codings` of an earlier batch, to read this one alike. None: decide from the data.
    codings: Mapping[str, tuple[str, ...]] | None = None

    @classmethod
    def from_keywords(cls, **keywords: Any) -> Self:
        """Normalise and check what a user passed. None stands for a keyword's default."""
        given = {key: value for key, value in keywords.items() if value is not None}
        for key in given.keys() & {"response", "adjust", "ignore", "keep"}:
            given[key] = _names(given[key])
        for key in given.keys() & {"na", "not_na"}:
            given[key] = tuple(split_names(_names(given[key]), ()))
        if isinstance(given.get("covariates"), os.PathLike):
            given["covariates"] = os.fspath(given["covariates"])
        if "x" in given:
            given["x"] = ",".join(_names(given["x"]))
        for key in given.keys() & {"sample_id", "weights", "groups", "within"}:
            if not np.isscalar(given[key]):
                raise PcdistError(f"Here {key} must be the name of a column, and not its values.")
            given[key] = str(given[key])
        for key in given.keys() & {"delimiter", "y_delimiter"}:
            given[key] = _DELIMITER_NAMES.get(given[key], given[key])
        if "codings" in given:
            given["codings"] = {name: tuple(labels) for name, labels in given["codings"].items()}
        options = cls(**given)
        options._check()
        options._check_layout("--")
        options.of_separate()._check_layout("--y-")
        return options

    def of_separate(self) -> Self:
        """For the tables of --y and --covariates. Rows and sheets of the data are not theirs."""
        own = {key: getattr(self, f"y_{key}") for key in LAYOUT}
        shared = [key for key in LAYOUT[:4] if own[key] is None]
        return replace(
            self, x=None, transpose=None, **{k: own[k] for k in LAYOUT if k not in shared}
        )

    def missing_numbers(self, usual: Iterable[float] = ()) -> tuple[float, ...]:
        """The numbers of `na` and those that are `usual` somewhere, less those of `not_na`."""
        kept = _numbers(self.not_na)
        return tuple(
            code for code in dict.fromkeys((*usual, *_numbers(self.na))) if code not in kept
        )

    @property
    def of_cells(self) -> tuple[object, ...]:
        """What decides the value of a cell of text."""
        return self.decimal, self.na, self.not_na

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
        if self.storage_options is not None and not isinstance(self.storage_options, Mapping):
            raise PcdistError("storage_options must be a dictionary of fsspec's options.")
        if both := [code for code in self.na if code in self.not_na]:
            raise PcdistError(f"'{both[0]}' is in both --na and --not-na. Give it in one.")

    def _check_layout(self, dashes: str) -> None:
        if self.decimal not in (None, ".", ","):
            raise PcdistError(f"{dashes}decimal is '{self.decimal}'. Choose . or ,")
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n'):
            raise PcdistError(
                f"{dashes}delimiter is {mark!r}. Give one ASCII character, tab or space."
            )
        header = self.header_line if isinstance(self.header_line, int) else 0
        for flag, value, least, fix in (
            ("header-line", self.header_line, 0, "a line number, or 0 for no header"),
            ("data-line", self.data_line, header + 1, "a line below the header"),
            ("footer", self.footer, 0, "a number of rows, 0 or more"),
        ):
            if value is not None and (not isinstance(value, int) or value < least):
                raise PcdistError(f"{dashes}{flag} is {value!r}. Give {fix}.")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)  # Refuses codecs that are not for text.
            except LookupError:
                raise PcdistError(
                    f"{dashes}encoding '{self.encoding}' is not known. Try utf-8, cp1251 or gbk."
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


def _numbers(codes: Iterable[str]) -> list[float]:
    found: list[float] = []
    for code in codes:
        with suppress(ValueError):
            found.append(int(code) if code.lstrip("-").isdecimal() else float(code))
    return [number for number in found if number == number]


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
