"""Adds the sources whose rows the ledger knows one by one, by their keys.

Those are lakes and streams, and every table of a store that has had one, or has `--batch-by`.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pcdist.errors import NoRows, PcdistError
from pcdist.saved.format.ledger import RARE, Holding
from pcdist.saved.format.state import StoreState
from pcdist.saved.ingest import batching
from pcdist.saved.ingest.intake import Intake, share_of
from pcdist.saved.ingest.listing import arrival_of, arrivals, is_lake
from pcdist.saved.ingest.opening import turn_of
from pcdist.saved.provenance import keys
from pcdist.saved.provenance.counted import Recogniser, seen_at, untouched
from pcdist.saved.provenance.holdings import Arrival, Holdings, KeySet, reading_at
from pcdist.saved.provenance.origin import address_of, stamp_of
from pcdist.sources.base.source import edges, spans
from pcdist.sources.genotypes.lists import members_at
from pcdist.sources.open.detect import is_zarr
from pcdist.sources.open.files import lake_at
from pcdist.sources.open.lakes import Files, History
from pcdist.storage.faults import Changed
from pcdist.storage.location import Location

_BYTES_A_ROW = 128  # For its key and its batch, while it is compared with the counted rows.


def follow(
    intake: Intake, data: Any, y: Any, location: Location | None, part: tuple[int, int] | None
) -> bool:
    """Add the new rows of a source. Return False if it is to be known by its places instead."""
    state, new = intake.state, intake.claims.new
    address = address_of(location) if location else None
    keyed = state.columns.batch_by or state.ledger.format >= 6 or isinstance(data, Files)
    if not (keyed or is_lake(location)):
        return False
    is_array = location and (is_zarr(location) or members_at(location))
    lake = None
    if location and not is_array and location.is_folder():
        lake = lake_at(location, intake.executor)
    if is_array or (part and len(lake.entries if lake else "1") < part[1]):
        if state.columns.batch_by:
            raise PcdistError(
                "--batch-by is for tables, and --part then needs a file for each part."
            )
        return False
    # Rows join the batch of their name: one of this source's now, or under --batch-by any.
    intake.numbers = {b.name: b.number for b in state.live()} if state.columns.batch_by else {}
    y, reading = intake.as_before(reading_at(state.ledger, address), y)
    beside = [each for each in (y, reading.get("covariates")) if each is not None]
    if lake and not beside:
        stamps = {name: entry.stamp for name, entry in lake.entries.items()}
        holdings = Holdings(state, intake.folder, Holding(address, stamps, lake.version), new)
        history = lake.history(holdings.version)
        unread = [
            n for n in stamps if not (n in holdings.read or _is_counted(state, lake.root / n))
        ]
        waiting = [*arrivals(lake, unread[slice(*share_of(len(unread), part))], history.appended)]
        for arrival in waiting:
            # Without a log, files that share rows may be copies. Those are compared one by one.
            doubtful = len(arrival.files) > 1 and lake.version is None
            with suppress(NoRows):
                if not _add(intake, arrival, None, reading, holdings, doubtful):
                    waiting += [arrival_of(lake, [name]) for name in arrival.files]
    else:
        stamps = {"": stamp_of(location, beside, intake.storage)} if address else {}
        holdings, history = Holdings(state, intake.folder, Holding(address, stamps), new), History()
        if not holdings.read:
            name = location.name if location else f"batch-{len(state.ledger) + 1}"
            _add(intake, Arrival(data, name, stamps, {}), y, reading, holdings)
    intake.warnings += holdings.settle(location.label if location else "The data", history)
    intake.known |= holdings.met()
    return not holdings.reread or follow(intake, data, y, location, part)


def _is_counted(state: StoreState, file: Location) -> bool:
    """Say whether a file was counted as a batch of its own, before its folder became a lake."""
    seen = seen_at(state.ledger, address_of(file))
    return bool(seen) and untouched(seen, file.stamp())


def _add(
    intake: Intake,
    arrival: Arrival,
    y: Any,
    reading: Mapping[str, Any],
    holdings: Holdings,
    doubtful: bool = False,
) -> bool:
    """Count the rows that no batch has. If `doubtful`, give up at once unless no row repeats."""
    state, executor, batch_by = intake.state, intake.executor, intake.state.columns.batch_by
    opened = intake.open(arrival.data, y, reading, wants_ids=bool(state.ledger.with_samples()))
    stamp, turn = arrival.files and opened.data.x.fingerprint(), turn_of(state.columns, opened.data)
    runs = spans(edges(opened.data.x.shape[0], executor.budget.held // _BYTES_A_ROW))
    for rows in runs:
        data = opened.data.rows(rows.start, rows.stop)
        own = keys.row_keys(data, executor)
        names, codes = [intake.claims.name or arrival.name], np.zeros(len(own), np.int64)
        if batch_by:
            names, codes = batching.values_of(opened.table, arrival.partition, batch_by, rows)
            own += keys.name_keys(names).view(np.int64)[codes]
        first = keys.row_key(data, opened.own(state.columns.by_name), 0)
        key_set = KeySet(own, rare=first.startswith(RARE))
        doubtful &= not (rows.start or key_set.of_codes)
        if doubtful and (len(runs) > 1 or key_set.repeats):
            return False
        owners = holdings.owners(key_set, arrival)
        fresh = owners == 0
        for code, at, piece in batching.pieces(data, np.where(fresh, codes, -1), executor.budget):
            # These rows may still be those of a batch that has no keys.
            unplaced = replace(opened, data=piece, location=None, address=None, keyed=True)
            source, name = Recogniser(state, unplaced, executor, intake.claims.new), names[code]
            source.find_copies(0, len(at))
            for span in source.open_ranges(0, len(at)):
                intake.count(source, turn, *span, name, arrival.partition)
            for batch, place in source.seen:
                owners[at[slice(*batch.span(place))]] = batch.number
                intake.known |= {batch.number: batch} if batch.holdings is None else {}
        holdings.hold(own, owners, fresh, arrival, opened.reading)
        intake.warnings += opened.data.warnings if fresh.any() else ()
    if arrival.files and stamp != opened.data.x.fingerprint():
        raise Changed.at(opened.data.label)
    return True
