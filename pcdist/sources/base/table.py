"""What a format gives: named columns, before any of them has a role."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import TYPE_CHECKING, Any

import numpy as np

from pcdist.errors import PcdistError, counted, differences, listing
from pcdist.execution.executor import Executor
from pcdist.sources.base.dataset import no_ids, row_number
from pcdist.sources.base.source import Source
from pcdist.sources.base.variants import Variants
from pcdist.sources.options import ReadOptions
from pcdist.support.arrays import Index
from pcdist.support.notices import grave

if TYPE_CHECKING:
    from pcdist.sources.base.cells import Cells

ROW_NAMES = "(row names)"  # The name of a first column, or an index, that has none.
PEDIGREE = ("FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE")  # PLINK's fields of a sample.
MARKERS = ("zarr.json", ".zgroup", ".zarray")  # The files that make a folder a Zarr store.


class Kind(Enum):
    """Why a column is not plain numbers. The value words it for a message."""

    LABELS = "labels"
    TEXT = "text"
    DATES = "dates"
    IDS = "IDs"
    RUNNING = "a running number"
    PEDIGREE = "PLINK's sample fields"
    EMPTY = "no values"
    OTHER = "neither numbers nor text"
    FAULTY = "numbers and words"
    PADDING = "neither a name nor values"


@dataclass(frozen=True)
class Remark:
    """What a column holds. Its cells are positions in `labels`, where it has any."""

    kind: Kind
    labels: tuple[str, ...] = ()
    fault: str = ""  # The error, if the column is used as numbers.
    numbers: bool = False  # IDs or dates that are numbers can still be named as covariates.
    partly_labels: bool = False  # Whether the words among its numbers recur, as labels do.
    strays: str = ""  # If the words among its numbers are few, the warning that they are gaps.
    date: str = ""  # The text of its `DateForm`, if its cells are the seconds of dates.
    detail: str = ""  # What follows the words of its kind in the reason for setting it aside.


@dataclass(frozen=True)
class Request:
    """What a format is told when it is opened."""

    options: ReadOptions
    executor: Executor
    y: str | None = None  # The array of the store that holds the response.
    wants_ids: bool = False  # Whether `Table.identifiers` will be called.
    paired: bool = False  # Whether its rows may be matched by position with others, or predictions.
    separate: bool = False  # Whether it is the table of responses or covariates.
    # What a separate response shows of the samples: their number, and their dimension's name.
    samples: int | None = None
    dimension: str | None = None
    # Picks by name the columns that are wanted as they are written. They get no values, and
    # `Table.identifiers` gives their text, with "" for a missing cell.
    verbatim: Callable[[str], bool] | None = None

    def verbatim_among(self, names: list[str]) -> list[int]:
        """List the positions of the columns that are wanted as they are written."""
        return [j for j, name in enumerate(names) if self.verbatim(name)] if self.verbatim else []


@dataclass
class Table:
    """A matrix with unique column names, and whatever else its format knows of the samples."""

    source: Source
    names: list[str]
    label: str
    remarks: dict[int, Remark] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    locate: Callable[[int], str] = row_number
    # By name, each column that may identify the samples, as text. A missing ID is "".
    identifiers: Callable[[], Mapping[str, "list[str] | Cells"]] = no_ids
    # By name, the `FIRST_ROWS` of columns that look like IDs and are text.
    first_text: dict[str, list[str]] = field(default_factory=dict)
    # Further arrays with the same rows, opened on demand. They are never candidates.
    beside: Mapping[str, Callable[[], "Table"]] = field(default_factory=dict)
    absent_rows: list[tuple[int, int]] = field(default_factory=list)
    # Names that stood for several columns, of which the later ones were renamed.
    repeated: frozenset[str] = frozenset()
    dimension: str | None = None  # The name of the dimension of the samples, if it has one.
    late: tuple[str, ...] = ()  # The columns that some of its files lack.
    named: bool = True  # False where the names were made up.
    has_lines: bool = False  # Whether it was text or a sheet, whose lines can be left out.
    noun: str = "column"  # What messages call the things that a name can refer to.
    variants: Variants | None = None  # Of genotypes, which apply `maf` and `region` as they open.
    no_response: str = ""  # The error where no response is named, if the format has a better one.
    # The columns that may be running numbers, if the format can tell without reading them.
    may_run: Callable[[], Iterable[int]] | None = None

    @property
    def has_ids(self) -> bool:
        """Whether the format can hold IDs at all. An array cannot."""
        return self.identifiers is not no_ids

    def note_late(self, names: Iterable[str]) -> "Table":
        """Record the columns that have gaps in the rows of some files, which lack them."""
        self.late = tuple(names)
        text = (
            f"Some files of {self.label} lack {listing(self.late)}, so their rows have gaps there."
        )
        self.warnings += [grave(text, "late columns")] * bool(self.late)
        return self

    def __post_init__(self) -> None:
        if not self.named or len(set(self.names)) == len(self.names):
            return
        repeats = [name for name, count in Counter(self.names).items() if count > 1]
        self.names, self.repeated = _made_unique(self.names), frozenset(repeats)
        self.warnings.append(
            f"{self.label} repeats {counted(len(repeats), 'column name')}: {listing(repeats)}. "
            "Later columns of a name have .1, .2 and so on added to it."
        )


def _made_unique(names: list[str]) -> list[str]:
    taken, suffixes, unique = set(names), dict[str, int](), []
    for name in names:
        new = name
        if name in suffixes:
            while new in taken:
                suffixes[name] += 1
                new = f"{name}.{suffixes[name]}"
            taken.add(new)
        suffixes.setdefault(name, 0)
        unique.append(new)
    return unique


def column_order(
    expected: list[str], names: list[str], label: str, late: Iterable[str] = ()
) -> Index | None:
    """Find the columns of the first of several files in another. Give None if they agree.

    The file may lack the `late` ones, whose position is then -1.
    """
    if names == expected:
        return None
    positions = dict.fromkeys(late, -1) | {name: j for j, name in enumerate(_made_unique(names))}
    wanted = dict.fromkeys(_made_unique(expected))
    lacking = [name for name in wanted if name not in positions]
    if faults := differences(lacking, [name for name in positions if name not in wanted]):
        raise PcdistError(
            f"{label} {faults}, against the first file. "
            "Files that are read together need the same columns."
        )
    return np.array([positions[name] for name in wanted])


def numbered(count: int, stem: str = "x") -> list[str]:
    """Make names for columns that have none."""
    names = [f"{stem}{j}" for j in range(min(count, 100))]
    ends = [f"{j:02}" for j in range(100 * (count > 100))]  # Joining is quicker than formatting.
    names += [
        start + end for j in range(1, -(-count // 100)) for start in [f"{stem}{j}"] for end in ends
    ]
    del names[count:]
    return names


def response_names(count: int, stem: str = "y") -> list[str]:
    """Make names for the columns of an array that lies beside the candidates."""
    return [stem] if count == 1 else numbered(count, stem)


def as_text(values: Iterable[Any]) -> list[str]:
    """Convert names or IDs to strings. Whole numbers lose `.0`, and a missing one is empty."""
    if isinstance(dtype := getattr(values, "dtype", None), np.dtype) and dtype.kind == "M":
        values = np.datetime_as_string(np.asarray(values), "auto")
    items = values.tolist() if hasattr(values, "tolist") else list(values)
    return items if set(map(type, items)) <= {str} else [_text(item) for item in items]


def _text(item: Any) -> str:
    if isinstance(item, bytes):
        return item.decode(errors="replace")
    if isinstance(item, float):
        return "" if item != item else str(int(item)) if item.is_integer() else str(item)
    if isinstance(item, tuple):
        return "_".join(filter(None, map(_text, item)))
    return "" if item is None or str(item) in ("<NA>", "NaT") else str(item)


def label_key(label: str) -> str:
    """Reduce a label to what its spellings share, such as `Male` and `male.`."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")


ID_NAME = (
    r"^((?i:#?[ife]?id|id_[12]|index|row(\.?names?)?|(sample|subject|patient|participant)(id)?"
    rf"|.*[ _.-]id)|.*[a-z]I[Dd]|\({ROW_NAMES[1:-1]}\))$"
)


def is_id_name(name: str) -> bool:
    """Whether a name such as `id`, `IID`, `sample_id` or `PatientID` announces identifiers."""
    return re.fullmatch(ID_NAME, name) is not None


def has_plink_ids(names: list[str]) -> bool:
    """Whether FID and IID are among the first columns."""
    return {"FID", "IID"} <= set(names[:16])
