"""Joins stores whose rows differ, and takes batches out of one."""

import operator
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from pcdist.errors import PcdistError, listing, not_found
from pcdist.execution.reduction import in_tree
from pcdist.saved.format.folder import Folder
from pcdist.saved.format.ledger import Batch, Holding, Ledger, Place, uncovered
from pcdist.saved.format.state import StoreState, read, write_summary
from pcdist.saved.ingest import recipes, tracking, waiting
from pcdist.saved.ingest.opening import match_names
from pcdist.saved.provenance.holdings import sharing
from pcdist.saved.provenance.keys import Signature, repeated
from pcdist.saved.provenance.origin import address_of
from pcdist.saved.summary.sums import Summary
from pcdist.sources.base.alleles import Turn, turn_to
from pcdist.storage.location import Location


def merged(locations: Sequence[Location], folder: Folder) -> tuple[StoreState, list[str]]:
    """Join stores, one at a time and in their order. Return the new state and any warnings."""
    first = read(locations[0], lambda state: replace(state, total=state.columns.no_rows()))
    result = StoreState(
        first.columns, first.total, keep_batches=first.keep_batches, track=first.track
    )
    result.write_in(folder)
    batches: list[Batch] = []
    owner, notes = first.label, list[str]()  # The owner is the store whose alleles are counted.
    overlaps, keeping = _Overlaps(result), False
    for location in locations:
        state, own, turn = read(location, partial(_taken, result, owner, folder))
        notes += turn.warnings
        if result.columns.genotypes is None and state.columns.genotypes is not None:
            result.columns, owner = state.columns, state.label
        result.columns.recipe.doubts.update(state.columns.recipe.doubts)
        overlaps.add(state.label, [batch for batch in own if not batch.withdrawn])
        batches += own
        keeping |= state.keep_batches
        result.keep_batches &= state.keep_batches
        result.total = tracking.trimmed(result.total + state.total, result.track)
        _add_parts(result, state)
    result.ledger = Ledger(
        replace(batch, number=number, moments=batch.moments if result.keep_batches else None)
        for number, batch in enumerate(batches, 1)
    )
    waiting.release(result, folder)
    result.uncounted = dict(_uncounted(batches))
    result.parts = {k: v for k, v in result.parts.items() if len(v["have"]) < v["of"]}
    warnings = [*notes, *result.shortfalls()]
    if keeping and not result.keep_batches:
        warnings.append(f"Not all the stores keep their batches, so {result.label} keeps none.")
    return result, warnings


def _taken(
    result: StoreState, first: str, folder: Folder, state: StoreState
) -> tuple[StoreState, list[Batch], Turn]:
    """Give a store the result's order of columns and alleles, and copy its batches to `folder`."""
    ours, theirs = result.columns, state.columns
    for what, a, b in (
        ("responses", ours.responses, theirs.responses),
        ("covariates", ours.covariates, theirs.covariates),
        ("flags for terms", *(c.recipe.flags for c in (ours, theirs))),
        ("--missing", [ours.missing], [theirs.missing]),
        ("--holdout", *([f"{c.holdout:g}"] if c.holdout else [] for c in (ours, theirs))),
        ("--batch-by", *([*filter(None, [c.batch_by])] for c in (ours, theirs))),
        ("columns that came late", *(sorted(c.late or ()) for c in (ours, theirs))),
        ("--exposure", *([*filter(None, [c.exposure])] for c in (ours, theirs))),
        ("--weights", [*filter(None, [ours.weights])], [*filter(None, [theirs.weights])]),
        *(
            (f"labels of {name}", ours.codings.get(name, []), theirs.codings.get(name, []))
            for name in {**ours.codings, **theirs.codings}
            if name not in {*ours.labelled, *theirs.labelled}
        ),
    ):
        if a != b:
            raise PcdistError(
                f"The stores differ in their {what}: {first} has {listing(a) or 'none'}, and "
                f"{state.label} has {listing(b) or 'none'}. Make them with the same flags, or add "
                "the rows of one to the other with `pcdist update`."
            )
    order = match_names(ours.names, theirs.names, state.label, "columns", first)
    recipes.require_same_knots(ours, theirs, first, state.label)
    turn = turn_to(ours.alleles, theirs.alleles, first, state.label)
    if ours.variants is None and theirs.variants is not None:
        variants = theirs.variants if order is None else theirs.variants.take(order)
        ours = replace(ours, genotypes=variants.record(ours.responses + ours.covariates))
    batches = list(state.ledger)
    for i, batch in enumerate(batches):
        if batch.samples is not None:
            batches[i] = replace(batch, samples=folder.add("ledger", state.samples_of(batch)))
        for holding in batch.holdings or ():
            holding.keys = folder.add("ledger", state.keys_of(holding))
        if result.keep_batches and batch.moments is not None:
            own = ours.turned(state.moments_of(batch).reordered(order), turn)
            batches[i] = replace(batches[i], moments=write_summary(folder, own))
    whole = ours.turned(state.total.reordered(order), turn)
    return replace(state, columns=ours, total=whole), batches, turn


def _add_parts(result: StoreState, state: StoreState) -> None:
    for address, parts in state.parts.items():
        held = result.parts.setdefault(address, {"of": parts["of"], "have": []})
        if held["of"] != parts["of"]:
            raise PcdistError(
                f"{state.label} is one of {parts['of']} parts of {address}, and an earlier store "
                f"is one of {held['of']}. Merge the parts of one run."
            )
        held["have"] = sorted({*held["have"], *parts["have"]})


def _uncounted(batches: Iterable[Batch]) -> Iterator[tuple[str, int]]:
    sources = defaultdict(list)
    for batch in batches:
        for place in batch.places:
            if place.address:
                sources[place.address, place.origin].append((batch.span(place), place.length))
    for (address, _), seen in sources.items():
        left = uncovered((span for span, _ in seen), 0, max(length for _, length in seen))
        if left:
            yield address, sum(stop - start for start, stop in left)


class _Overlaps:
    """Refuses a batch that shares rows with one of an earlier store."""

    def __init__(self, result: StoreState) -> None:
        self._result, self._identified = result, list[tuple[str, Batch]]()
        self._by_mark: dict[tuple[str, str], list[tuple[str, Batch]]] = defaultdict(list)
        self._holders: dict[Holding, tuple[str, Batch]] = {}

    def add(self, label: str, batches: list[Batch]) -> None:
        for batch in batches:
            for other_label, other in self._overlapping(batch):
                raise PcdistError(
                    f"{label} and {other_label} overlap: {batch} of the one has rows of "
                    f"{other} of the other, which would count twice. Merge stores of "
                    "different rows, or add the rows that one lacks with `pcdist update`."
                )
        self._holders |= {own: (label, batch) for batch in batches for own in batch.holdings or ()}
        self._identified += [(label, batch) for batch in batches if batch.samples]
        for batch in batches:
            for mark in _marks(batch):
                self._by_mark[mark].append((label, batch))

    def _overlapping(self, batch: Batch) -> Iterator[tuple[str, Batch]]:
        for mark in _marks(batch):
            yield from (each for each in self._by_mark.get(mark, ()) if _share_rows(batch, each[1]))
        for holding in batch.holdings or ():
            yield from (self._holders[own] for own in sharing(self._result, holding, self._holders))
        own, sources = (
            self._result.samples_of(batch),
            {m for m in _marks(batch) if m[0] == "source"},
        )
        for label, other in self._identified if len(own) else ():
            if not sources & _marks(other) and repeated(own, self._result.samples_of(other), other):
                yield label, other


def _marks(batch: Batch) -> set[tuple[str, str]]:
    """Return the marks of a batch, of which an overlapping batch shares at least one."""
    marks = {"id": batch.id, "head": batch.head, "foot": batch.foot}
    marks["ranges"] = batch.ranges if batch.distinctive and batch.n else None
    sources = (("source", source) for place in batch.places for source in _sources(place))
    return {*sources, *((kind, mark) for kind, mark in marks.items() if mark)}


def _sources(place: Place) -> set[str]:
    """Identify a source by its first rows, as its copies have them, and by its path."""
    return set(filter(None, [place.opening, place.address and f"{place.origin} {place.address}"]))


def _share_rows(a: Batch, b: Batch) -> bool:
    together = [(p, q) for p in a.places for q in b.places if _sources(p) & _sources(q)]
    if a.id == b.id or any(p.start < b.span(q)[1] and q.start < a.span(p)[1] for p, q in together):
        return True
    if together:  # Different rows of one source, even if their values are the same.
        return False
    ends = (a.head is not None and a.head == b.head) or (a.foot is not None and a.foot == b.foot)
    same = Signature(a.ranges, a.sketch).matches(b.ranges, b.sketch)
    return ends or (same and a.distinctive and a.n > 0)


def require_batches(state: StoreState, purpose: str) -> None:
    if not state.keep_batches:
        raise PcdistError(
            f"{state.label} holds only the total of its batches, and {purpose} needs each one's "
            "moments. Make the store with `pcdist stats --keep-batches`."
        )


def summed(state: StoreState, batches: Sequence[Batch]) -> Summary:
    """Merge some kept batches anew, since subtracting the others would lose digits."""
    each, empty = map(state.moments_of, batches), state.columns.no_rows()
    # The sums of terms are large, and a tree would hold one for each of its levels.
    in_turn = state.columns.terms or not batches
    return sum(each, empty) if in_turn else in_tree(operator.add, each, len(batches))


def find_batch(state: StoreState, wanted: str | int) -> Batch:
    """Find a batch by its name, its number or its source's path. Withdrawn ones come last."""
    text, batches = str(wanted), list(state.ledger)
    address = address_of(Location.of(text, None)) if text else None
    for named in (
        [b for b in batches if b.name == wanted],
        [b for b in batches if str(b.number) == text],
        [b for b in batches if address in b.addresses],
    ):
        live = [batch for batch in named if not batch.withdrawn]
        if len(live) > 1:
            raise PcdistError(
                f"'{text}' stands for several batches of {state.label}: "
                f"{listing([batch.number for batch in live])}. Give the number of one."
            )
        if named:
            return live[0] if live else named[-1]
    raise not_found("batch", text, [batch.name for batch in batches], state.label)
