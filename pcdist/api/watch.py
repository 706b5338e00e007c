"""`watch`: follows a growing source or a folder of batches, and selects after each batch."""

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, Unpack

from pcdist.api import saved
from pcdist.api.keywords import TestKeywords, WatchKeywords
from pcdist.api.select import select
from pcdist.errors import PcdistError
from pcdist.execution.executor import RunKeywords, RunOptions
from pcdist.results.changes import Change, Step
from pcdist.saved.detect import is_statistics
from pcdist.saved.format.folder import StorePath, require_local, require_store
from pcdist.saved.format.state import load
from pcdist.saved.ingest import merging
from pcdist.saved.ingest.adding import Terms
from pcdist.saved.ingest.listing import files_of, path_of
from pcdist.saved.ingest.opening import require_same_settings
from pcdist.saved.provenance.counted import seen_at, untouched
from pcdist.saved.provenance.origin import address_of, is_path, is_zarr, stamp_of
from pcdist.search.options import SearchOptions
from pcdist.sources.location import Location
from pcdist.sources.options import ReadOptions, refuse_row_options
from pcdist.support.files import digest
from pcdist.support.keywords import public

_SETTLE = 1.0  # The longest that a table must have stayed the same before it is read, in seconds.


@public
def watch(
    source: str | os.PathLike[str],
    stats: StorePath,
    y: Any = None,
    *,
    interval: float = 5.0,
    once: bool = False,
    window: int | None = None,
    keep_batches: bool = False,
    finished: bool = False,
    **options: Unpack[WatchKeywords],
) -> Iterator[Step]:
    """Add each batch of `source` to the store at `stats` as it arrives, and yield what changed.

    Parameters
    ----------
    source
        A Zarr store or a table that grows, or a folder or glob of batches.
    stats
        The statistics store. The first batch makes it, if it does not exist.
    interval
        Seconds between looks at the source.
    once
        Take what is there now, and end.
    window, alpha, rule, max_order, refine, refine_alpha
        As for `pcdist.select`.
    y, keep_batches, finished, **options
        As for `pcdist.stats`.

    Yields
    ------
    A `Step` for each response: for the store as it stands, and then after each batch. A batch that
    cannot be added gives one step with `error` set, and is tried again when it changes.
    """
    if not is_path(source):
        raise PcdistError("watch follows a path or a URL. Add data in memory with pcdist.update.")
    if not isinstance(interval, Real) or not 0 < interval < float("inf"):
        raise PcdistError(f"--interval must be a number of seconds above 0, not {interval!r}.")
    if window is not None and window < 1:
        raise PcdistError(f"--window must be a number of batches, 1 or more, not {window!r}.")
    rest: dict[str, Any] = dict(options)
    search = {key: rest.pop(key) for key in ("alpha", *TestKeywords.__annotations__) if key in rest}
    SearchOptions(**search)
    refuse_row_options(options)
    watcher = _Watcher(source, stats, y, rest, {**search, "window": window}, keep_batches, finished)
    return watcher.follow(interval, once)


class _Watcher:
    def __init__(
        self,
        source: str | os.PathLike[str],
        stats: StorePath,
        y: Any,
        options: Mapping[str, Any],
        search: dict[str, Any],
        keep_batches: bool,
        finished: bool,
    ) -> None:
        reading = RunOptions.split(options)[0]
        self.storage = ReadOptions.from_keywords(**reading).storage_options
        self.source, self.store = Location.of(source, self.storage), require_local(stats)
        self.y, self.options, self.finished = y, options, finished
        self.beside: tuple[Any, Any] = y, options.get("covariates")
        self.keep_batches = keep_batches or search["window"] is not None
        running = {
            key: value for key, value in options.items() if key in RunKeywords.__annotations__
        }
        self.search = {**search, **running, "storage_options": self.storage}
        self.selected: dict[str, list[str]] = {}
        self.handled: dict[str, str] = {}  # How each batch looked when it was last tried.
        self.reported: dict[str, str] = {}  # The last error of each.
        if os.path.lexists(self.store.address):
            require_store(self.store)
            state = load(self.store)
            require_same_settings(state.columns, reading, state.label)
            if self.keep_batches:
                merging.require_batches(state, "--window" if search["window"] else "--keep-batches")
        if not (self.source.is_file() or self.source.is_folder() or "*" in self.source.label):
            raise PcdistError(f"{self.source.label} does not exist.")

    def follow(self, interval: float, once: bool) -> Iterator[Step]:
        if is_statistics(self.store.address, None):
            self._skip_counted()
            yield from self._select(None, None)
        while True:
            try:
                batches = self._arrived(min(interval, _SETTLE))
                self.reported.pop("", None)
            except PcdistError as error:  # The source is out of reach, perhaps not for long.
                batches = []
                yield from self._report("", self.source, error)
            for batch, look in batches:
                if look is not None:
                    yield from self._take(batch, look)
                elif once:
                    yield Step(batch.label, error=f"{batch.label} is still being written.")
            if once:
                return
            time.sleep(interval)

    def _batches(self) -> list[Location]:
        files = files_of(self.source)
        if files is None and (self.source.is_file() or self.source.is_folder()):
            return [self.source]
        if files is None and "*" not in self.source.label:
            raise PcdistError(f"{self.source.label} does not exist.")
        return files or []

    def _skip_counted(self) -> None:
        """After a restart, pass over the counted tables with one read of the ledger."""
        ledger = load(self.store).ledger
        for batch in self._batches():
            look, seen = self._look(batch), seen_at(ledger, address_of(batch))
            if untouched(seen, stamp_of(batch, self.beside, self.storage)):
                self.handled[batch.address] = look

    def _look(self, batch: Location) -> str:
        """Text that changes with any file of a batch, and with the table of responses."""
        tables = [Location.of(each, self.storage) for each in self.beside if is_path(each)]
        beside = " ".join(table.stamp() for table in tables if table.is_file())
        if batch.is_file():
            return f"{batch.stamp()} {beside}"
        files = batch.files()  # A web server's listing has no stamps.
        return digest(beside, [(f, files[f] or (batch / f).stamp()) for f in sorted(files)])

    def _arrived(self, pause: float) -> Sequence[tuple[Location, str | None]]:
        """The batches that changed, and how they look: None for a table that is still changing."""
        looks = [(batch, self._look(batch)) for batch in self._batches()]
        looks = [(batch, look) for batch, look in looks if self.handled.get(batch.address) != look]
        tables = {batch.address for batch, _ in looks if not is_zarr(batch)}
        if not tables:
            return looks
        time.sleep(pause)
        return [
            (batch, None if batch.address in tables and self._look(batch) != look else look)
            for batch, look in looks
        ]

    def _take(self, batch: Location, look: str) -> Iterator[Step]:
        try:
            change = self._add(path_of(batch))
        except PcdistError as error:
            # A fault of the batch stays until it changes. One of the disk or the network may not.
            if not isinstance(error.__cause__, OSError):
                self.handled[batch.address] = look
            yield from self._report(batch.address, batch, error)
            return
        self.handled[batch.address] = look
        if change.added:
            self.reported.pop(batch.address, None)
            yield from self._select(batch.label, change)
        elif change.waiting:
            yield from self._report(batch.address, batch, PcdistError(change.warnings[0]))

    def _add(self, path: str) -> Change:
        store, options = path_of(self.store), self.options
        if os.path.lexists(self.store.address):
            return saved.add(
                store, path, self.y, Terms(finished=self.finished, revive=False), options
            )
        return saved.stats(
            path, store, self.y, keep_batches=self.keep_batches, finished=self.finished, **options
        )

    def _report(self, key: str, batch: Location, error: PcdistError) -> Iterator[Step]:
        if self.reported.get(key) != str(error):
            self.reported[key] = str(error)
            yield Step(batch.label, error=str(error))

    def _select(self, label: str | None, change: Change | None) -> Iterator[Step]:
        added, notes = (change.added, change.warnings) if change else (0, [])
        state = load(self.store)
        for response in state.columns.responses:
            try:
                result = select(path_of(self.store), response=response, **self.search)
            except PcdistError as error:  # Too few rows so far, say. The batch is counted.
                yield Step(label, response, added, state.total.n, warnings=[*notes, str(error)])
                continue
            before = self.selected.get(response, [] if change else result.selected)
            now = self.selected[response] = list(result.selected)
            entered, left = (
                [n for n in a if n not in b] for a, b in ((now, before), (before, now))
            )
            warnings = [*notes, *result.warnings]
            yield Step(label, response, added, result.n, now, entered, left, warnings)
