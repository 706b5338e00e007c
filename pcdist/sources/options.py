"""What to take from the data, and how to read it."""

import codecs
import os
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from numbers import Integral, Number
from typing import Any, Literal, Self, TypedDict

from pcdist.errors import PcdistError, listing
from pcdist.execution.options import RunKeywords
from pcdist.support.keywords import Names
from pcdist.support.options import option, tidied

DATE_ORDERS = ("dmy", "mdy", "ymd")
MISSING_RULES = ("drop", "mean", "indicate", "error")
FAMILIES = ("gaussian", "binomial", "multinomial", "poisson", "gamma", "tweedie", "cox")
# The flags that complete a response, with the families that each goes with. It implies the first.
FAMILIES_OF = {
    "exposure": ("poisson", "tweedie", "gamma"),
    "event": ("cox",),
    "trials": ("binomial",),
}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
# How a table is laid out. Each has a twin, such as `y_delimiter`, for the separate tables alone.
LAYOUT = ("encoding", "delimiter", "decimal", "header_line", "data_line", "footer", "sheet")
ROWS, TEXT = "Dependent or ill-behaved rows", "Text tables and workbooks"  # Sections of the help.
TERMS = "Labels, curves and kinds of response"
Codes = str | float | Iterable[str | float]


class ReadKeywords(TypedDict, total=False):
    """For type checkers: the fields of `ReadOptions` as users may give them, less the response."""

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
    counts: Any
    groups: Any
    blocks: int | None
    within: Any
    transform: Literal["rank"] | None
    auto: bool | None
    factors: bool | None
    categorical: Names | None
    curves: bool | None
    dates: bool | None
    date_order: str | None
    family: str | None
    exposure: str | None
    event: str | None
    entry: str | None
    trials: str | None
    pairs_with: Names | None
    reference: Mapping[str, Any] | None
    maf: float | None
    region: str | None


class DataKeywords(ReadKeywords, RunKeywords, total=False):
    """What to read, and where to run."""

    response: Names | None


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


def _names(value: Any) -> tuple[str, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(dict.fromkeys(str(name) for name in (value if several else [value])))


def _codes(value: Any) -> tuple[str, ...]:
    return tuple(split_names(_names(value), ()))


def _one_name(value: Any) -> str:
    if not isinstance(value, str | Number):
        raise PcdistError(
            "Here weights, trials, groups and IDs must be a column's name, not its values."
        )
    return str(value)


def _references(value: Any) -> dict[str, str]:
    """Read baselines from a dictionary, or from entries such as `site=north`."""
    pairs = (
        value.items() if isinstance(value, Mapping) else (e.split("=", 1) for e in _names(value))
    )
    try:
        return {str(k): f"{v:.15g}" if isinstance(v, float) else str(v) for k, v in pairs}
    except ValueError:
        raise PcdistError("Write --reference as NAME=LEVEL, such as site=north.") from None


def _columns(text: str, section: str | None = None) -> Any:
    """Declare an option whose entries may each list several names: see `split_names`."""
    return option(text, "NAME,...", default=(), section=section, tidy=_names, multiple=True)


def _column(text: str, section: str | None = None) -> Any:
    return option(text, "NAME", section=section, tidy=_one_name)


def _layout(text: str, takes: Any, kind: type = str, twin: bool = False) -> Any:
    """Declare how a text table is written. A `twin` is for the separate tables alone."""
    tidy = (lambda mark: _DELIMITER_NAMES.get(mark, mark)) if takes == "CHAR" else None
    return option(f"{text}  [default: detected]", takes, kind, section=TEXT, tidy=tidy, hidden=twin)


@dataclass(frozen=True)
class ReadOptions:
    """What to read. Each field but the last four is a keyword of `pcdist.select` and a flag.

    `dataclasses.asdict` gives a value that JSON can hold and `from_keywords` takes back.
    """

    response: tuple[str, ...] = _columns("The response, or several.  [default: y]")
    adjust: tuple[str, ...] = _columns("Covariates to hold fixed in every test.")
    ignore: tuple[str, ...] = _columns("Columns to leave out.")
    x: str | None = option(
        "The array, variables or layer of a store that hold the candidates.",
        "PATH",
        tidy=lambda value: ",".join(_names(value)),
    )
    missing: str = option(
        "Use complete rows, fill gaps with the column's mean, keep them and test them too, or "
        "stop.  [default: drop]",
        MISSING_RULES,
        default="drop",
    )
    na: tuple[str, ...] = option(
        "Further codes for a missing value, such as -999.",
        "CODE,...",
        default=(),
        tidy=_codes,
        multiple=True,
    )
    not_na: tuple[str, ...] = option(
        "Codes that are values, such as the label NA.",
        "CODE,...",
        default=(),
        tidy=_codes,
        multiple=True,
    )
    keep: tuple[str, ...] = _columns(
        "Columns that are candidates though they look like IDs or dates."
    )
    date_order: str | None = option(
        "The order of day, month and year in dates such as 01/02/2024.", DATE_ORDERS
    )
    weights: str | None = _column("The column of the rows' weights.")
    covariates: Any = option(
        "A separate table of covariates to hold fixed.",
        "FILE",
        tidy=lambda value: os.fspath(value) if isinstance(value, os.PathLike) else value,
    )
    sample_id: str | None = _column("The column, array or dimension that identifies samples.")
    by_position: bool | None = option("Match the rows of separate tables by position, not by ID.")
    transpose: bool | None = option(
        "The samples are the columns.  [default: detected from their IDs]",
        flag="--transpose/--no-transpose",
    )
    storage_options: Mapping[str, Any] | None = option(
        "An fsspec option for a URL, such as anon=true. Repeat it for more.",
        "KEY=VALUE",
        flag="--storage-option",
        multiple=True,
    )
    maf: float | None = option(
        "Of genotypes: leave out variants with a rarer minor allele.", "F", float
    )
    region: str | None = option("Of genotypes: take only the variants there.", "CHR:FROM-TO")

    auto: bool | None = option(
        "Test every column of a table: choose the flags that it needs, and refine.", section=TERMS
    )
    factors: bool | None = option("Test each column of labels as one candidate.", section=TERMS)
    categorical: tuple[str, ...] = _columns("Columns whose numbers are labels.", TERMS)
    curves: bool | None = option("Let a number enter as a smooth curve.", section=TERMS)
    dates: bool | None = option("Test each date or time of day as one candidate.", section=TERMS)
    pairs: bool | None = option(
        "Test pairs of columns of which each changes the other's effect.",
        section=TERMS,
        flag="--pairs/--no-pairs",
    )
    pairs_with: tuple[str, ...] = _columns(
        "Test only what changes the effect of this column.", TERMS
    )
    family: str | None = option(
        "The response is a measurement, an event, a class, a count, a cost or a time to an event.  "
        "[default: gaussian]",
        FAMILIES,
        section=TERMS,
    )
    exposure: str | None = _column("The time or size over which each row counted.", TERMS)
    event: str | None = option(
        "The column that is 1, or VALUE, where the time ended in the event.",
        "NAME[=VALUE]",
        section=TERMS,
        tidy=_one_name,
    )
    entry: str | None = _column("The time at which each row came under observation.", TERMS)
    trials: str | None = _column("The trials among which the response has its hits.", TERMS)
    reference: Mapping[str, str] | None = option(
        "The level that a column's others are set against. Implies --categorical NAME.",
        "NAME=LEVEL",
        section=TERMS,
        tidy=_references,
        multiple=True,
    )

    counts: str | None = _column("Each row stands for so many rows.", ROWS)
    groups: str | None = _column(
        "Rows with the same value here may be dependent. Implies --robust.", ROWS
    )
    blocks: int | None = option(
        "Treat runs of so many rows of a series as groups.", "ROWS", int, section=ROWS
    )
    within: str | None = _column("A fixed effect for each value of this column.", ROWS)
    transform: str | None = option(
        "Use normal scores of the columns and the response.", ("rank",), section=ROWS
    )

    encoding: str | None = _layout("The encoding of a text table.", "NAME")
    delimiter: str | None = _layout("Its field separator: a character, tab or space.", "CHAR")
    decimal: str | None = _layout("Its decimal mark.", (".", ","))
    header_line: int | None = _layout("The line of its column names; 0 for none.", "N", int)
    data_line: int | None = _layout("The line of its first row.", "N", int)
    footer: int | None = _layout("How many of its last rows are not samples.", "N", int)
    sheet: str | None = option(
        "The sheet of a workbook. For the tables of --y and --covariates alone, write these seven "
        "flags as --y-encoding to --y-sheet.",
        "NAME",
        section=TEXT,
    )
    y_encoding: str | None = _layout("", "NAME", twin=True)
    y_delimiter: str | None = _layout("", "CHAR", twin=True)
    y_decimal: str | None = _layout("", (".", ","), twin=True)
    y_header_line: int | None = _layout("", "N", int, twin=True)
    y_data_line: int | None = _layout("", "N", int, twin=True)
    y_footer: int | None = _layout("", "N", int, twin=True)
    y_sheet: str | None = _layout("", "NAME", twin=True)

    # `Dataset.codings` of an earlier batch, to read this one alike. None: decide from the data.
    codings: Mapping[str, tuple[str, ...]] | None = None
    date_forms: Mapping[str, str] | None = None  # `Dataset.dates` of an earlier batch, likewise.
    approximate: bool | None = None  # Of a statistics store: answer even if it is not close.
    every_spelling: bool = False  # Male and male stay apart, for a caller that merges them later.

    @classmethod
    def from_keywords(cls, **keywords: Any) -> Self:
        """Normalise and check what a user passed. None stands for a keyword's default."""
        given = tidied(cls, {key: value for key, value in keywords.items() if value is not None})
        if "codings" in given:
            given["codings"] = {name: tuple(labels) for name, labels in given["codings"].items()}
        given["categorical"] = _names([*given.get("categorical", ()), *given.get("reference", ())])
        options = cls(**given)
        options._check()
        options._check_layout("--")
        options.of_separate()._check_layout("--y-")
        return options

    def of_separate(self) -> Self:
        """Return the options for --y and --covariates, less the data's own lines and sheet."""
        own = {key: getattr(self, f"y_{key}") for key in LAYOUT}
        shared = [key for key in LAYOUT[:4] if own[key] is None]
        return replace(
            self, x=None, transpose=None, **{k: own[k] for k in LAYOUT if k not in shared}
        )

    def missing_numbers(self, usual: Iterable[float] = ()) -> tuple[float, ...]:
        """List the numbers of `na` and the `usual` ones, less those of `not_na`."""
        kept = _numbers(self.not_na)
        return tuple(
            code for code in dict.fromkeys((*usual, *_numbers(self.na))) if code not in kept
        )

    @property
    def of_cells(self) -> tuple[str | None, tuple[str, ...], tuple[str, ...]]:
        """What decides the value of a cell of text."""
        return self.decimal, self.na, self.not_na

    @property
    def tests_labels(self) -> bool:
        """Whether every column of labels is a candidate."""
        return bool(self.auto or self.factors)

    @property
    def forgives_words(self) -> bool:
        """Whether a few words among numbers or dates are read as gaps."""
        return bool(self.auto) or self.missing == "indicate"

    def reads_as_dates(self, name: str) -> bool:
        """Say whether a column that holds dates is read as seconds."""
        if self.codings is not None or self.date_forms is not None:
            return name in (self.date_forms or ())
        return bool(self.auto if self.dates is None else self.dates)

    @property
    def beside(self) -> tuple[str, ...]:
        """The entries that name columns to read beside the candidates and the responses."""
        return (
            *self.adjust,
            *filter(None, (self.weights, self.counts, self.trials, self.groups, self.within)),
            *self.companions,
        )

    @property
    def companions(self) -> list[str]:
        """The columns that complete the response: its entry time, and its exposure or its event."""
        named = self.entry, self.exposure, self.event and self.event.partition("=")[0]
        return [name for name in named if name]

    @property
    def grouping(self) -> dict[str, str]:
        """By role, the columns whose labels put the rows in groups."""
        return {role: name for role in ("groups", "within") if (name := getattr(self, role))}

    def _check(self) -> None:
        for each in fields(self):
            choices, value = each.metadata.get("takes"), getattr(self, each.name)
            if isinstance(choices, tuple) and value not in (None, *choices):
                flag = each.name.replace("_", "-")
                raise PcdistError(f"--{flag} is {value!r}. Choose {' or '.join(choices)}.")
        if self.blocks is not None and not (isinstance(self.blocks, Integral) and self.blocks > 0):
            raise PcdistError(f"--blocks is {self.blocks!r}. Give a number of rows, 1 or more.")
        if not all(name.strip(", ") for name in self.response):
            raise PcdistError("--response is empty. Give the name of a column.")
        if len(given := [f"--{flag}" for flag in FAMILIES_OF if getattr(self, flag)]) > 1:
            raise PcdistError(
                f"{' and '.join(given)} belong to different kinds of response: an exposure to "
                "counts, an event to times, and trials to hits. Give one of them."
            )
        if self.entry and not self.event:
            raise PcdistError("--entry is for times to an event. Name the event with --event.")
        for flag, families in FAMILIES_OF.items():
            if getattr(self, flag) and self.family not in (None, *families):
                raise PcdistError(f"--{flag} goes with --family {families[0]}, not {self.family}.")
        if self.storage_options is not None and not isinstance(self.storage_options, Mapping):
            raise PcdistError("storage_options must be a dictionary of fsspec's options.")
        if both := [code for code in self.na if code in self.not_na]:
            raise PcdistError(f"'{both[0]}' is in both --na and --not-na. Give it in one.")

    def _check_layout(self, dashes: str) -> None:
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
    "--counts": "it repeats each of them",
    "--trials": "it repeats each of them for every trial",
    "--within": "each level's mean depends on all of its rows",
    "--transform": "a value's rank depends on all the others",
}

OF_TERMS = [each.name for each in fields(ReadOptions) if each.metadata.get("section") == TERMS]


def term_flags(keywords: Mapping[str, Any]) -> list[str]:
    """List the keywords of a call that ask for factors, gaps, curves or a family."""
    asked = [key for key in OF_TERMS if keywords.get(key) not in (None, False, (), [], "gaussian")]
    return asked + ["missing"] * (keywords.get("missing") == "indicate")


def needs_rows(flag: str) -> PcdistError:
    return PcdistError(
        f"{flag} needs the rows: {_WHY_ROWS[flag]}. Moments and statistics stores do not hold "
        "them. Select from the data itself."
    )


def refuse_row_options(keywords: Mapping[str, Any], store: bool = False) -> None:
    """Refuse what needs the rows, where only moments are kept. A `store` can hold terms too."""
    for flag in _WHY_ROWS:
        if (given := keywords.get(flag[2:])) is not None and given is not False:
            raise needs_rows(flag)
    if not store:
        refuse_terms(keywords, "Moments hold one number for each column")


def refuse_terms(keywords: Mapping[str, Any], reason: str) -> None:
    """Refuse factors, gaps, curves and families where they would be misread or have no effect."""
    if asked := [f"--{key}" + " indicate" * (key == "missing") for key in term_flags(keywords)]:
        raise PcdistError(
            f"{reason}, so {listing(asked)} cannot be used here. Select from the data itself."
        )


def _numbers(codes: Iterable[str]) -> list[float]:
    found: list[float] = []
    for code in codes:
        with suppress(ValueError):
            found.append(int(code) if code.lstrip("-").isdecimal() else float(code))
    return [number for number in found if number == number]
