"""A time that ends in an event or is censored, by Cox's partial likelihood.

A cell is a time at which a stratum has events. Each stratum also starts with an empty cell. A row
is at risk in the cells after the one that it `entered` in, up to the last one that it has `seen`.
Efron's rule treats the d events of a cell as leaving in turn: for the l-th of them, the share l / d
of all d has left the risk set. Given the baseline hazard, the events are Poisson counts.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.sources.base.table import as_text, label_key
from pcdist.support.arrays import Floats, Index, Numbers
from pcdist.support.files import digest
from pcdist.terms.families.base import LARGEST, Baseline, Family, Shares, Working
from pcdist.terms.families.response import Response
from pcdist.terms.held import RowBlock, Totals, each_block

_EVENT_WORDS = {"yes", "y", "true", "dead", "death", "died", "deceased", "event", "failed"}
_CENSORED = re.compile(r"censor|cnsr", re.I)


@dataclass(frozen=True, eq=False)
class Cox(Family, Baseline):
    """The deviance is -2 times the partial log likelihood, plus a constant."""

    columns: tuple[int, ...]  # The time, the entry time if there is one, and the event.
    event: float  # The value that marks an event.
    times: Floats  # The distinct times of events, ascending.
    keys: Index  # Of each cell: stratum * (len(times) + 1) + the number of times up to its own.
    ties: Index  # The number of each cell's events,
    masses: np.ndarray  # and their weight.
    # At a fit: the risk at each event, and the means of some functions at each.
    risks: Floats = field(default_factory=partial(np.empty, 0))
    means: Floats = field(default_factory=partial(np.empty, 0))
    name, model, ratio, heading = "cox", "Cox regression", "hazard ratio", "relative_risk"
    target = "the relative risk of the event that ends {}"
    remark = "A hazard ratio above 1 means that the event comes sooner."
    biased_by_strata = True

    @classmethod
    def of(cls, response: Response) -> Self:
        response.require_numbers(cls.name)
        value = _event_value(response)
        response.refuse(response.column, lambda t: t < 0, f"The time {response.name} is negative")
        columns = response.column, *response.companions.values()
        leaf = partial(each_block, partial(_events, columns, value))
        gathered = response.rows.sum("Listing the events", leaf)
        if len(late := gathered["rows late"]):
            problem = f"The entry time {next(iter(response.companions))} is not before the time"
            response.refuse_row(int(late[0]), f"{problem} {response.name}")
        time, stratum, weight = gathered["rows"].T
        if not len(time):
            raise PcdistError(f"No row that is used has the event {response.event}.")
        times, rank = np.unique(time, return_inverse=True)
        strata = response.rows.holder.strata
        starts = np.arange(strata.count if strata else 1) * (len(times) + 1)
        own = starts[stratum.astype(np.int64)] + rank + 1
        keys = np.union1d(starts, own)
        count = partial(np.bincount, np.searchsorted(keys, own), minlength=len(keys))
        return cls(columns, value, times, keys, count(), count(weight))

    @property
    def cells(self) -> int:  # type: ignore[override]
        return len(self.keys)

    @property
    def events(self) -> int:  # type: ignore[override]
        return int(self.ties.sum())

    @cached_property
    def _key(self) -> str:
        return digest("cells", self.columns, self.times, self.keys)

    @cached_property
    def _turns(self) -> tuple[Index, Floats, Floats]:
        """For each event: its cell, the share of the cell's events that have left, its weight."""
        cell = np.repeat(np.arange(self.cells), self.ties)
        left = (np.arange(len(cell)) - (np.cumsum(self.ties) - self.ties)[cell]) / self.ties[cell]
        return cell, left, self.masses[cell] / self.ties[cell]

    def outcome(self, rows: RowBlock) -> Floats:
        """Return the cell that each row has seen last, the one that it entered in, its event."""

        def cells() -> Index:
            time, *entry, event = rows.lines(self.columns)
            ranks = np.searchsorted(
                self.times, [time, entry[0] if entry else 0 * time - 1], "right"
            )
            keys = rows.numbers("stratum") * (len(self.times) + 1) + ranks
            seen, entered = np.searchsorted(self.keys, keys, "right") - 1
            return np.array([seen, entered, event == self.event], np.int32)

        return rows.block.named(self._key, cells)

    def expected_events(self, outcome: Floats) -> Floats:
        return np.full(outcome.shape[1], outcome[2].mean())

    def explained(self, saved: Numbers, null: float) -> Numbers:
        """Return O'Quigley's share, 1 - exp(-saved / events), which does not fall with n."""
        return -np.expm1(-saved / self.masses.sum())

    def shares(self, eta: Floats, outcome: Floats, weights: Floats) -> Shares:
        """Give the risk that leaves after each cell, and the risk of its events."""
        seen, entered, event = outcome.astype(np.int64)
        risk = weights * np.exp(np.clip(eta[:, 0], -LARGEST, LARGEST))
        leaving = (seen, np.column_stack([risk, risk * event]))
        plain = len(self.columns) == 2 and self.cells == len(self.times) + 1
        return [leaving] if plain else [leaving, (entered, np.column_stack([-risk, 0 * risk]))]

    def given(self, totals: Floats) -> Self:
        (cell, left, _), (leaving, of_events) = self._turns, totals.T
        at_risk = np.maximum(_from_the_end(leaving), of_events)  # Rounding could undercut that.
        return replace(self, risks=np.maximum(at_risk[cell] - left * of_events[cell], 1e-150))

    @property
    def constant(self) -> float:  # type: ignore[override]
        """With this the deviance is 0 for a fit that foresees the order of all events."""
        cell, left, weight = self._turns
        return 2 * float(weight @ np.log(self.risks / (self.masses[cell] * (1 - left))))

    def _by_cell(self, values: Floats) -> np.ndarray:
        """Sum values of the events by cell, each times its weight."""
        cell, _, weight = self._turns
        sums = [np.bincount(cell, weight * each, self.cells) for each in np.atleast_2d(values.T)]
        return np.array(sums).T.reshape(self.cells, *values.shape[1:])

    def _accumulated(self, values: Floats) -> tuple[Floats, Floats]:
        """Sum values times the hazard up to each cell, and the part that its events are spared."""
        steps = values.T / self.risks
        return np.cumsum(self._by_cell(steps.T), 0), self._by_cell((steps * self._turns[1]).T)

    @cached_property
    def hazard(self) -> tuple[Floats, Floats]:
        return self._accumulated(np.ones(self.events))

    def working(self, eta: Floats, outcome: Floats, weights: Floats) -> Working:
        log_risk, events = np.clip(eta[:, 0], -LARGEST, LARGEST), weights * outcome[2]
        expected = weights * np.maximum(_while_at_risk(*self.hazard, outcome), 0) * np.exp(log_risk)
        return Working(expected[None], (events - expected)[:, None], -2 * float(events @ log_risk))

    def shared(self, chunks: Iterator[tuple[slice, Floats]]) -> Floats:
        """Return the sum over events of m m', for the mean m of the design in the risk set."""
        whole, mixed, own = (self._by_cell(self._turns[1] ** k / self.risks**2) for k in range(3))
        total, later = np.zeros((1, 1)), 0.0
        for cells, (leaving, events) in chunks:
            at_risk = later + _from_the_end(leaving)
            both = at_risk.T @ (events * mixed[cells, None])
            total = total + at_risk.T @ (at_risk * whole[cells, None]) - both - both.T
            total += events.T @ (events * own[cells, None])
            later = at_risk[0]
        return total

    def with_means(self, sums: Floats) -> Self:
        (cell, left, _), (leaving, events) = self._turns, sums
        at_risk = _from_the_end(leaving)[cell] - left[:, None] * events[cell]
        return replace(self, means=at_risk / self.risks[:, None])

    @cached_property
    def _centres(self) -> tuple[Floats, Floats, Floats]:
        at_events = self._by_cell(self.means) / np.maximum(self.masses, 1e-300)[:, None]
        return at_events, *self._accumulated(self.means)

    def centred(self, values: Floats, outcome: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Give the score residuals of Lin and Wei (1989)."""
        at_events, accumulated, spared = self._centres
        hazard = np.maximum(_while_at_risk(*self.hazard, outcome), 1e-300)
        usual = _while_at_risk(accumulated, spared, outcome) / hazard[:, None]
        return values - usual, (weights * outcome[2])[:, None] * (usual - at_events[outcome[0]])


def _from_the_end(values: Floats) -> Floats:
    return np.cumsum(values[::-1], axis=0)[::-1]


def _while_at_risk(accumulated: Floats, spared: Floats, outcome: np.ndarray) -> Floats:
    seen, entered, event = outcome
    return accumulated[seen] - accumulated[entered] - (spared[seen].T * event).T


def _events(columns: tuple[int, ...], value: float, rows: RowBlock) -> Totals:
    time, *entry, event = rows.lines(columns)
    late = (entry[0] > time) | ((entry[0] == time) & (event == value)) if entry else time < 0
    listed = np.column_stack([time, rows.numbers("stratum"), rows.weights])
    return {"rows": listed[event == value], "rows late": rows.numbers("row")[late][:1]}


def _event_value(response: Response) -> float:
    """Return the companion's value in a row with the event, or ask which value that is."""
    if not response.event:
        raise PcdistError(
            "--family cox needs --event NAME: the column that is 1 where the time ended in the "
            "event, and 0 where it was censored. If none is censored, add a column of ones."
        )
    (*_, (name, column)), (_, given, text) = (
        response.companions.items(),
        response.event.partition("="),
    )
    labels, counts = response.rows.source.runner.data.codings.get(name), response.distinct(column)
    values = np.arange(len(labels)) if labels else np.empty(0) if counts is None else counts[:, 0]
    values = np.array([int(text)]) if text.isdecimal() and not len(values) else values
    shown = [labels[int(value)] for value in values] if labels else as_text(values)
    if not given and _CENSORED.search(name):
        raise PcdistError(
            f"By its name, {name} marks the rows that did not have the event. Say which of its "
            f"values ({listing(shown, 6)}) marks the event: --event {name}=VALUE. If 1 means "
            f"censored, that is --event {name}=0."
        )
    if labels:
        wanted = {label_key(text)} if given else _EVENT_WORDS
        marked = [v for v, label in zip(values, shown, strict=True) if label_key(label) in wanted]
    else:
        wanted = {{"true": "1", "false": "0"}.get(text.lower(), text.removesuffix(".0")) or "1"}
        marked = [v for v, label in zip(values, shown, strict=True) if label in wanted]
        marked *= bool(given) or set(shown) <= {"0", "1"}
    if shown == ["0"] and not given:
        raise PcdistError(
            f"{name} is 0 in every row that is used, so there is no event to explain."
        )
    if len(marked) != 1:
        raise PcdistError(
            f"{name} holds {listing(shown, 6) or 'many values'}. Say which of them marks the "
            f"event, with --event {name}=VALUE."
        )
    return float(marked[0])
