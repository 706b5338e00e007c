"""The parts of a date, from its seconds since 1970 on its own wall clock."""

from collections.abc import Callable

import numpy as np

from pcdist.support.arrays import Floats, Index

DAY, YEAR = 86_400.0, 365.2425
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_WEEKS = ("first", "second", "third", "fourth", "last")
_EASTER = ("Good Friday", "Easter Saturday", "Easter Sunday", "Easter Monday")
_FLOATING = 12 * 5 * 7  # A month, a week of it, and a weekday.


def day_number(seconds: Floats) -> Floats:
    return np.floor(seconds / DAY)


def _by_day(read: Callable[[np.ndarray], Index]) -> Callable[[Floats], Floats]:
    """Turn a function of distinct days into one of seconds, with NaN for a gap."""

    def reading(seconds: Floats) -> Floats:
        days, which = np.unique(np.nan_to_num(day_number(seconds)), return_inverse=True)
        return np.where(np.isnan(seconds), np.nan, read(days.astype("M8[D]"))[which])

    return reading


def _month_and_day(days: np.ndarray) -> tuple[Index, Index]:
    months = days.astype("M8[M]")
    return months.astype(np.int64) % 12, (days - months).astype(np.int64)


def _fixed_day(days: np.ndarray) -> Index:
    month, day = _month_and_day(days)
    return 31 * month + day


def _moving_day(days: np.ndarray) -> Index:
    """Number days such as the fourth Thursday of November, and those of Western Easter.

    Holidays on a late Monday are on the last of their month, so that counts as the fifth week.
    """
    from dateutil.easter import easter

    (month, day), weekday = _month_and_day(days), (days.astype(np.int64) + 3) % 7
    last = (weekday == 0) & (_month_and_day(days + 7)[0] != month)
    years, which = np.unique(days.astype("M8[Y]").astype(np.int64) + 1970, return_inverse=True)
    sundays = np.array([easter(year) for year in years.clip(1583, 4099).tolist()], "M8[D]")
    after = (days - sundays[which]).astype(np.int64) + 2
    floating = 7 * (5 * month + np.where(last, 4, day // 7)) + weekday
    return np.where((after >= 0) & (after < len(_EASTER)), _FLOATING + after, floating)


# What an axis may read from a date in place of its seconds.
READINGS: dict[str, Callable[[Floats], Floats]] = {
    "hour": lambda seconds: seconds % DAY / 3600,
    "weekday": lambda seconds: (day_number(seconds) + 3) % 7,
    "season": lambda seconds: (seconds / DAY) % YEAR,
    "fixed days": _by_day(_fixed_day),
    "moving days": _by_day(_moving_day),
    "single days": day_number,
}
# How many values the readings with levels have.
LEVELS = {"weekday": 7, "fixed days": 12 * 31, "moving days": _FLOATING + len(_EASTER)}


def in_words(reading: str, value: float) -> str:
    """Write a value of a reading, or with "" a date's seconds, as people do.

    >>> in_words("fixed days", 365), in_words("moving days", 374), in_words("hour", 8.5)
    ('25 Dec', 'the fourth Thursday of Nov', '08:30')
    """
    k = int(value)
    if reading == "weekday":
        return WEEKDAYS[k]
    if reading == "hour":
        return f"{k % 24:02}:{int(value % 1 * 60):02}"
    if reading == "moving days":
        if k >= _FLOATING:
            return _EASTER[k - _FLOATING]
        return f"the {_WEEKS[k // 7 % 5]} {WEEKDAYS[k % 7]} of {MONTHS[k // 35]}"
    if reading in ("season", "fixed days"):
        k = int(_fixed_day(np.array([k], "M8[D]"))[0]) if reading == "season" else k
        return f"{k % 31 + 1} {MONTHS[k // 31]}"
    return str(np.datetime64(k if reading else int(value // DAY), "D"))
