"""A number: its line, an effect of its gaps, a curve, and an effect of each whole number."""

from dataclasses import replace

import numpy as np

from pcdist.terms.axes import Knots, Levels, Line, in_each_slot
from pcdist.terms.candidates import bases, labels
from pcdist.terms.candidates.column import FEWEST_ROWS, Column, Forms
from pcdist.terms.candidates.margins import margin_on
from pcdist.terms.term import Candidate, Margin, Term

_LINE_SHARE = 0.9  # Of the level, where a column has other forms too.
_MOST_VALUES = 24  # In a pair, a column with no more values has a knot at each.
_PAIR_PIECES = ((5000, 10), (500, 7), (0, 4))  # From so many rows, so many pieces.


def of_number(column: Column, forms: Forms) -> Candidate:
    owner, others = (column.number,), list[Term]()
    if forms.indicate and FEWEST_ROWS <= column.gaps < column.rows:
        axis = Levels(column.number, np.array([0, 1]))
        least = min(column.gaps, column.rows - column.gaps) / column.rows
        basis, ends = np.array([[0.0], [1.0]]), (least**0.5, least**-0.5)
        others.append(Term(owner, "gaps", axes=(axis,), basis=basis, ends=ends))
    if not column.deviation:
        return Candidate(owner, tuple(others))
    knots = column.knots
    if forms.curves and knots is None and not column.dense:
        knots = bases.knots_of(column.sample, column.low, column.high)
    if knots is not None and len(knots) > 2:
        others.append(curve(column, knots, "curve"))
    coded = [labels.shrunk_levels(column)] if forms.codes and column.distinct is not None else []
    count = len(others) + len(coded)
    own = line(column, "line", _LINE_SHARE if count else 1.0)
    share = (1 - _LINE_SHARE) / max(count, 1)
    coded = [replace(term, share=share) for term in coded]
    terms = own, *(replace(term, needs=(own,), share=share) for term in others), *coded
    margins = margin(column, own) if forms.margins else ()
    if margins and coded and coded[0].slots > _MOST_VALUES + 2:
        margins += (replace(labels.margin(column, coded[0]), if_kept=True),)
    return Candidate(owner, terms, margins)


def line(column: Column, part: str, share: float) -> Term:
    unit = 1 / column.deviation
    ends = (column.centre - column.low) * unit, (column.high - column.centre) * unit
    own = Line(column.number, column.centre, unit)
    return Term((column.number,), part, own, share=share, ends=ends)


def curve(column: Column, knots: np.ndarray, part: str) -> Term:
    """Make the departure from the line. A gap counts as the mean, as it does in the line."""
    axis = Knots(column.number, knots)
    basis = bases.bends(knots, axis.masses(column.sample, column.weights)[:-1])
    at_mean = in_each_slot([axis], [np.array([column.centre])], basis)[0]
    return Term((column.number,), part, None, (axis,), bases.with_gap(basis, at_mean), True)


def margin(column: Column, own: Term) -> tuple[Margin, ...]:
    """Make the coarse view of a number, whose line is `own`."""
    few = len(np.unique(column.sample)) <= _MOST_VALUES
    pieces = _MOST_VALUES if few else next(k for rows, k in _PAIR_PIECES if column.rows >= rows)
    if (knots := bases.knots_of(column.sample, column.low, column.high, pieces)) is None:
        return ()
    axis = Knots(column.number, knots)
    return (margin_on(axis, axis.masses(column.sample, column.weights), column, own),)
