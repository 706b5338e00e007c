"""Decides which rows of a source the ledger already has.

Addresses, times and keys of single rows only say where to look. Rows are taken for a counted batch
without being read only where they are at its address and nothing there looks changed. In every
other case they are read, and must give the batch's signature.
"""

from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from pcdist.errors import PcdistError, counted
from pcdist.execution.executor import Executor
from pcdist.saved.format.ledger import RARE, Batch, Ledger, Place, uncovered
from pcdist.saved.format.state import StoreState
from pcdist.saved.provenance import appends, keys
from pcdist.saved.provenance.keys import Signature
from pcdist.saved.provenance.origin import Opened
from pcdist.saved.summary.measure import marginals
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.open.detect import is_zarr
from pcdist.support.arrays import Index
from pcdist.support.files import digest

Seen = tuple[Batch, Place]


def seen_at(ledger: Ledger, address: str | None) -> list[Seen]:
    batches = ledger.having("address", address) if address else []
    return [(b, place) for b in batches for place in b.places if place.address == address]


def untouched(seen: list[Seen], stamp: str | None) -> bool:
    """Say whether a table is unchanged since all of it was counted. It need not be opened then."""
    if not seen or stamp is None or any(place.stamp != stamp for _, place in seen):
        return False
    return not uncovered((batch.span(place) for batch, place in seen), 0, seen[0][1].length)


def _signature_of(
    data: Dataset, by_name: Index, executor: Executor, missing: str, start: int, stop: int
) -> Signature:
    return Signature.of(marginals(data.rows(start, stop), executor, missing), by_name)


class Recogniser:
    """For one source. With `new`, the user says that it is not one of the counted ones."""

    def __init__(self, state: StoreState, opened: Opened, executor: Executor, new: bool) -> None:
        self.state, self.opened, self.new = state, opened, new
        self.data, self.length = opened.data, opened.data.x.shape[0]
        self.by_name = opened.own(state.columns.by_name)
        self.key = cache(partial(keys.row_key, self.data, self.by_name))
        self._run = cache(partial(keys.run_key, self.data, self.by_name))
        about = self.data, self.by_name, executor, state.columns.missing
        self._signature = cache(partial(_signature_of, *about))
        seen = seen_at(state.ledger, opened.address)
        # The batches that this source holds. After a merge, one address can stand for sources on
        # different machines.
        self.seen = [each for each in seen if each[1].origin == self.key(0)] or seen
        known = min([self.length - 1, *(start for start, _ in self.open_ranges(0, self.length))])
        self.arrays = appends.stored_arrays(self.data, known)
        # Taken before any row is read, so that a write during the read shows next time.
        self.modified = max((t for each in self.arrays for t in each.times.values()), default=None)

    def run(self, end: str, start: int, stop: int) -> str | None:
        """Return the key of the "first" or the "last" run of these rows."""
        if stop - start < keys.RUN:
            return None
        return self._run(start if end == "first" else stop - keys.RUN)

    def _holds(self, batch: Batch, start: int) -> bool:
        stop = start + batch.rows
        return 0 <= start < stop <= self.length and self._signature(start, stop).matches(
            batch.ranges, batch.sketch
        )

    @cached_property
    def _appendable(self) -> bool:
        return self.opened.location is not None and is_zarr(self.opened.location)

    @property
    def _is_folder(self) -> bool:
        """Whether it is a folder of tables. If one has changed, the others still count."""
        return not self._appendable and bool(
            self.opened.location and self.opened.location.is_folder()
        )

    @cached_property
    def _stamp(self) -> str | None:
        if self.opened.address is None or self._appendable:
            return None
        return self.opened.stamp or digest(self.data.x.fingerprint(), self.data.side.fingerprint())

    def place(self, start: int, stop: int) -> Place:
        opened = self.opened
        ends = self.key(0), self.run("first", 0, self.length)
        place = Place(opened.address, start, self.length, *ends, opened.reading, self._stamp)
        if opened.address and self._appendable:
            return replace(place, modified=self.modified, tail=keys.tail(self.data, stop))
        return place

    def open_ranges(self, start: int, stop: int) -> list[tuple[int, int]]:
        return uncovered((batch.span(place) for batch, place in self.seen), start, stop)

    def modified_before(self, row: int) -> int | None:
        """Return when the source was last written, if it was counted while it ended at `row`."""
        ends = (p for batch, p in self.seen if batch.span(p)[1] == p.length == row)
        return next((place.modified for place in ends), None)

    def check_known(self) -> None:
        """Make sure that the batches at this address still have the rows that were counted."""
        suspects = self._suspects() if self.seen else []
        changed = [(b, place) for b, place in suspects if not self._holds(b, place.start)]
        live = [(batch, place) for batch, place in changed if not batch.withdrawn]
        if live and (not self.new or self._is_folder):
            raise self._changed(*live[0])
        self.forget(self.seen if live else changed)
        for batch, place in suspects:
            if (batch, place) in self.seen:
                self._record(batch, place, self.place(*batch.span(place)))

    def _suspects(self) -> list[Seen]:
        """Return the batches whose rows may have changed."""
        if not self._appendable:
            return [each for each in self.seen if each[1].stamp != self._stamp]
        batch, place = max(self.seen, key=lambda each: each[0].span(each[1])[1])
        end = batch.span(place)[1]
        if end > self.length or (place.origin, place.tail) != (
            self.key(0),
            keys.tail(self.data, end),
        ):
            return list(self.seen)
        seen = sorted(self.seen, key=lambda each: each[1].start)
        starts, stops = np.array([batch.span(place) for batch, place in seen]).T
        modified = np.array([place.modified or 0 for _, place in seen])
        suspect = np.zeros(len(seen), bool)
        for first, stop, time in (stored.chunks() for stored in self.arrays):
            # A chunk is as the last batch to have rows in it found it, unless it is newer. An
            # append rewrites the one with the last counted row, and the tail has covered that.
            newer = time > modified[np.maximum(np.searchsorted(starts, stop) - 1, 0)]
            for i in np.flatnonzero(newer & ((stop <= end) | (end == self.length))):
                suspect |= (starts < stop[i]) & (stops > first[i])
        return [seen[i] for i in np.flatnonzero(suspect)]

    def _changed(self, batch: Batch, place: Place) -> PcdistError:
        start, stop = batch.span(place)
        what = f"Rows {start:,} to {stop - 1:,} of {self.data.label} have changed"
        if stop > self.length:
            what = f"{self.data.label} has {self.length:,} rows, and has lost some"
        fix = "make the store again"
        if self.state.keep_batches:
            fix = f"withdraw batch {batch.number} and update again"
        fix = f"If they were corrected, {fix}. If the path now holds other samples, add --new."
        if self._is_folder:
            fix = "This store knows the folder only as a whole. Make it again with `pcdist stats`."
        return PcdistError(f"{what} since they were counted as {batch}. Nothing was added. {fix}")

    def _record(self, batch: Batch, old: Place | None, new: Place | None) -> None:
        """Replace, add or remove one of a batch's places."""
        batch = self.state.ledger.get(batch.number)
        places = [place for place in batch.places if place != old]
        if new is not None and new.address is not None:
            places.append(new)
        self.state.ledger.put(replace(batch, places=places))
        self.seen = [(b, p) for b, p in self.seen if (b.number, p) != (batch.number, old)]
        if new is not None:
            self.seen.append((batch, new))

    def forget(self, seen: list[Seen]) -> None:
        for batch, place in list(seen):
            self._record(batch, place, None)

    def _others(self, key: str, value: str, start: int, stop: int) -> list[Batch]:
        """Find the batches from other sources that have this mark, and so may be these rows."""
        marked = self.state.ledger.having(key, value)
        own = {batch.number for batch, _ in self.seen} if marked else set()
        whole = (start, stop) == (0, self.length)

        def convincing(batch: Batch) -> bool:
            if self.opened.keyed and batch.holdings is not None:
                return False
            if self.new:
                return bool(batch.head or batch.foot) and not batch.withdrawn
            # A source that was moved has each batch where it was before.
            moved = any(0 < p.start == start and p.origin == self.key(0) for p in batch.places)
            return batch.distinctive or moved or (whole and batch.rows == self.length)

        others = [batch for batch in marked if batch.number not in own and convincing(batch)]
        return sorted(others, key=lambda batch: batch.withdrawn)

    def find_copies(self, start: int, stop: int) -> None:
        """Recognise the counted batches that these rows begin or end with."""
        if not len(self.state.ledger):
            return
        for end in ("first", "last"):
            while start < stop and (rows := self._copy_at(end, start, stop)):
                start, stop = (start + rows, stop) if end == "first" else (start, stop - rows)
        for end in () if self.new or start == stop else ("first", "last"):
            if batch := self._sharing(end, start, stop):
                if self.is_shuffled(self._signature(start, stop), start, stop):
                    return
                raise PcdistError(
                    f"{self.data.label} has the {end} rows of {batch}, and yet differs from it: it "
                    "is a part of that batch, or a corrected copy. Nothing was added. Give only "
                    "rows that the store lacks, or use `pcdist update --new` if these are other "
                    "samples."
                )

    def _copy_at(self, end: str, start: int, stop: int) -> int:
        """Return the length of the counted batch at one end of these rows, or 0."""
        for batch in self._others(
            end, self.key(start if end == "first" else stop - 1), start, stop
        ):
            at = start if end == "first" else stop - batch.rows
            if batch.rows <= stop - start and self._is_copy(batch, at):
                self._record(batch, None, self.place(at, at + batch.rows))
                return batch.rows
        return 0

    def _sharing(self, end: str, start: int, stop: int) -> Batch | None:
        """Return a batch that counts, and begins or ends as these rows do."""
        key, run = self.key(start if end == "first" else stop - 1), self.run(end, start, stop)
        for batch in self._others(end, key, start, stop):
            same_run = run is not None and run == (batch.head if end == "first" else batch.foot)
            too_short = stop - start < keys.RUN and key.startswith(RARE)
            if not batch.withdrawn and (same_run or too_short):
                return batch
        return None

    def _is_copy(self, batch: Batch, start: int) -> bool:
        ends = self.key(start), self.key(start + batch.rows - 1)
        return ends == (batch.first, batch.last) and self._holds(batch, start)

    def require_other_samples(self, samples: Index) -> None:
        """Refuse rows that a batch from elsewhere has, by their IDs and values."""
        own = {batch.number for batch, _ in self.seen}
        for batch in self.state.ledger.with_samples() if len(samples) else ():
            if batch.number not in own and (
                count := keys.repeated(samples, self.state.samples_of(batch), batch)
            ):
                raise PcdistError(
                    f"{self.data.label} has {counted(count, 'row')} with the sample IDs and the "
                    f"values of rows in {batch}, which would count twice. Nothing was added. Give "
                    "only rows that the store lacks, or use `pcdist update --new` if these are "
                    "other samples."
                )

    def is_shuffled(self, signature: Signature, start: int, stop: int) -> bool:
        """Say whether these rows are a counted batch's in another order, and record it if so."""
        for batch in self._others("ranges", signature.ranges, start, stop):
            if batch.n and not batch.withdrawn and signature.matches(batch.ranges, batch.sketch):
                self._record(batch, None, self.place(start, stop))
                return True
        return False
