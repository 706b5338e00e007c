"""Describes a store's columns to the engine, from their sums in place of their rows."""

from dataclasses import replace

import numpy as np

from pcdist.moments.sums import Sums
from pcdist.saved.model.variables import SECONDS, Variables
from pcdist.saved.summary.terms import TermSums
from pcdist.terms.calendar import DAY
from pcdist.terms.candidates import numbers
from pcdist.terms.candidates.column import Column, Forms
from pcdist.terms.candidates.dates import of_date
from pcdist.terms.catalogue import Catalogue
from pcdist.terms.term import Candidate

_REPEATS = 4.5  # Whole numbers may be codes if most rows share theirs among more.
_WEEKS = 7 * DAY * np.arange(52)


def catalogue_of(
    stored: TermSums, variables: Variables, sums: Sums, forms: Forms, rate: float
) -> Catalogue:
    """Describe the variables. `rate` is the number of events that a row has by chance."""
    described = {}
    for j, each in enumerate(variables.each):
        own, masses = stored.columns[each.source], stored.masses(each.source)
        column = replace(
            Column.of(sums, j),
            gaps=stored.n - own.present,
            labels=variables.codings.get(each.name, ()),
            date="timestamp" * own.date,
            # Each mark stands for the rows around it.
            sample=each.values(stored) if len(masses) else np.array([own.centre]),
            weights=masses if len(masses) else np.ones(1),
            dense=True,
            knots=own.curve if len(own.curve) else None,
        )
        if column.is_factor and own.labels:
            codes, count = column.sample.astype(np.int64), len(column.labels)
            counts = [np.bincount(codes, a, count) for a in ([*own.labels.values()], rate * masses)]
            column = replace(column, counts=np.c_[counts, [column.gaps, rate * column.gaps]].T)
        elif own.whole and len(own.values) > 2 and masses @ np.sign(masses - _REPEATS) > 0:
            counts = [np.append(masses, 0), np.append(rate * masses, 0)]
            column = replace(column, counts=np.transpose(counts), distinct=column.sample)
        if j != sums.p and (column.labels or own.date or forms.curves or forms.margins):
            described[j] = column
    dates = {
        j: _of_stored_date(column, forms, stored, variables.names[j])
        for j, column in described.items()
        if column.date
    }
    return Catalogue(sums, len(variables.each) - sums.p - 1, forms, described, dates)


def _of_stored_date(column: Column, forms: Forms, stored: TermSums, name: str) -> Candidate:
    """Make a date's candidate from a year of times with the stored weekdays and hours.

    Its trend gets the store's knots, and it has no effects of single days.
    """
    shares = np.outer(stored.masses(name, "weekday"), stored.masses(name, "hour"))
    times = (SECONDS["weekday"][:, None] + SECONDS["hour"])[shares > 0] + _WEEKS[:, None]
    typical = replace(
        column, sample=times.ravel(), weights=np.resize(shares[shares > 0], times.size)
    )
    terms = [
        replace(numbers.curve(column, column.sample, "trend"), needs=t.needs, share=t.share)
        if t.part == "trend" and t.shrunk
        else t
        for t in of_date(typical, forms).terms
        if not t.part.endswith(" days")
    ]
    return Candidate((column.number,), tuple(terms))
