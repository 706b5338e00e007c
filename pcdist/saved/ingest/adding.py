"""Adds the new rows of some data to a state. The caller commits it."""

import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted
from pcdist.execution.executor import Executor
from pcdist.moments.sums import NONE
from pcdist.saved.format.folder import Folder
from pcdist.saved.format.ledger import Batch
from pcdist.saved.format.state import State, write_summary
from pcdist.saved.ingest import recipes, tracking
from pcdist.saved.ingest.listing import files_of, path_of
from pcdist.saved.ingest.opening import open_batch, turn_of
from pcdist.saved.provenance import keys
from pcdist.saved.provenance.appends import written_until
from pcdist.saved.provenance.counted import Recogniser, Seen, seen_at, untouched
from pcdist.saved.provenance.keys import Signature
from pcdist.saved.provenance.origin import Opened, address_of, is_path, stamp_of
from pcdist.saved.summary import holdout
from pcdist.saved.summary.measure import marginals, measure, measure_terms
from pcdist.saved.summary.sums import Summary
from pcdist.saved.summary.terms import TermSummary
from pcdist.sources.base.alleles import Turn
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.wrappers.turned import Folded, turned
from pcdist.storage.location import Location
from pcdist.support.arrays import Index


@dataclass(frozen=True)
class Claims:
    """The user's statements about a batch: its name, and whether it is new or finished."""

    name: str | None = None
    new: bool = False
    finished: bool = False
    part: tuple[int, int] | None = None
    revive: bool = True  # Whether data that is a withdrawn batch, and no more, counts again.


@dataclass
class Adder:
    state: State
    folder: Folder
    executor: Executor
    reading: Mapping[str, Any]
    claims: Claims
    added: list[Batch] = field(default_factory=list)
    known: dict[int, Batch] = field(default_factory=dict)  # The counted batches that it met.
    waiting: int = 0
    warnings: list[str] = field(default_factory=list)

    def add(self, data: Any, y: Any, opened: Opened | None = None) -> None:
        """Add a source, or each file of a folder. `opened` is the source, if it is open already."""
        self.state.write_in(self.folder)
        location = Location.of(data, self._storage) if is_path(data) else None
        files = None if opened else batches_in(location, y, self._opens_alone(y))
        share = self.claims.part
        if files is not None and share and len(files) >= share[1]:
            files, share = files[slice(*_share(len(files), share))], None
        if files is None:
            self._add_source(data, y, location, opened, share)
        else:  # A withdrawn file may still lie in its folder.
            self.claims = replace(self.claims, revive=False)
        for file in files or ():
            self._add_source(path_of(file), y, file, None, share)
        address = address_of(location) if location else "the data"
        self.state.parts.pop(address, None)
        if self.claims.part and self.claims.part[1] > 1:
            self.state.parts[address] = {"of": self.claims.part[1], "have": [self.claims.part[0]]}

    @property
    def _storage(self) -> Mapping[str, Any] | None:
        return self.reading.get("storage_options")

    def _opens_alone(self, y: Any) -> Callable[[Location], object]:
        return lambda file: open_batch(
            self.state.columns, path_of(file), y, self.reading, self.executor
        )

    def _add_source(
        self,
        data: Any,
        y: Any,
        location: Location | None,
        opened: Opened | None,
        share: tuple[int, int] | None,
    ) -> None:
        if opened is None:
            seen = seen_at(self.state.ledger, address_of(location) if location else None)
            self._require_outside_counted(location)
            # A source is opened as it was before, unless the user says otherwise.
            reading = {**(seen[-1][1].reading if seen else {}), **self.reading}
            earlier = reading.pop("y", None)
            y = earlier if y is None else y
            stamp = stamp_of(location, (y, reading.get("covariates")), self._storage)
            if untouched(seen, stamp) and not self._revives(seen):
                self.known |= {batch.number: batch for batch, _ in seen}
                return
            opened = open_batch(self.state.columns, data, y, reading, self.executor, bool(seen))
        turn = turn_of(self.state.columns, opened.data, self.state.label)
        source = Recogniser(self.state, opened, self.executor, self.claims.new)
        source.check_known()
        start, stop = _share(source.length, share or (1, 1))
        whole = self._written(source, share)
        stop = min(stop, whole)
        for first, end in source.open_ranges(start, stop):
            source.find_copies(first, end)
        if self._revives(source.seen) and (self.claims.new or not source.open_ranges(start, stop)):
            source.forget([each for each in source.seen if each[0].withdrawn])
        fresh = [self._count(source, turn, *rows) for rows in source.open_ranges(start, stop)]
        beside = y, self.reading.get("covariates", opened.reading.get("covariates"))
        if opened.stamp != stamp_of(opened.location, beside, self._storage):
            raise PcdistError(
                f"{opened.data.label} changed while it was read. Run again once it is written."
            )
        self.warnings += turn.warnings if any(fresh) else ()
        self._note(source, [batch for batch in fresh if batch is not None], whole)

    def _require_outside_counted(self, location: Location | None) -> None:
        """Refuse a file of a folder that was counted as one source, as partitioned Parquet is."""
        address = address_of(location) if location and not self.claims.new else ""
        while address := address.rpartition("/")[0]:
            for batch, place in seen_at(self.state.ledger, address):
                if location and place.stamp and not batch.withdrawn:
                    raise PcdistError(
                        f"{location.label} lies in {address}, which was counted as one source in "
                        f"{batch}. Give `pcdist update` that folder, and it adds what is new."
                    )

    def _revives(self, seen: list[Seen]) -> bool:
        withdrawn = [batch.withdrawn for batch, _ in seen]
        return any(withdrawn) and (self.claims.new or (self.claims.revive and all(withdrawn)))

    def _written(self, source: Recogniser, share: tuple[int, int] | None) -> int:
        """Count the source's first rows that are written, and warn of the others."""
        for start, stop in () if self.claims.finished else source.open_ranges(0, source.length):
            since = source.modified_before(start)
            end = written_until(source.data, source.arrays, start, stop, since)
            if end == stop:
                continue
            found = (
                f"From row {end:,}, {source.data.label} has absent chunks or fill values, as it "
                "does while a writer appends to it"
            )
            fix = "or add --finished if those fill values are data."
            if share and share[1] > 1:
                raise PcdistError(f"{found}. Run again once it is written, {fix}")
            self.waiting += stop - end
            self.warnings.append(
                f"{found}, so {counted(source.length - end, 'row')} "
                f"{'was' if source.length - end == 1 else 'were'} not counted. "
                f"Run `pcdist update` once it is written, {fix}"
            )
            return end
        return source.length

    def _note(self, source: Recogniser, fresh: list[Batch], written: int) -> None:
        """Record the batches, the waiting rows and the warnings of a source that was read."""
        numbers = {batch.number for batch in fresh}
        self.known |= {b.number: b for b, _ in source.seen if b.number not in numbers}
        self.added += fresh
        ahead = source.opened.ahead
        self.waiting += ahead
        if ahead and written == source.length:
            self.warnings.append(
                f"The arrays of {source.data.label} differ in length by {counted(ahead, 'row')}, "
                "as they do while a writer appends to it. Only the rows that all have were "
                "counted. Run `pcdist update` once it is written."
            )
        if address := source.opened.address:
            self.state.uncounted.pop(address, None)
            left = sum(stop - start for start, stop in source.open_ranges(0, source.length))
            if left + ahead:
                self.state.uncounted[address] = left + ahead
        if fresh:
            # Without --finished, no absent chunk is among the rows that were counted.
            warnings = source.data.warnings
            self.warnings += [w for w in warnings if self.claims.finished or "absent and" not in w]

    def _count(self, source: Recogniser, turn: Turn, start: int, stop: int) -> Batch | None:
        state, opened = self.state, source.opened
        rows, share = opened.data.rows(start, stop), state.columns.holdout
        # Rows are numbered on from batch to batch, so the split is that of one read of them all.
        position = max(sum(batch.rows for batch in state.ledger), start) if share else 0
        found, whole = self._measured(opened, rows, turn, position)
        signature = Signature.of(whole, state.columns.by_name)
        if source.is_shuffled(signature, start, stop):
            return None
        found = state.columns.turned(found, turn)
        samples = keys.sample_keys(self._folded(opened.data), source.by_name, start, stop)
        if not self.claims.new:
            source.require_other_samples(samples)
        number, place = len(state.ledger) + 1, source.place(start, stop)
        name = self.claims.name or (opened.location.name if opened.location else f"batch-{number}")
        if opened.location and not self.claims.name and (start, stop) != (0, source.length):
            name += f"[{start}:{stop}]"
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
            places=[place],
            moments=write_summary(self.folder, found) if state.keep_batches else None,
            samples=self.folder.add("ledger", samples) if len(samples) else None,
            position=position,
        )
        if dropped := max(tally.sums.incomplete for tally in whole.tallies):
            self.warnings.append(
                f"Dropped {dropped:,} of the {counted(batch.rows, 'row')} of {name} for missing "
                "values. A store made with --missing mean would keep such rows."
            )
        state.ledger.put(batch)
        source.seen.append((batch, place))
        state.total = state.total + found
        return batch

    def _measured(
        self, opened: Opened, rows: Dataset, turn: Turn, position: int
    ) -> tuple[Summary, Summary]:
        """Return the sums to add to the store, and the moments by which the ledger knows them."""
        columns, total, count = self.state.columns, self.state.total, rows.x.shape[0]
        if columns.terms and isinstance(total, TermSummary):
            knots = columns.terms.knots
            terms, whole = measure_terms(rows, self.executor, columns.missing, knots, total)
            self.warnings += recipes.about_knots(
                (s.columns for s in terms.terms), f"of {rows.label}"
            )
            return terms, whole.reordered(opened.order)
        sides = holdout.split(rows, columns.holdout, [(position, count)])
        found = measure(sides, self.executor, columns.missing, self._tracked(opened, turn, count))
        found = found.reordered(opened.order)
        return found, self._unsplit(found, rows, opened) if columns.holdout else found

    def _unsplit(self, found: Summary, rows: Dataset, opened: Opened) -> Summary:
        """Return the moments of both sides together, by which the ledger knows the batch."""
        if not any(len(tally.marked) for tally in found.tallies):
            return holdout.pooled(found)
        # Filling each side's gaps anew would not agree with a later check to the last digits.
        return marginals(rows, self.executor, self.state.columns.missing).reordered(opened.order)

    def _folded(self, data: Dataset) -> Dataset:
        """Fold the variants, so that a sample has one key whichever alleles its file counts."""
        alleles = self.state.columns.alleles
        if alleles is None:
            return data
        return turned(data, Turn(frozenset(alleles.names), alleles.ploidy), Folded)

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

        def choose(found: Summary) -> Index:
            both = total.tracking(NONE) + state.columns.turned(found.reordered(opened.order), turn)
            chosen = tracking.choose(both, among, state.track, most(len(found.tallies)))
            return np.sort(opened.own(chosen))

        return choose


def batches_in(
    location: Location | None, y: Any, open_alone: Callable[[Location], object]
) -> list[Location] | None:
    """List the files of a folder or a glob. They are one source if `y` runs through them all."""
    files = files_of(location) if location else None
    if files and y is not None:
        try:
            open_alone(files[0])
        except PcdistError:
            return None
    return files or None


def _share(count: int, part: tuple[int, int]) -> tuple[int, int]:
    return count * (part[0] - 1) // part[1], count * part[0] // part[1]
