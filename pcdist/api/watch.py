"""`watch`: follows a growing source or a folder of batches, and selects after each batch."""

import gc
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, Unpack

from pcdist.api import saved
from pcdist.api.keywords import TestKeywords, WatchKeywords
from pcdist.api.select import select
from pcdist.errors import PcdistError
from pcdist.execution.options import RunKeywords, RunOptions
from pcdist.report.files import folder_of_response, make_folder
from pcdist.results.changes import Change, Step
from pcdist.results.selection import Selection
from pcdist.results.watch import WatchHistory, WatchLook, earlier_looks
from pcdist.saved.detect import holds_statistics
from pcdist.saved.format.folder import StorePath, require_store, store_at
from pcdist.saved.format.state import StoreState, load
from pcdist.saved.ingest import merging
from pcdist.saved.ingest.intake import Claims
from pcdist.saved.ingest.listing import files_of, path_of
from pcdist.saved.ingest.opening import require_same_settings, require_unchanged
from pcdist.saved.provenance.counted import seen_at, untouched
from pcdist.saved.provenance.origin import address_of, stamp_of
from pcdist.saved.supply import require_window
from pcdist.search.options import SearchOptions, refuse_anytime_window
from pcdist.sources.open.detect import is_zarr
from pcdist.sources.open.lakes import DELTA_LOG
from pcdist.sources.options import ReadOptions, refuse_row_options
from pcdist.sources.roles.coder import SET_ASIDE
from pcdist.storage.location import Location, is_path
from pcdist.support.files import digest
from pcdist.support.keywords import public
from pcdist.support.notices import gravest, kind_of

_SETTLE = 1.0  # The longest that a table must have stayed the same before it is read, in seconds.
_MANY_LOOKS = "The tests hold at one look, and each further look can select an unrelated column."
_ANYTIME_FIX = "--anytime gives a cutoff that holds over all looks."
_WINDOWS_FIX = "No cutoff holds over all windows; a smaller level makes such columns rarer."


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
    batch_by: str | None = None,
    finished: bool = False,
    out: str | os.PathLike[str] | None = None,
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
    out
        A folder for the latest result and report, which plots each kept column's evidence against
        the rows so far. A later watch with the same store and tests continues that plot.
    anytime
        Use a cutoff that holds over all the looks. Without it, each look is a new chance for an
        unrelated column to be selected.
    window, approximate, alpha, rule, max_order, refine, refine_alpha, fdr, min_gain, holdout
        As for `pcdist.select`.
    y, keep_batches, batch_by, finished, **options
        As for `pcdist.stats`.

    Yields
    ------
    A `Step` for each response: for the store as it stands, and then after each batch. A batch that
    cannot be added gives one step with `error` set, and is tried again when it changes.

    >>> import numpy as np, pandas as pd, pcdist
    >>> batch = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=[*"aby"])
    >>> batch.assign(y=batch.y + batch.a).to_csv("march.csv", index=False)
    >>> for step in pcdist.watch("march.csv", "watched.stats", once=True, anytime=True):
    ...     print(step.entered)
    ['a']
    """
    if not is_path(source):
        raise PcdistError("watch follows a path or a URL. Add data in memory with pcdist.update.")
    if not isinstance(interval, Real) or not 0 < interval < float("inf"):
        raise PcdistError(f"--interval must be a number of seconds above 0, not {interval!r}.")
    require_window(window)
    rest: dict[str, Any] = dict(options)
    search = {key: rest.pop(key) for key in ("alpha", *TestKeywords.__annotations__) if key in rest}
    refuse_anytime_window(SearchOptions(**search), window)
    refuse_row_options(options, store=True)
    viewing = {"window": window, "approximate": rest.pop("approximate", None)}
    making = {
        "keep_batches": keep_batches or window is not None,
        "batch_by": batch_by,
        "holdout": search.get("holdout"),
    }
    watcher = _Watcher(source, stats, y, rest, search | viewing, making, finished)
    if out is not None:
        watcher.reports = _Reports(Location.to_write(out, watcher.storage), search, window)
    return watcher.follow(interval, once)


class _Reports:
    """Keeps a folder current: for several responses, a folder inside it for each."""

    def __init__(self, folder: Location, tests: Mapping[str, Any], window: int | None) -> None:
        self.folder, self.tests = folder, (sorted(tests.items()), window)
        self.windowed = window is not None
        self.looks: dict[str, list[WatchLook]] = {}
        make_folder(folder)

    def write(self, state: StoreState, result: Selection, warnings: list[str]) -> None:
        name, responses, folder = result.response, state.columns.responses, self.folder
        if len(responses) > 1:
            folder = folder_of_response(folder, responses.index(name) + 1, name)
        watch = digest(state.ledger.get(1).id, name, self.tests)
        rows = state.total.n if self.windowed else result.n or 0
        earlier = self.looks.get(name) or earlier_looks(folder, watch)
        self.looks[name] = [
            *(look for look in earlier if look.rows < rows),
            WatchLook.at(result, rows),
        ]
        WatchHistory(result, self.looks[name], watch, warnings).save(folder)


class _Watcher:
    """Adds each batch that arrives to the store, and selects from the store."""

    def __init__(
        self,
        source: str | os.PathLike[str],
        stats: StorePath,
        y: Any,
        options: Mapping[str, Any],
        search: dict[str, Any],
        making: dict[str, Any],
        finished: bool,
    ) -> None:
        """`making` has the keywords of `stats` with which the first batch makes the store."""
        reading = RunOptions.split(options)[0]
        self.storage = ReadOptions.from_keywords(**reading).storage_options
        self.source, self.store = Location.of(source, self.storage), store_at(stats, self.storage)
        self.y, self.options, self.finished = y, options, finished
        self.beside: tuple[Any, Any] = y, options.get("covariates")
        self.making = making
        running = {
            key: value for key, value in options.items() if key in RunKeywords.__annotations__
        }
        self.search = {**search, **running, "storage_options": self.storage}
        self.selected: dict[str, list[str]] = {}
        self.handled: dict[str, str] = {}  # How each batch looked when it was last tried.
        self.reported: dict[str, str] = {}  # The last error of each.
        self.reports: _Reports | None = None
        fix = _WINDOWS_FIX if search["window"] else _ANYTIME_FIX
        self.caveat, self.cautioned = [f"{_MANY_LOOKS} {fix}"] * (not search.get("anytime")), False
        if self._store_exists():
            require_store(self.store)
            state = load(self.store)
            require_same_settings(state.columns, reading, state.label)
            for key in ("holdout", "batch_by"):
                require_unchanged(key, making[key], getattr(state.columns, key), state.label)
            if making["keep_batches"]:
                merging.require_batches(state, "--window" if search["window"] else "--keep-batches")
        if not (self.source.is_file() or self.source.is_folder() or "*" in self.source.label):
            raise PcdistError(f"{self.source.label} does not exist.")

    def _store_exists(self) -> bool:
        store = self.store
        return holds_statistics(store) if store.remote else os.path.lexists(store.address)

    def follow(self, interval: float, once: bool) -> Iterator[Step]:
        if holds_statistics(self.store):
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
                    gc.collect()  # Python does not know how much a batch's few cycles hold.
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
        """Return text that changes with any file of a batch, and with the table of responses."""
        tables = [Location.of(each, self.storage) for each in self.beside if is_path(each)]
        beside = " ".join(table.stamp() for table in tables if table.is_file())
        if batch.is_file():
            return f"{batch.stamp()} {beside}"
        files = batch.files()  # A web server's listing has no stamps.
        return digest(beside, [(f, files[f] or (batch / f).stamp()) for f in sorted(files)])

    def _arrived(self, pause: float) -> Sequence[tuple[Location, str | None]]:
        """List the batches that changed, each with its look, or None while it is still changing."""
        looks = [(batch, self._look(batch)) for batch in self._batches()]
        looks = [(batch, look) for batch, look in looks if self.handled.get(batch.address) != look]
        # Zarr shows its unwritten rows, and a log lists only the files that are whole.
        tables = {b.address for b, _ in looks if not (is_zarr(b) or (b / DELTA_LOG).is_folder())}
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
        if self._store_exists():
            return saved.add(
                store, path, self.y, Claims(finished=self.finished, revive=False), options
            )
        return saved.stats(path, store, self.y, finished=self.finished, **self.making, **options)

    def _report(self, key: str, batch: Location, error: PcdistError) -> Iterator[Step]:
        if self.reported.get(key) != str(error):
            self.reported[key] = str(error)
            yield Step(batch.label, error=str(error))

    def _select(self, label: str | None, change: Change | None) -> Iterator[Step]:
        added, notes = (change.added, change.warnings) if change else (0, [])
        # Each result names the columns that are set aside. Only the first batch's reasons matter.
        reasons = [] if self.selected else gravest(notes)
        notes = [note for note in notes if kind_of(note) != SET_ASIDE or note in reasons]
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
            warnings = list(dict.fromkeys([*notes, *result.warnings]))
            if self.reports:
                self.reports.write(state, result, [*self.caveat, *result.warnings])
            warnings += self.caveat * (not self.cautioned)
            self.cautioned = True
            yield Step(label, response, added, result.n, now, entered, left, warnings)
