"""`stats`, `update`, `merge`, `withdraw` and `info`. docs/updates.md is their manual."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from copy import deepcopy
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, Unpack

from pcdist.api.keywords import StatsKeywords, StoreKeywords
from pcdist.api.select import select
from pcdist.errors import PcdistError, counted, listing
from pcdist.execution.executor import Executor
from pcdist.execution.options import RunOptions
from pcdist.execution.start import start
from pcdist.results.changes import Change
from pcdist.results.selection import Selection
from pcdist.saved.drift import CHANGED
from pcdist.saved.format.folder import Folder, StorePath, change, create, store_at
from pcdist.saved.format.state import Columns, StoreState, intact, load, read
from pcdist.saved.ingest import choosing, merging, recipes, tracking, waiting
from pcdist.saved.ingest.adding import Adder
from pcdist.saved.ingest.first import first_look
from pcdist.saved.ingest.intake import Claims
from pcdist.saved.ingest.listing import is_lake
from pcdist.saved.ingest.opening import require_same_settings
from pcdist.saved.summary.pairs import StoredPair, names_of, stored_pair
from pcdist.search.options import require_share
from pcdist.sources.open.streams import rereadable
from pcdist.sources.options import refuse_row_options
from pcdist.sources.roles.coder import SET_ASIDE
from pcdist.storage.location import Location, is_path
from pcdist.support.keywords import public
from pcdist.support.notices import kind_of

_ORDER = 1  # It keeps short the search for the columns whose effects are compared.


@public
def stats(
    data: Any,
    output: StorePath,
    y: Any = None,
    *,
    keep_batches: bool = False,
    batch_by: str | None = None,
    holdout: float | None = None,
    track: int | None = None,
    part: str | tuple[int, int] | None = None,
    knots: StorePath | None = None,
    name: str | None = None,
    finished: bool = False,
    overwrite: bool = False,
    checkpoint: str | Path | None = None,
    **options: Unpack[StatsKeywords],
) -> Change:
    """Read `data` once, and keep its moments in a new statistics store at the path or URL `output`.

    Parameters
    ----------
    data, y
        What `pcdist.select` takes. Each file of a folder or a glob is a batch.
    keep_batches
        Also keep each batch's own moments, which `withdraw` and `select(window=)` need.
    batch_by
        A column, such as the day. Each of its values is then a batch, which is kept.
    holdout
        Keep this share of every batch's rows apart. Selections from the store then use the other
        rows, and these confirm them.
    track
        Of wide data, keep cross-products for at least this many columns.
    part
        `(i, N)` or `"i/N"`: read only the i-th of N shares, counting from 1. `merge` joins them.
    knots
        A store whose knots the curves are to have, so that the two can be merged.
    name
        What the ledger calls the batch. By default, the name of its file.
    finished
        The Zarr store is wholly written: its absent chunks and last fill values are data.
    overwrite
        Replace a statistics store at `output`. Nothing else is ever replaced.
    checkpoint
        A folder that keeps finished work, so that the same call resumes after a kill.
    **options
        The reading and running keywords of `pcdist.select`. With `auto`, `factors`, `categorical`,
        `curves`, `dates`, `family` or `missing="indicate"`, the store holds those terms.

    Examples
    --------
    >>> import numpy as np, pcdist
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> pcdist.stats(X, "study.stats", X[:, 0] + X[:, 1]).n
    100
    """
    if track is not None and (not isinstance(track, Integral) or track < 0):
        raise PcdistError(f"--track must be a number of columns, not {track!r}.")
    if holdout is not None:
        require_share("holdout", holdout)
    claims = Claims(_checked_name(name), finished=finished, part=_checked_part(part))
    reading, running = RunOptions.split(options)
    refuse_row_options(reading, store=True)
    recipes.refuse_unusable(reading, track, knots)
    storage = reading.get("storage_options")
    like = None if knots is None else load(store_at(knots, storage))

    def work(folder: Folder) -> Change:
        with _started(running, checkpoint) as executor:
            rows = rereadable(data, "X", executor)
            location = Location.of(data, storage) if is_path(data) else None
            keyed = bool(batch_by or rows is not data or is_lake(location))
            wanted = (reading.get("auto") or reading.get("pairs")) and not part
            selections = _selections(rows, y, {**options, "holdout": holdout}) if wanted else []
            columns, opened, is_batch = first_look(rows, y, reading, executor, keyed)
            family = reading.get("family") or (reading.get("exposure") and "poisson")
            first = choosing.runs_of(opened.data) if part else opened.data
            columns = (
                choosing.like(columns, like)
                if like
                else choosing.with_pairs(
                    choosing.completed(columns, first, executor, family), _kept_pairs(selections)
                )
            )
            columns.recipe.doubts.update(
                {
                    each.response: texts
                    for each in selections
                    if (texts := [*_lacking(each, columns)])
                }
            )
            columns = replace(columns, holdout=holdout and float(holdout), batch_by=batch_by)
            state = StoreState(
                columns,
                columns.no_rows(),
                keep_batches=bool(keep_batches or batch_by),
                track=None if track is None else int(track),
                location=folder.location,
            )
            adder = Adder(state, folder, executor, reading, claims)
            adder.add(rows, y, opened if is_batch else None)
            if keyed:  # Only the first look knows why a column is set aside.
                later = [text for text in adder.warnings if kind_of(text) != SET_ASIDE]
                adder.warnings = [*opened.data.warnings, *later]
            adder.warnings += tracking.settle(state, executor, storage)
        state.commit(folder)
        return _outcome(adder)

    return _with_changed_effects(create(output, storage, overwrite, work), output, options)


def _selections(data: Any, y: Any, options: Mapping[str, Any]) -> list[Selection]:
    """Select on a new store's rows, for each response."""
    results: Any = {}
    with suppress(PcdistError):  # The rows may be too few. The store's own read names any fault.
        results = select(data, y, **options)
    return [*results.values()] if isinstance(results, dict) else [results]


def _kept_pairs(selections: list[Selection]) -> Iterator[StoredPair]:
    """Yield the pairs of each selection, the strongest first."""
    for result, predictor in ((r, r.predictor) for r in selections if r.predictor and r.pairs):
        codings = {shape.name: shape.labels for shape in predictor.shapes}
        own = [stored_pair(part.axes, predictor.names, codings) for part in predictor.pairs]
        for kept in result.pairs:
            yield from (pair for pair in own if {*names_of(pair)} == {*kept["columns"]})


def _lacking(result: Selection, columns: Columns) -> Iterator[str]:
    """Say what a selection on the first rows needed, and the store lacks."""
    start, fix = "On the store's first batch, --auto", "Run `select --auto` on the rows themselves."
    if result.options.robust:
        yield (
            f"{start} turned to robust tests. {result.reason.partition('. ')[2]}. A store has no "
            f"sandwich, so it may keep false columns. {fix}"
        )
    absent = (pair for pair in _kept_pairs([result]) if pair not in columns.recipe.pairs)
    if not columns.recipe.pairs_with and (pairs := [" by ".join(names_of(own)) for own in absent]):
        yield (
            f"{start} kept pairs for which the store has no room: {listing(pairs)}. It may miss "
            f"their columns, or keep others in their place. {fix}"
        )


def _with_changed_effects(done: Change, stats: StorePath, options: Mapping[str, Any]) -> Change:
    """Select from a store that keeps its batches, and warn of the effects that have changed."""
    running = {key: options[key] for key in options.keys() & StoreKeywords.__annotations__.keys()}
    with suppress(PcdistError):  # There may be too few rows so far. The batch is counted.
        state = load(store_at(stats, options.get("storage_options")))
        is_wide = len(state.total.tracked) < state.total.p
        if (
            done.added
            and state.keep_batches
            and state.ledger.count_live() > 1
            and not (state.parts or is_wide)
        ):
            for name in state.columns.responses:
                said = select(
                    stats, response=name, refine=True, max_order=_ORDER, approximate=True, **running
                ).warnings
                done.warnings.extend(text for text in said if kind_of(text) == CHANGED)
    return done


@contextmanager
def _started(running: RunOptions, checkpoint: str | Path | None) -> Iterator[Executor]:
    """Start a run. One checkpoint serves any data, as a pass is kept under its rows' identity."""
    with start(running) as executor, ExitStack() as stack:
        if checkpoint is not None:
            stack.enter_context(executor.resuming(checkpoint, {"command": "stats"}))
        yield executor


@public
def update(
    stats: StorePath,
    data: Any,
    y: Any = None,
    *,
    name: str | None = None,
    new: bool = False,
    finished: bool = False,
    checkpoint: str | Path | None = None,
    **options: Unpack[StatsKeywords],
) -> Change:
    """Add the rows of `data` that the store at `stats` has not counted.

    Parameters
    ----------
    data, y
        A new batch, a source that has grown, or a folder or glob of batches.
    new
        These are other samples, even if their path was counted with other rows in it.
    name, finished, checkpoint, **options
        As for `stats`. The store's response, covariates and rule for missing values apply.

    Examples
    --------
    >>> import numpy as np, pcdist
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> _ = pcdist.stats(X[:60], "growing.stats", X[:60].sum(axis=1))
    >>> pcdist.update("growing.stats", X[60:], X[60:].sum(axis=1)).added
    40
    """
    done = add(stats, data, y, Claims(_checked_name(name), new, finished), options, checkpoint)
    return _with_changed_effects(done, stats, options)


def add(
    stats: StorePath,
    data: Any,
    y: Any,
    claims: Claims,
    options: Mapping[str, Any],
    checkpoint: str | Path | None = None,
) -> Change:
    reading, running = RunOptions.split(options)
    refuse_row_options(reading, store=True)
    storage = reading.get("storage_options")

    def work(folder: Folder) -> Change:
        state = _state_to_change(folder)
        require_same_settings(state.columns, reading, state.label)
        before = state.total, deepcopy((state.uncounted, state.parts))
        with _started(running, checkpoint) as executor:
            adder = Adder(state, folder, executor, reading, claims)
            adder.add(rereadable(data, "X", executor), y)
            adder.warnings += tracking.settle(state, executor, storage)
        if state.ledger.changed or before != (state.total, (state.uncounted, state.parts)):
            state.commit(folder)
        return _outcome(adder)

    return change(stats, storage, work)


def _state_to_change(folder: Folder) -> StoreState:
    """Load the state. What a killed writer left goes first, as the disk may be full of it."""
    state = load(folder.location)
    folder.sweep(state.arrays(folder))
    return state


def _outcome(adder: Adder) -> Change:
    rows, names = (
        sum(batch.rows for batch in adder.added),
        [*{batch.name: 0 for batch in adder.added}],
    )
    said = [f"Added {counted(rows, 'row')}: {listing(names, 4)}." if names else "Added nothing."]
    for withdrawn, verb in ((False, "Already counted"), (True, "Left out as withdrawn")):
        if known := [batch for batch in adder.known.values() if batch.withdrawn == withdrawn]:
            count = counted(sum(batch.rows for batch in known), "row")
            said.append(f"{verb}: {count}, in {listing(known, 2)}.")
    warnings = list(dict.fromkeys(adder.warnings))
    return replace(_change(adder.state, rows, names, said, warnings), waiting=adder.waiting)


def _change(
    state: StoreState, rows: int, names: list[str], said: list[str], warnings: list[str]
) -> Change:
    total, batches = state.total, state.ledger.count_live()
    said.append(
        f"{state.label} now has n = {state.n:,} and p = {total.p:,}, "
        f"from {batches:,} batch{'' if batches == 1 else 'es'}."
    )
    if share := state.columns.holdout:
        said.append(f"It sets {100 * share:g}% of the rows aside to confirm a selection.")
    if len(total.tracked) < total.p and not state.parts:
        said.append(
            f"It has cross-products for {len(total.tracked):,} of the columns: "
            "keep the sources, from which it reads any others that it comes to need."
        )
    warnings = [*warnings, *waiting.about_rows(state)]
    return Change(rows, state.n, names, warnings=warnings, message=" ".join(said))


@public
def merge(
    stats: Iterable[StorePath],
    output: StorePath,
    *,
    overwrite: bool = False,
    **options: Unpack[StoreKeywords],
) -> Change:
    """Join stores of different rows in a new store at `output`. Columns are matched by name.

    `options` are `storage_options` and the running keywords. They serve stores behind URLs, and
    wide data, whose sources are read if a column passes order 0 and not every store tracks it.

    >>> import numpy as np, pcdist
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> _ = pcdist.stats(X[:60], "north.stats", X[:60].sum(axis=1))
    >>> _ = pcdist.stats(X[60:], "south.stats", X[60:].sum(axis=1))
    >>> pcdist.merge(["north.stats", "south.stats"], "both.stats").n
    100
    """
    storage, running = options.get("storage_options"), RunOptions.split(options)[1]
    paths: list[Any] = [stats] if is_path(stats) else list(stats)
    if not paths:
        raise PcdistError("There is no store to merge. Give at least one.")

    def work(folder: Folder) -> tuple[StoreState, list[str]]:
        state, warnings = merging.merged([store_at(path, storage) for path in paths], folder)
        with start(running) as executor:
            warnings += tracking.settle(state, executor, storage)
        state.commit(folder)
        return state, warnings

    state, warnings = create(output, storage, overwrite, work)
    live = state.live()
    said = [f"Merged {counted(len(paths), 'store')}."]
    return _change(state, sum(b.rows for b in live), [b.name for b in live], said, warnings)


@public
def withdraw(stats: StorePath, batch: str | int, **options: Unpack[StoreKeywords]) -> Change:
    """Take a batch out of a store that keeps its batches, by its name, number or path.

    `options` are as for `merge`.

    >>> import numpy as np, pcdist
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> _ = pcdist.stats(X[:60], "kept.stats", X[:60].sum(axis=1), keep_batches=True)
    >>> _ = pcdist.update("kept.stats", X[60:], X[60:].sum(axis=1), name="faulty")
    >>> pcdist.withdraw("kept.stats", "faulty").n
    60
    """
    storage, running = options.get("storage_options"), RunOptions.split(options)[1]

    def work(folder: Folder) -> Change:
        state = _state_to_change(folder)
        merging.require_batches(state, "withdrawing one")
        chosen = merging.find_batch(state, batch)
        if chosen.withdrawn:
            return _change(state, 0, [], [f"Nothing changed: {chosen} is withdrawn already."], [])
        state.ledger.put(replace(chosen, withdrawn=True, moments=None))
        with intact(folder.location):
            state.total = tracking.trimmed(merging.summed(state, state.live()), state.track)
        with start(running) as executor:
            warnings = tracking.settle(state, executor, storage)
        state.commit(folder)
        said = [f"Withdrew {counted(chosen.rows, 'row')}: {chosen}."]
        return _change(state, -chosen.rows, [chosen.name], said, warnings)

    return change(stats, storage, work)


def info(stats: StorePath, *, storage_options: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Check every checksum of a store, and return what it holds.

    >>> import numpy as np, pcdist
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> _ = pcdist.stats(X, "described.stats", X[:, 0] + X[:, 1])
    >>> pcdist.info("described.stats")["n"]
    100
    """
    return read(store_at(stats, storage_options), _facts)


def _facts(state: StoreState) -> dict[str, Any]:
    batches, columns = list(state.ledger), state.columns
    for batch in batches:
        if batch.moments is not None:
            state.moments_of(batch)
        state.samples_of(batch)
        for holding in batch.holdings or ():
            state.keys_of(holding)
    return {
        "format": state.format,
        "n": state.n,
        "p": state.total.p,
        "rows": sum(batch.rows for batch in batches if not batch.withdrawn),
        "responses": columns.responses,
        "covariates": columns.covariates,
        "missing": columns.missing,
        "weights": columns.weights,
        "holdout": columns.holdout,
        "terms": recipes.facts_of(state),
        "tracked": len(state.total.tracked),
        "keep_batches": state.keep_batches,
        "batch_by": columns.batch_by,
        "batches": [
            {
                "number": batch.number,
                "name": batch.name,
                "rows": batch.rows,
                "added": batch.added,
                "withdrawn": batch.withdrawn,
                "source": [None, *batch.addresses][-1],
                "start": batch.places[-1].start if batch.places else None,
            }
            for batch in batches
        ],
        "warnings": [*state.shortfalls(), *waiting.about_rows(state)],
    }


def _checked_name(name: Any) -> str | None:
    if name is not None and (not isinstance(name, str) or not name or name.isdigit()):
        raise PcdistError(f"--name is {name!r}. Give some text that is not a batch's number.")
    return name


def _checked_part(part: Any) -> tuple[int, int] | None:
    if part is None:
        return None
    text = "/".join(map(str, part)) if isinstance(part, tuple | list) else str(part)
    match = re.fullmatch(r"\s*([0-9]+)\s*/\s*([0-9]+)\s*", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise PcdistError(f"--part is '{text}'. Write it as i/N with i from 1 to N, such as 2/8.")
    return int(match[1]), int(match[2])
