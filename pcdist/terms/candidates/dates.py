"""A date, a timestamp or a time of day: a trend, cycles, and days that stand out."""

from dataclasses import replace

import numpy as np

from pcdist.terms import calendar
from pcdist.terms.axes import Knots, Levels
from pcdist.terms.candidates import bases, numbers
from pcdist.terms.candidates.column import Column, Forms
from pcdist.terms.candidates.margins import margin_on
from pcdist.terms.term import INTERCEPT, Candidate, Margin, Term

_TIMES_A_PIECE, _PIECES = 30, (6, 96)  # Of a trend.
_DAYS_A_PIECE = 21  # Anything quicker is left to the single days, which say nothing of the future.
# For each cycle: its period, its pieces, and its pieces in a pair.
_CYCLES = {"season": (calendar.YEAR, 36, 12), "hour": (24.0, 24, 24)}


def of_date(column: Column, forms: Forms) -> Candidate:
    """Make the parts that the column's span can tell from its trend. They share the level."""
    owner, times = (column.number,), np.unique(column.sample)
    days = (column.high - column.low) / calendar.DAY
    wanted = {
        "season": days >= 1.5 * calendar.YEAR,
        "hour": len(np.unique(times % calendar.DAY)) > 2 and (days >= 2 or column.date == "time"),
        "weekday": days >= 14 and len(np.unique(calendar.READINGS["weekday"](times))) > 1,
        "fixed days": days >= 2 * calendar.YEAR,
        "moving days": days >= 2 * calendar.YEAR,
        "single days": 2 <= days < 10**5
        and 2 * len(np.unique(times // calendar.DAY)) <= column.rows,
    }
    parts = [part for part, applies in wanted.items() if applies and column.deviation]
    terms, margins = list[Term](), list[Margin]()
    trending = bool(column.deviation) and (column.date != "time" or not parts)
    share = 1 / (len(parts) + 2 * trending + 1e-9)
    if trending:
        terms.append(own := numbers.line(column, "trend", share))
        most = days / _DAYS_A_PIECE if "single days" in parts else np.inf
        pieces = int(np.clip(min(len(times) / _TIMES_A_PIECE, most), *_PIECES))
        shares = np.linspace(0, 1, pieces + 1)[1:-1]
        knots = np.unique(
            np.r_[column.low, np.quantile(times, shares, method="lower"), column.high]
        )
        if len(knots) > 2:
            terms.append(replace(numbers.curve(column, knots, "trend"), needs=(own,), share=share))
        margins += numbers.margin(column, own) if forms.pairs else ()
    for part in parts:
        terms.append(own := replace(_part(column, part), share=share))
        if part in _CYCLES:
            margins.append(_cycle(column, part, _CYCLES[part][2], own))
        elif part == "weekday":
            masses = np.bincount(own.factor.positions(column.sample), minlength=8)
            margins.append(margin_on(own.factor, masses * 1.0, column, own))
    gaps = numbers.of_number(replace(column, deviation=0.0), forms).terms
    return Candidate(owner, (*terms, *(replace(t, share=0.02) for t in gaps)), (*margins,))


def _part(column: Column, part: str) -> Term:
    owner = (column.number,)
    if part in _CYCLES:
        fine = _cycle(column, part, _CYCLES[part][1], INTERCEPT)
        return Term(owner, part, None, (fine.axis,), fine.smooth, True)
    first, last = calendar.day_number(np.array([column.low, column.high]))
    marks = np.arange(first, last + 1) if part == "single days" else None
    count = calendar.LEVELS[part] if marks is None else len(marks)
    levels = Levels(column.number, np.minimum(np.arange(count + 2), count), marks, part)
    if part != "weekday":
        return Term(owner, part, axes=(levels,), shrunk=True)
    present = np.unique(levels.positions(column.sample))
    contrasts = np.eye(count)[:, present[1:]]
    return Term(
        owner, part, None, (levels,), bases.with_gap(contrasts - contrasts[present].mean(0))
    )


def _cycle(column: Column, part: str, pieces: int, own: Term) -> Margin:
    """Make a curve whose ends join, with mean 0 over the rows."""
    axis = Knots(column.number, np.linspace(0, _CYCLES[part][0], pieces + 1), part)
    return margin_on(axis, axis.masses(column.sample, column.weights), column, own)
