"""What one cell of text means, where it is not a number in the plainest form."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable

from pcdist.errors import PcdistError

MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "+nan", "nat", "null", "\\n",
     ".", "?", "--", "missing")
)  # fmt: skip
# Missing among numbers, but labels in their own right elsewhere: none/some, +/-.
MISSING_AMONG_NUMBERS = frozenset(("none", "-", "\N{EN DASH}", "\N{EM DASH}"))
TRUTH = {"false": 0.0, "true": 1.0}
SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!)|Err:\d{3}")

_SWAP_MARKS = str.maketrans(".,", ",.")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)
_PERCENT = re.compile(r"([+-]?(\d+\.?\d*|\.\d+)) ?%", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, '\u2019])\d{3}(\1\d{3})*(\.\d*)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_AMOUNT = r"[+-]?(\d+([.,]\d+)?|\d{1,3}([ ,.']\d{3})+([.,]\d+)?)"
_DRESSED_NUMBER = re.compile(
    rf"-?[($€£¥<>~]? ?{_AMOUNT}( ?[%)$€£-]| [^\W\d]{{1,4}}(/\w+)?| ?°\w?)?"
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d{4}|\d\d)|\d{4}-\d\d|\d\d?:\d\d(:[\d.]+)?"
    rf"|\d\d?[ -]?{_MONTH}[ -]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([ T].*)?",
    re.IGNORECASE,
)


def _plain(word: str, decimal: str) -> str:
    """Put a word in lower case, with ordinary digits, spaces and signs, and a decimal point."""
    if not word.isascii():
        word = unicodedata.normalize("NFKC", word).replace("\N{MINUS SIGN}", "-")
    return (word.translate(_SWAP_MARKS) if decimal == "," else word).lower()


def is_missing(word: str) -> bool:
    return word.lower() in MISSING or SPREADSHEET_ERROR.fullmatch(word) is not None


def value_of(word: str, decimal: str) -> float | None:
    """The number that a cell spells, NaN if it says that there is none, or None for other text."""
    if word[:1].isalpha() and word[-1].isdigit() and ":" not in word:  # As most IDs are.
        return None
    if is_missing(word):
        return math.nan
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


def is_date(word: str) -> bool:
    return _DATE.fullmatch(word) is not None


def is_dressed_number(word: str) -> bool:
    """Whether a cell is a number with something on it, as in `$12`, `(3.2)` or `7 kg`."""
    return _DRESSED_NUMBER.fullmatch(_plain(word, ".")) is not None


def reads_either_way(word: str) -> bool:
    """Whether a cell is like `1,234`, which is two numbers under the two decimal marks."""
    return _EITHER_WAY.fullmatch(word) is not None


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
        if reads_either_way(word):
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
