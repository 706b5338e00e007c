"""What a cell of text means by itself: a number, a gap or a word."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from pcdist.errors import PcdistError
from pcdist.sources.base.cells import DAY, Cells
from pcdist.sources.options import ReadOptions
from pcdist.sources.wrappers.masking import is_among
from pcdist.support.arrays import Floats, Mask

MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "+nan", "nat", "null", "\\n",
     ".", "?", "--", "missing", "0000-00-00", "0000-00-00 00:00:00")
)  # fmt: skip
# Missing among numbers, but labels in their own right elsewhere: none/some, +/-.
MISSING_AMONG_NUMBERS = frozenset(("none", "-", "\N{EN DASH}", "\N{EM DASH}"))
SPREADSHEET_ERROR = r"^(#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!)|Err:\d{3})$"

_SWAP_MARKS = str.maketrans(".,", ",.")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)
_PERCENT = re.compile(r"([+-]?(\d+\.?\d*|\.\d+)) ?%", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, '\u2019])\d{3}(\1\d{3})*(\.\d*)?", re.ASCII)
_ACCOUNTING = r"\(([0-9][^()]*)\)|([0-9][^-]*)-"
_DURATION = r"(-?[0-9]+) days?(?:,? \+?([0-9][0-9]?):([0-9]{2}):([0-9]{2}(?:\.[0-9]+)?))?"
WORDLIKE = rf"^({_ACCOUNTING}|{_DURATION})$"  # These numbers are labels in a column of words.
EITHER_WAY = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # As 1,234 is two numbers under the two marks.
# A number with something on it, as in $12 or 7 kg.
AMOUNT = (
    r"^[-\x{2212}]?[($€£¥<>≤≥~]? ?[-+\x{2212}]?"
    r"(\d+([.,]\d+)?|\d{1,3}([ ,.'\x{a0}]\d{3})+([.,]\d+)?)"
    r"([ \x{a0}]?[%)$€£-]|[ \x{a0}][^ -@]{1,4}(/\w+)?| ?°\w?)?$"
)
LIMIT = r"^(<|>|≤|≥)=? ?[+-]?[0-9.,]*[0-9]([eE][+-]?[0-9]+)?$"  # As in <3, below detection.
# Digits and the signs that may stand in a number, in any Unicode form. A date has others.
_SIGNS = r"[ -,.0-9<=>\x{a0}-\x{bf}\x{2000}-\x{22ff}\x{3000}\x{ff01}-\x{ff20}]*"
_SPECIAL = "|".join(map(re.escape, sorted({*MISSING, *MISSING_AMONG_NUMBERS, "true", "false"})))
_SUSPECT = (
    rf"(?i)^({_SIGNS}-?{_SIGNS}(e-?{_SIGNS}|inf|infinity)?|{_DURATION}|{_SPECIAL})$"
    rf"|{SPREADSHEET_ERROR}"
)
# The sorts of text. A weak word is a gap among numbers, and may be a label elsewhere.
GAP, WEAK, WORD, NUMBER = range(4)


@dataclass(frozen=True)
class Notation:
    """How a table writes its numbers and its gaps."""

    decimal: str | None
    na: tuple[str, ...]
    not_na: tuple[str, ...]
    codes: tuple[float, ...]  # The numbers that stand for a gap.

    @classmethod
    def of(cls, options: ReadOptions) -> Self:
        return cls(*options.of_cells, options.missing_numbers())

    def declared(self, texts: Cells) -> Mask:
        """Mark the texts that `--na` names."""
        return texts.places_in(Cells.from_strings(self.na)) >= 0

    def suspects(self, texts: Cells) -> Mask:
        """Mark the texts that may be numbers or gaps. Python need not look at the others."""
        return texts.matching(_SUSPECT) | self.declared(texts)

    def read(self, texts: Cells) -> tuple[np.ndarray, Floats]:
        """Give the sort of each text, and its value if it is a number."""
        plain = texts.with_marks_swapped() if self.decimal == "," else texts
        numbers = plain.are_numbers()
        sorts, values = np.where(numbers, NUMBER, WORD), plain.numbers(numbers)
        if not numbers.all() and len(at := np.flatnonzero(~numbers & self.suspects(texts))):
            sorts[at], values[at] = zip(*map(self._meaning, texts.take(at).strings()), strict=True)
        coded = is_among(values, self.codes)
        sorts[coded], values[coded] = GAP, np.nan
        return sorts, values

    def _meaning(self, text: str) -> tuple[int, float]:
        value = math.nan if text in self.na else value_of(text, self.decimal or ".")
        if value is None:
            return WEAK if text.lower() in MISSING_AMONG_NUMBERS else WORD, math.nan
        if value != value and text in self.not_na:
            return WEAK if text.lower() in MISSING else WORD, math.nan
        return NUMBER if value == value else GAP, value


def _plain(word: str, decimal: str) -> str:
    """Put a word in lower case, with ordinary digits, spaces and signs, and a decimal point."""
    if not word.isascii():
        word = unicodedata.normalize("NFKC", word).replace("\N{MINUS SIGN}", "-")
    return (word.translate(_SWAP_MARKS) if decimal == "," else word).lower()


def value_of(word: str, decimal: str) -> float | None:
    """The number that a cell spells, NaN if it says that there is none, or None for other text."""
    if word.lower() in MISSING or re.match(SPREADSHEET_ERROR, word):
        return math.nan
    if span := re.fullmatch(_DURATION, word):
        days, hours, minutes, seconds = (float(part or 0) for part in span.groups())
        return (days * DAY + hours * 3600 + minutes * 60 + seconds) / DAY
    if debit := re.fullmatch(_ACCOUNTING, word):
        return value_of(f"-{debit[1] or debit[2]}", decimal)
    plain = _plain(word, decimal)
    if percent := _PERCENT.fullmatch(plain):
        return float(f"{percent[1]}e-2")
    if _NUMBER.fullmatch(plain):
        return float(plain)
    grouped = _GROUPED.fullmatch(plain)
    return float(plain.replace(grouped[1], "")) if grouped else None


def is_number(word: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return any((value := value_of(word, mark)) is not None and value == value for mark in ".,")


def holding(place: str, word: str) -> str:
    return f"{place} holds '{word if len(word) <= 40 else word[:40] + '...'}'"


def not_a_number(held: str, word: str, others: int, decimal: str | None) -> str:
    """Word the error for the cell that is `holding` a word, in a column with `others` more."""
    fix = (
        "Write a plain number there, or NA for a missing one; --na declares other codes. "
        "--categorical reads a column as labels."
    )
    if is_number(word):
        fix = f"The decimal mark is taken to be '{decimal or '.'}': see --decimal."
    more = f" Nor {'is' if others == 1 else 'are'} {others:,} more of its cells." if others else ""
    return f"{held}, which is not a number.{more} {fix}"


def decimal_mark(
    cells: Iterable[tuple[str, int]], usual: str, place: Callable[[int], str]
) -> str | None:
    """The decimal mark that most cells prove, or None if it makes no difference to any.

    Cells like `1,234` prove nothing. They are accepted alone only if their mark is the `usual`
    one for the file's delimiter.
    """
    votes = {".": 0, ",": 0}
    unsure: dict[str, tuple[str, int]] = {}
    for word, position in cells:
        if re.match(EITHER_WAY, word):
            unsure.setdefault(word[-4], (word, position))
            continue
        fitting = [mark for mark in votes if value_of(word, mark) is not None]
        if len(fitting) == 1:
            votes[fitting[0]] += 1
            if votes[fitting[0]] == 200:
                break
    if any(votes.values()):
        return max(votes, key=lambda mark: (votes[mark], mark == usual))
    for mark, (word, position) in unsure.items():
        if mark != usual:
            raise PcdistError(
                f"{place(position)} holds '{word}', and the numbers round it do not show whether "
                f"'{mark}' marks decimals or thousands. Give --decimal . or --decimal ,"
            )
    return usual if unsure else None
