"""Dates, timestamps and times of day, as seconds on their own wall clock."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import Self

import numpy as np
import pyarrow as pa

from pcdist.sources.base.cells import DAY, Cells, arrow_of, indices_of, pc
from pcdist.sources.options import DATE_ORDERS
from pcdist.support.arrays import Floats

_MONTHS = (
    "jan(?:uary)?", "feb(?:ruary)?", "mar(?:ch)?", "apr(?:il)?", "may", "june?", "july?",
    "aug(?:ust)?", "sep(?:t|tember)?", "oct(?:ober)?", "nov(?:ember)?", "dec(?:ember)?",
)  # fmt: skip
_NUMBERS = {month[:3]: number for number, month in enumerate(_MONTHS, 1)}
_MONTH, _NTH = rf"(?:{'|'.join(_MONTHS)})\.?", r"\d\d?(?:st|nd|rd|th|\.)?"
_DAYS = (
    *(rf"\d{{4}}{mark}\d\d?{mark}\d\d?" for mark in ("-", "/", r"\.")),
    *(rf"\d\d?{mark}\d\d?{mark}(?:\d{{4}}|\d\d)" for mark in ("-", "/", r"\.")),
    rf"{_NTH}[ /-]?{_MONTH}[ /-]?(?:\d{{4}}|\d\d)|{_MONTH} {_NTH},? \d{{4}}",
    rf"\d{{4}}-{_MONTH}-\d\d|\d{{4}}-\d\d|{_MONTH}[ -]\d{{4}}|(?:19|20)\d{{6}}",
)
PATTERN = (
    rf"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<day>{'|'.join(_DAYS)})?"
    r"(?:(?:^|[T:]|,? +)(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:\.\d+)?))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)? ?(?P<offset>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?(?: [A-Z]{3,4})?)?$"
)
_EPOCH = date(1970, 1, 1).toordinal()


@dataclass(frozen=True)
class DateForm:
    """How a column of dates is read. Its text, such as `timestamp mdy`, is kept for later rows."""

    kind: str  # It is date, timestamp or time.
    order: str = ""  # One of `DATE_ORDERS`, if the rows showed which.
    zone: str = ""  # The time zone on whose wall clock an instant is read.

    @classmethod
    def of(cls, text: str) -> Self:
        kind, *rest = text.split() or [""]
        return cls(kind, rest.pop(0) if rest and rest[0] in DATE_ORDERS else "", "".join(rest))

    def __str__(self) -> str:
        return " ".join(filter(None, (self.kind, self.order, self.zone)))


def is_date(word: str) -> bool:
    return not word.isdigit() and bool(word) and re.match(PATTERN, word) is not None


def wall_clock(zone: str, instants: Floats) -> Floats:
    """Turn seconds in UTC into seconds on the wall clock of a time zone."""
    whole = np.floor(np.nan_to_num(instants)).astype(np.int64).ravel()
    local = pc.call_function("local_timestamp", [arrow_of(whole).view(pa.timestamp("s", zone))])
    return instants + (indices_of(local.view(pa.int64())) - whole).reshape(instants.shape)


@lru_cache(maxsize=2**16)
def midnight(day: str, order: str = "") -> float:
    """Give the seconds at which a written day starts, or NaN if there is no such day."""
    spaced = f"{day[:4]} {day[4:6]} {day[6:]}" if day.isdigit() else day.lower()
    parts = re.findall(r"\d+|[a-z]{3,}", spaced)
    if len(parts) == 2:  # A month stands for its first day.
        parts = [*parts, "1"] if parts[0].isdigit() else ["1", *parts]
    if parts[0].isalpha() or len(parts[0]) == 4 or parts[1].isalpha():
        order = "mdy" if parts[0].isalpha() else "ymd" if len(parts[0]) == 4 else "dmy"
    year, month, number = (parts[(order or "dmy").index(part)] for part in "ymd")
    century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000  # As in POSIX.
    with suppress(ValueError):
        start = date(century + int(year), _NUMBERS.get(month[:3]) or int(month), int(number))
        return (start.toordinal() - _EPOCH) * DAY
    return math.nan


def _offset(text: str) -> float:
    """Give the seconds by which a written offset is ahead of UTC, or NaN for none."""
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    seconds = 3600 * int(digits[:2]) + 60 * int(digits[2:])
    return -seconds if text[:1] == "-" else seconds if text else math.nan


class WrittenDates:
    """Texts that may be dates, taken apart. Python sees each different day once."""

    def __init__(self, texts: Cells) -> None:
        day, hour, minute, second, half, self._offsets = texts.groups(PATTERN)
        self._days, self._which = day.distinct()
        self.dated, self.timed = (np.diff(part.offsets) > 0 for part in (day, hour))
        hours, minutes, seconds = (
            np.nan_to_num(part.numbers(np.diff(part.offsets) > 0))
            for part in (hour, minute, second)
        )
        halved = np.diff(half.offsets) > 0
        hours[hours > np.where(halved, 12, 24)] = np.nan
        hours[halved] = hours[halved] % 12 + 12 * half.matching("[pP]")[halved]
        self._clock = 3600 * hours + 60 * minutes + seconds

    def seconds(self, form: DateForm) -> Floats:
        """Read the texts in a form. One that does not fit it gives NaN."""
        if form.kind == "time":
            return np.where(self.timed & ~self.dated, self._clock, np.nan)
        starts = np.array([midnight(day, form.order) if day else np.nan for day in self._days])
        seconds = starts[self._which] + self._clock
        if form.zone and self._offsets.data:
            offsets, which = self._offsets.distinct()
            instants = seconds - np.array([*map(_offset, offsets)])[which]
            return np.where(np.isnan(instants), seconds, wall_clock(form.zone, instants))
        return seconds
