"""Counts rows that are known to be new: their sums go to the total, and a line to the ledger."""

import gc
import itertools
import secrets
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from pcdist.execution.executor import Executor
from pcdist.moments.sums import NONE
from pcdist.saved.format.folder import Folder
from pcdist.saved.format.ledger import Batch
from pcdist.saved.format.state import StoreState, write_summary
from pcdist.saved.ingest import late, recipes, tracking, unlike, waiting
from pcdist.saved.ingest.opening import open_batch
from pcdist.saved.provenance import keys
from pcdist.saved.provenance.counted import Recogniser
from pcdist.saved.provenance.keys import Signature
from pcdist.saved.provenance.origin import Opened
from pcdist.saved.summary import holdout
from pcdist.saved.summary.expand import expanded
from pcdist.saved.summary.measure import first_pass, gathered, marginals, measure
from pcdist.saved.summary.sums import Summary
from pcdist.saved.summary.terms import TermSummary
from pcdist.sources.base.alleles import Turn
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.wrappers.turned import folded, turned
from pcdist.support.arrays import Index

_COLLECT_EVERY = 16  # Sources.


@dataclass(frozen=True)
class Claims:
    """The user's statements about a batch: its name, and whether it is new or finished."""

    name: str | None = None
    new: bool = False
    finished: bool = False
    part: tuple[int, int] | None = None
    revive: bool = True  # Whether data that is a withdrawn batch, and no more, counts again.


@dataclass
class Intake:
    """What one command has counted so far, and has to say of it."""

    state: StoreState
    folder: Folder
    executor: Executor
    reading: Mapping[str, Any]
    claims: Claims
    added: list[Batch] = field(default_factory=list)
    known: dict[int, Batch] = field(default_factory=dict)  # The counted batches that it met.
    numbers: dict[str, int] = field(default_factory=dict)  # Of batches, by their names.
    waiting: int = 0
    _opened: Iterator[int] = field(default_factory=lambda: itertools.count(1))
    warnings: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)  # The incomplete rows of each batch.
    # For each way of being unlike the earlier batches, the names of the batches that are.
    unlike: dict[str, dict[str, None]] = field(default_factory=dict)

    @property
    def storage(self) -> Mapping[str, Any] | None:
        return self.reading.get("storage_options")

    def as_before(self, earlier: Mapping[str, Any], y: Any) -> tuple[Any, dict[str, Any]]:
        """Return the `y` and the keywords of a source: those of before, unless others are given."""
        reading = {**earlier, **self.reading}
        before = reading.pop("y", None)
        return before if y is None else y, reading

    def open(self, data: Any, y: Any, reading: Mapping[str, Any], **how: bool) -> Opened:
        """Open a batch, and give the store any columns that it adds."""
        if next(self._opened) % _COLLECT_EVERY == 0:
            gc.collect()  # A table is a cycle of few objects, which may hold many labels.
        state, executor = self.state, self.executor
        opened = open_batch(state.columns, data, y, reading, executor, **how)
        if opened.columns is not state.columns:
            self.warnings += late.widen(state, self.folder, opened.columns, opened.data, executor)
        return opened

    def count(
        self,
        source: Recogniser,
        turn: Turn,
        start: int,
        stop: int,
        name: str | None = None,
        partition: Collection[str] = (),
    ) -> Batch | None:
        """Count some rows as a new batch, or as more rows of the one in `numbers` of this `name`.

        The columns of the `partition` may well have only new labels.
        """
        state, opened = self.state, source.opened
        rows, share = opened.data.rows(start, stop), state.columns.holdout
        # Rows are numbered on from batch to batch, so the split is that of one read of them all.
        position = max(sum(batch.rows for batch in state.ledger), start) if share else 0
        sums, whole = self._measured(opened, rows, turn, position)
        signature = Signature.of(whole, state.columns.by_name)
        if source.is_shuffled(signature, start, stop):
            return None
        sums = state.columns.turned(sums, turn)
        samples = keys.sample_keys(self._folded(opened.data), source.by_name, start, stop)
        if not self.claims.new:
            source.require_other_samples(samples)
        joins = self.numbers.get(name) if name else None
        earlier = state.ledger.get(joins) if joins else None
        number, place = joins or len(state.ledger) + 1, source.place(start, stop)
        name = name or self.claims.name or getattr(opened.location, "name", f"batch-{number}")
        if opened.location and not self.claims.name and (start, stop) != (0, source.length):
            name += f"[{start}:{stop}]"
        kept = state.moments_of(earlier) + sums if earlier and state.keep_batches else sums
        batch = Batch(
            number=number,
            id=secrets.token_hex(8),
            name=name,
            added=datetime.now(UTC).isoformat(timespec="seconds"),
            rows=stop - start,
            n=whole.n,
            first=source.key(start),
            last=source.key(stop - 1),
            head=source.run("first", start, stop),
            foot=source.run("last", start, stop),
            ranges=signature.ranges,
            sketch=signature.sketch,
            places=[] if opened.keyed else [place],
            moments=write_summary(self.folder, kept) if state.keep_batches else None,
            samples=self.folder.add("ledger", samples)
            if len(samples) and not opened.keyed
            else None,
            position=position,
            holdings=[] if opened.keyed else None,
        )
        if dropped := max(tally.sums.incomplete for tally in whole.tallies):
            self.dropped[name] += dropped
        for fault in (
            *unlike.differences(state.columns, state.total, whole, replace(opened, data=rows)),
            *unlike.other_labels(state.total, sums, {*partition, state.columns.batch_by}),
        ):
            self.unlike.setdefault(fault, {})[name] = None
        state.ledger.put(earlier.joined(batch) if earlier else batch)
        source.seen.append((batch, place))
        self.added.append(batch)
        self.numbers[name] = number
        state.total = state.total + sums
        waiting.release(state, self.folder)
        return batch

    def _measured(
        self, opened: Opened, rows: Dataset, turn: Turn, position: int
    ) -> tuple[Summary, Summary]:
        """Return the sums to add to the store, and the moments by which the ledger knows them."""
        columns, total, count = self.state.columns, self.state.total, rows.x.shape[0]
        sides = holdout.split(rows, columns.holdout, [(position, count)])
        if columns.terms and isinstance(total, TermSummary):
            reader = first_pass(sides, self.executor, columns.missing)
            terms = waiting.admitted(expanded(reader, columns.terms, total), total, columns)
            self.warnings += recipes.about_knots(
                (s.columns for s in terms.terms), f"of {rows.label}"
            )
            both = first_pass(rows, self.executor, columns.missing) if columns.holdout else reader
            return terms, gathered(both).reordered(opened.order)
        sums = measure(sides, self.executor, columns.missing, self._tracked(opened, turn, count))
        sums = sums.reordered(opened.order)
        return sums, self._unsplit(sums, rows, opened) if columns.holdout else sums

    def _unsplit(self, sums: Summary, rows: Dataset, opened: Opened) -> Summary:
        """Return the moments of both sides together, by which the ledger knows the batch."""
        if not any(len(tally.marked) for tally in sums.tallies):
            return holdout.pooled(sums)
        # Filling each side's gaps anew would not agree with a later check to the last digits.
        return marginals(rows, self.executor, self.state.columns.missing).reordered(opened.order)

    def _folded(self, data: Dataset) -> Dataset:
        """Fold the variants, so that a sample has one key whichever alleles its file counts."""
        alleles = self.state.columns.alleles
        if alleles is None:
            return data
        return turned(data, Turn(frozenset(alleles.names), alleles.ploidy), folded)

    def _tracked(self, opened: Opened, turn: Turn, rows: int) -> Index | Callable[[Summary], Index]:
        """Return the columns to take cross-products of, or a function that chooses them."""
        state, total = self.state, self.state.total
        among = total.tracked if total.n else np.arange(total.p)

        def most(tallies: int) -> int:
            """Bound the first choice by the memory limit. A store never loses columns to it."""
            room = tracking.room(self.executor, state.columns, rows, tallies)
            return total.p if total.n else max(room, state.track or 0)

        least = tracking.least(state.track, total.n + rows)
        if len(among) <= min(least, most(len(total.responses))):
            return np.sort(opened.own(among))
        if self.claims.part and self.claims.part[1] > 1:
            return NONE  # Each part would choose others, and a merge keeps what all have.

        def choose(sums: Summary) -> Index:
            both = total.tracking(NONE) + state.columns.turned(sums.reordered(opened.order), turn)
            chosen = tracking.choose(both, among, state.track, most(len(sums.tallies)))
            return np.sort(opened.own(chosen))

        return choose


def share_of(count: int, part: tuple[int, int] | None) -> tuple[int, int]:
    """Return the start and the end of a part of so many things. Without a part, that is all."""
    number, parts = part or (1, 1)
    return count * (number - 1) // parts, count * number // parts
