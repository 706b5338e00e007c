"""Moments from a statistics store, for `select` and the models."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any, NoReturn, Self

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.execution.executor import Executor
from pcdist.moments.moments import Moments
from pcdist.moments.sums import NONE
from pcdist.passes.response import ResponseRows
from pcdist.passes.supply import Supply, rearranged
from pcdist.saved.format.folder import StorePath
from pcdist.saved.format.ledger import Batch
from pcdist.saved.format.state import StoreState, read
from pcdist.saved.ingest import merging, recipes, tracking, waiting
from pcdist.saved.ingest.opening import require_unchanged
from pcdist.saved.model.products import SavedProducts
from pcdist.saved.model.renewal import renewed
from pcdist.saved.model.variables import Variables
from pcdist.saved.summary.expand import require_room
from pcdist.saved.summary.holdout import own_unanswered
from pcdist.saved.summary.measure import first_pass
from pcdist.saved.summary.sums import Summary
from pcdist.saved.summary.terms import TermSums
from pcdist.sources.base.source import Window
from pcdist.sources.options import ReadOptions, split_names
from pcdist.storage.location import Location
from pcdist.support.arrays import Index
from pcdist.support.files import digest

_APPLY = {"window", "response", "adjust", "ignore", "missing", "weights", "storage_options"}
_APPLY |= {"auto", "factors", "curves", "categorical", "family", "exposure", "event"}
_APPLY |= {"dates", "pairs", "pairs_with", "approximate"}


def require_window(window: object) -> None:
    if window is not None and (not isinstance(window, Integral) or int(window) < 1):
        raise PcdistError(f"--window must be a number of batches, 1 or more, not {window!r}.")


def open_statistics(
    path: StorePath, y: Any, reading: Mapping[str, Any], executor: Executor
) -> Supply:
    options = ReadOptions.from_keywords(**{k: v for k, v in reading.items() if k != "window"})
    location = Location.of(path, options.storage_options)
    given = {key for key, value in {**reading, "y": y}.items() if value is not None}
    if flags := [f"--{key.replace('_', '-')}" for key in sorted(given - _APPLY)]:
        raise PcdistError(
            f"{location.label} is a statistics store: its rows are already read. "
            f"Leave out {listing(flags)}."
        )
    require_window(reading.get("window"))

    def supply(state: StoreState) -> Supply:
        recipes.require_same_terms(state.columns, reading, state.label)
        require_unchanged("missing", reading.get("missing"), state.columns.missing, state.label)
        require_unchanged("weights", options.weights, state.columns.weights, state.label)
        kind = TermSupply if state.columns.terms else SavedSupply
        return kind(state, reading.get("window"), options, executor).with_rows_aside()

    return read(location, supply)


class _StoreSupply(Supply):
    """One state of a store, in memory, with the window and the columns that are asked for."""

    def __init__(
        self, state: StoreState, window: int | None, options: ReadOptions, executor: Executor
    ) -> None:
        self.state, self.executor, self.storage = state, executor, options.storage_options
        self.summary: Summary = state.total
        self.warnings = [*state.shortfalls(), *waiting.about_rows(state)]
        self._first = 0  # The number of this side's first response among those that are tallied.
        self._window: list[Batch] | None = None
        if window is not None:
            merging.require_batches(state, "--window")
            self._window = state.live()[-window:]
            self.summary = merging.summed(state, self._window)
            if len(self._window) < window:
                self.warnings.append(
                    f"--window asks for {window:,} batches, and {state.label} has "
                    f"{len(self._window):,}."
                )
        columns = state.columns
        self.names, self.codings, self.missing = columns.names, columns.codings, columns.missing
        self.ignored = tuple(columns.reading.get("ignore", ()))
        if aside := [name for name, labels in columns.codings.items() if not labels]:
            self.warnings.append(f"Set aside when the store was made: {listing(aside)}.")
        self.responses = self._chosen(split_names(options.response, columns.responses))
        known = {*columns.names, *columns.covariates} if options.adjust or options.ignore else ()
        # What was given to `stats` may be given again: labels became indicators, or are gone.
        earlier = {k: split_names(columns.reading.get(k, ()), known) for k in ("adjust", "ignore")}
        self._adjust, self._ignore = (
            [name for name in split_names(getattr(options, key), known) if name not in earlier[key]]
            for key in ("adjust", "ignore")
        )

    def with_rows_aside(self) -> Self:
        """Give this supply that of the rows which the store sets aside, if it does."""
        if share := self.state.columns.holdout:
            aside_rows = copy.copy(self)
            aside_rows._first = len(self.state.columns.responses)
            self.holdout, self.held_out = share, aside_rows
        return self

    def _chosen(self, wanted: list[str]) -> tuple[str, ...]:
        columns = self.state.columns
        if wanted == split_names(columns.reading.get("response", ()), columns.responses):
            wanted = [name for name in wanted if name in columns.responses]  # Not an array's name.
        for name in wanted:
            if name not in columns.responses:
                raise PcdistError(
                    f"{self.state.label} was made for the response {listing(columns.responses)}, "
                    f"not '{name}'. Make another store with --response '{name}'."
                )
        return tuple(wanted or columns.responses)

    def _require_same_rows(self, missing: Mapping[str, int]) -> None:
        """Refuse to ignore a column whose gaps made rows drop, since those cannot come back."""
        found = [name for name in self._ignore if missing.get(name)]
        if found and self.state.columns.missing == "drop":
            raise PcdistError(
                f"{self.state.label} lacks the rows in which {listing(found)} had no value, and "
                "--ignore cannot bring them back now. Give --ignore to `pcdist stats`."
            )


class TermSupply(_StoreSupply):
    """Supplies the products of factors, gaps and curves."""

    _products: Mapping[int, SavedProducts] = {}  # Those of the last response that was asked for.

    def products(self, response: int) -> SavedProducts:
        if response not in self._products:
            columns, (sides, variables) = self.state.columns, self._sides(response)
            if any(side.waiting for side in sides):
                anchor, (sides[0],) = renewed(sides[:1], columns, variables)
                sides = [*map(anchor.summed, sides)]
            products = SavedProducts.of(sides[0], columns, variables)
            self._products = {response: replace(products, aside=sides[-1])}
        return self._products[response]

    def _sides(self, response: int) -> tuple[list[TermSums], Variables]:
        """Return the sums of the rows that select, then of any set aside, and their variables."""
        columns, name, summary = self.state.columns, self.responses[response], self.summary
        if not summary.terms:
            raise PcdistError(f"{self.state.label} has no rows. Add some with `pcdist update`.")
        sums, *aside = summary.terms[columns.responses.index(name) :: len(columns.responses)]
        require_room(sums.columns, columns.recipe, 1 + len(aside), self.executor.budget)
        self._require_same_rows({key: own.missing for key, own in sums.columns.items()})
        for other in aside:  # The rows that select count the dropped rows of both sides.
            unanswered = sums.unanswered - other.n - other.incomplete
            sums = replace(
                sums, unanswered=unanswered, incomplete=sums.incomplete + other.incomplete
            )
        aside = [replace(other, unanswered=0, incomplete=0) for other in aside]
        return [sums, *aside], Variables(sums, columns, name, self._adjust, self._ignore)

    def identity(self) -> str:

        return digest(*(sums.products for sums in self.summary.terms), self._adjust, self._ignore)

    def shared(self, response: int) -> list[Moments]:
        columns, (sides, variables) = self.state.columns, self._sides(response)
        names, p, coder = variables.names, variables.p, variables.coder
        self.names, self.codings = names[:p], {**columns.codings, **variables.codings}
        curves = recipes.about_curves(columns, sides[0], self._adjust + self._ignore)
        return [
            Moments(
                variables.moments(sides[bool(self._first)], bool(columns.weights)),
                names[:p],
                names[p],
                tuple(names[p + 1 :]),
                (*self.warnings, *curves, *coder.warnings()),
                set_aside=tuple({**columns.recipe.set_aside, **coder.set_aside}.items()),
            )
        ]

    def rows(
        self, response: int, wanted: Index = NONE, parts: Sequence[int] | None = None
    ) -> NoReturn:
        raise PcdistError(f"{self.state.label} does not hold the rows. Give the data itself.")


class SavedSupply(_StoreSupply):
    """Supplies a store's moments. What it reads from the sources is not written back."""

    def __init__(
        self, state: StoreState, window: int | None, options: ReadOptions, executor: Executor
    ) -> None:
        super().__init__(state, window, options, executor)
        columns = state.columns
        self.names = self.moments()[0].names
        self._positions = np.arange(len(columns.names))  # Of `names` among the store's candidates.
        if len(self.names) < len(columns.names):
            shown = set(self.names)
            self._positions = np.flatnonzero([name in shown for name in columns.names])
            for tally in self.summary.tallies:
                self._require_same_rows(dict(zip(columns.names, tally.sums.missing, strict=False)))

    def identity(self) -> str:
        parts = [(t.sums.n, t.sums.squares, t.sums.cross) for t in self.summary.tallies]
        return digest(*(value for part in parts for value in part), self._adjust)

    def shared(self, response: int) -> list[Moments]:
        columns, name = self.state.columns, self.responses[response]
        number = columns.responses.index(name)
        sums = self.summary.sums(self._first + number)
        if columns.holdout:  # The rows that select count the dropped rows of both sides.
            aside = self.summary.tracking(NONE).sums(number + len(columns.responses))
            counts: dict[str, Any] = {
                "unanswered": own_unanswered(self.summary, number),
                "incomplete": sums.incomplete + aside.incomplete,
                "missing": sums.missing + aside.missing,
            }
            sums = replace(sums, **{key: n * (not self._first) for key, n in counts.items()})
        covariates, warnings = tuple(columns.covariates), tuple(self.warnings)
        whole = Moments(sums, columns.names, name, covariates, warnings, variants=columns.variants)
        return [rearranged(whole, self._adjust, self._ignore)]

    def can_track(self, count: int) -> bool:
        summary = self.summary
        most = tracking.room(self.executor, self.state.columns, summary.n, len(summary.tallies))
        return count <= most or len(summary.tracked) == summary.p

    @cached_property
    def _sources(self) -> tracking.Sources:
        batches = self.state.live() if self._window is None else self._window
        return tracking.Sources(self.state.columns, batches, self.executor, self.storage)

    def _absent(self, columns: Index) -> Index:
        return np.setdiff1d(self._positions[columns], self.summary.tracked)

    def track(self, columns: Index) -> None:
        if len(absent := self._absent(columns)):
            try:
                self.summary = self._sources.fetch(self.summary, self._positions[columns])
            except PcdistError as error:
                raise tracking.out_of_reach(
                    self.state.label, self.state.columns, absent, error
                ) from error

    def rows(
        self, response: int, wanted: Index = NONE, parts: Sequence[int] | None = None
    ) -> ResponseRows:
        state, positions = self.state, self._positions
        response = self._first + state.columns.responses.index(self.responses[response])
        try:
            data, present = self._sources.dataset(self.summary, positions)
            # An ignored column has no gaps, so the same rows count without it.
            x = Window(data.x, columns=np.searchsorted(present, positions))
            data = replace(data, x=x, names=self.names)
            reader = first_pass(data, self.executor, state.columns.missing)
            found = reader.moments(response)[0].sums
            self._sources.require_same(self.summary, response, positions, found)
        except PcdistError as error:
            absent = self._absent(wanted)
            raise tracking.out_of_reach(state.label, state.columns, absent, error) from error
        return reader.rows(response)
