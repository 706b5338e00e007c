"""Adds the new rows of some data to a state. The caller commits it."""

from dataclasses import replace
from functools import partial
from typing import Any

from pcdist.errors import PcdistError, counted, listing
from pcdist.saved.format.ledger import Batch
from pcdist.saved.ingest.following import follow
from pcdist.saved.ingest.intake import Intake, share_of
from pcdist.saved.ingest.listing import batches_in, path_of
from pcdist.saved.ingest.opening import open_batch, turn_of
from pcdist.saved.provenance.appends import written_until
from pcdist.saved.provenance.counted import Recogniser, Seen, seen_at, untouched
from pcdist.saved.provenance.origin import Opened, address_of, stamp_of
from pcdist.storage.faults import Changed
from pcdist.storage.location import Location, is_path
from pcdist.support.notices import grave


class Adder(Intake):
    """Finds the sources in some data, and adds those whose rows are known by their places."""

    def add(self, data: Any, y: Any, opened: Opened | None = None) -> None:
        """Add a source, or each file of a folder. `opened` is the source, if it is open already."""
        self.state.write_in(self.folder)
        location = Location.of(data, self.storage) if is_path(data) else None
        address = address_of(location) if location else "the data"
        whole = opened or self.state.ledger.having("address", address)
        files = None if whole else batches_in(data, y, self.storage, partial(self._open_file, y))
        share = self.claims.part
        if files is not None and share and len(files) >= share[1]:
            files, share = files[slice(*share_of(len(files), share))], None
        if files is None:
            self._add_source(data, y, location, opened, share)
        else:  # A withdrawn file may still lie in its folder.
            self.claims = replace(self.claims, revive=False)
        for file in files or ():
            self._add_source(path_of(file), y, file, None, share)
        self.state.parts.pop(address, None)
        if self.claims.part and self.claims.part[1] > 1:
            self.state.parts[address] = {"of": self.claims.part[1], "have": [self.claims.part[0]]}
        if self.dropped:
            rows = counted(sum(b.rows for b in self.added if b.name in self.dropped), "row")
            self.warnings.append(
                f"Dropped {self.dropped.total():,} of the {rows} of {listing([*self.dropped], 4)} "
                "for missing values. A store made with --missing mean would keep such rows."
            )
        self.warnings += [
            grave(f"In {listing(list(names), 4)}, unlike in earlier batches, {fault}.", "unlike")
            for fault, names in self.unlike.items()
        ]

    def _open_file(self, y: Any, file: Location) -> Opened:
        return open_batch(self.state.columns, path_of(file), y, self.reading, self.executor)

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
            if not seen and follow(self, data, y, location, share):
                return
            y, reading = self.as_before(seen[-1][1].reading if seen else {}, y)
            stamp = stamp_of(location, (y, reading.get("covariates")), self.storage)
            if untouched(seen, stamp) and not self._revives(seen):
                self.known |= {batch.number: batch for batch, _ in seen}
                return
            opened = self.open(data, y, reading, known=bool(seen))
        turn = turn_of(self.state.columns, opened.data, self.state.label)
        source = Recogniser(self.state, opened, self.executor, self.claims.new)
        source.check_known()
        start, stop = share_of(source.length, share)
        whole = self._written(source, share)
        stop = min(stop, whole)
        for first, end in source.open_ranges(start, stop):
            source.find_copies(first, end)
        if self._revives(source.seen) and (self.claims.new or not source.open_ranges(start, stop)):
            source.forget([each for each in source.seen if each[0].withdrawn])
        fresh = [self.count(source, turn, *rows) for rows in source.open_ranges(start, stop)]
        beside = y, self.reading.get("covariates", opened.reading.get("covariates"))
        if opened.stamp != stamp_of(opened.location, beside, self.storage):
            raise Changed.at(opened.data.label)
        self.warnings += turn.warnings if any(fresh) else ()
        self._note(source, [batch for batch in fresh if batch is not None], whole)

    def _require_outside_counted(self, location: Location | None) -> None:
        """Refuse a file of a folder that was counted as one source, as a lake is."""
        address = address_of(location) if location and not self.claims.new else ""
        while address := address.rpartition("/")[0]:
            for batch in self.state.ledger.having("address", address):
                stamped = batch.holdings or any(place.stamp for place in batch.places)
                if location and stamped and not batch.withdrawn:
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
            fault = (
                f"From row {end:,}, {source.data.label} has absent chunks or fill values, as it "
                "does while a writer appends to it"
            )
            fix = "or add --finished if those fill values are data."
            if share and share[1] > 1:
                raise PcdistError(f"{fault}. Run again once it is written, {fix}")
            self.waiting += stop - end
            self.warnings.append(
                f"{fault}, so {counted(source.length - end, 'row')} "
                f"{'was' if source.length - end == 1 else 'were'} not counted. "
                f"Run `pcdist update` once it is written, {fix}"
            )
            return end
        return source.length

    def _note(self, source: Recogniser, fresh: list[Batch], written: int) -> None:
        """Record the batches, the waiting rows and the warnings of a source that was read."""
        numbers = {batch.number for batch in fresh}
        self.known |= {b.number: b for b, _ in source.seen if b.number not in numbers}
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
