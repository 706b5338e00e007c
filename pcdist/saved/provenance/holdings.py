"""Decides row by row what the ledger already has, for sources whose files are rewritten.

The ledger has a key for each such row, in *holdings*: the rows of one batch in some files. While
those files stay as they were, they are not opened. Once one has gone, the holding is *broken*, and
its rows are looked for in the files that are new. So compaction adds nothing.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.saved.format.folder import Folder
from pcdist.saved.format.ledger import Batch, Holding, Ledger
from pcdist.saved.format.state import StoreState
from pcdist.sources.open.lakes import History
from pcdist.support.arrays import Index, Mask
from pcdist.support.notices import grave

_MOST_KEYS = 2**20  # In one holding.
_OF_CODES = 0.7  # If more than this share of the rows repeat others, they do so by chance.
_FEWEST_SHARED, _SHORTEST_RUN = 16, 64


@dataclass(frozen=True)
class Arrival:
    """Rows that are read together: new files of one partition, or a whole source."""

    data: Any
    name: str
    files: dict[str, str | None]
    partition: dict[str, str | None]
    appended: bool = False  # Whether a log says that they are new to their table.


class KeySet:
    """The keys of some rows, of which each can be taken once. A key may occur several times."""

    def __init__(self, keys: Index, rare: bool = False) -> None:
        """`rare` says that the rows have values which chance would hardly repeat."""
        self.keys, self.rare, self._order = keys, rare, np.argsort(keys, kind="stable")
        self._sorted, self._taken = keys[self._order], np.zeros(len(keys) + 1, np.int32)
        self.repeats = int(np.count_nonzero(np.diff(self._sorted) == 0))
        self.of_codes = self.repeats > _OF_CODES * len(keys)

    def find(self, theirs: "KeySet") -> tuple[Mask, Index]:
        """Mark the rows of `theirs` that pair with rows not yet taken, and list those rows."""
        wanted = theirs._sorted
        first = np.searchsorted(self._sorted, wanted)
        places = first + self._taken[first] + np.arange(len(wanted))
        places -= np.searchsorted(wanted, wanted)
        paired = (self._sorted.take(places, mode="clip") == wanted) & (places < len(self.keys))
        marked = np.zeros(len(wanted), bool)
        marked[theirs._order[paired]] = True
        return marked, self._order[places[paired]]

    def take(self, rows: Index) -> None:
        np.add.at(self._taken, np.searchsorted(self._sorted, self.keys[rows]), 1)

    def beyond_chance(self, theirs: "KeySet", marked: Mask) -> bool:
        """Say whether the marked rows are shared because they are the same samples.

        Two sets of other samples share by chance about as many keys as repeat within them. Rows of
        codes repeat often, so of those only a whole set counts: alone, or as a run in its order.
        """
        shared, whole = len(np.unique(theirs.keys[marked])), bool(marked.all())
        varied = np.count_nonzero(np.diff(theirs.keys)) >= _SHORTEST_RUN
        return bool(
            shared >= _FEWEST_SHARED * (self.repeats + theirs.repeats + 1)
            or (
                self.rare
                and not (self.of_codes or theirs.of_codes)
                and shared > theirs.repeats // 2
            )
            or (whole and len(marked) == len(self.keys) and shared >= _FEWEST_SHARED)
            or (whole and varied and theirs.keys.tobytes() in self.keys.tobytes())
        )


class Holdings:
    """All the holdings of a store, during the update from one source.

    `source` has the source's address and version, and as its files those that it has now.
    """

    def __init__(self, state: StoreState, folder: Folder, source: Holding, new: bool) -> None:
        self._state, self._folder, self._source, self._new = state, folder, source, new
        self._batches = {batch.number: batch for batch in state.ledger.with_holdings()}
        self._owners = {
            own: n for n, batch in self._batches.items() for own in batch.holdings or ()
        }
        here = [own for own in self._owners if source.address and own.address == source.address]
        self._broken = {own for own in here if not own.is_intact(source.files)}
        self._changed = {self._owners[own] for own in self._broken}
        self._withdrawn = {own for own, n in self._owners.items() if self._batches[n].withdrawn}
        self.read = {name for own in here if own not in self._broken for name in own.files}
        self._met = {self._owners[own] for own in here if self._is_present(own)}
        self.version = max((own.version for own in here if own.version is not None), default=None)
        self._gained: list[Arrival] = []
        self._paired: Counter[Holding] = Counter()
        self._made: dict[Holding, Arrival] = {}

    def met(self) -> dict[int, Batch]:
        """Return the earlier batches of which the source has rows."""
        return {number: batch for number, batch in self._batches.items() if number in self._met}

    def _is_present(self, holding: Holding) -> bool:
        """Say whether a holding's files are in the source, as they were."""
        here = holding.address == self._source.address
        return here and bool(holding.files) and holding not in self._broken

    def _keep(self, holding: Holding, keys: Index) -> None:
        """Reduce a holding whose files are gone to the rows that have not turned up again."""
        self._changed.add(self._owners[holding])
        if len(keys):
            holding.keys = self._folder.add("ledger", keys)
        else:
            del self._owners[holding]

    def owners(self, rows: KeySet, arrival: Arrival) -> Index:
        """Return the number of the batch that has each row, or 0 for a new row."""
        owners, source = np.zeros(len(rows.keys), np.int64), self._source
        for own in sorted(self._owners, key=lambda own: own not in self._broken):
            here = source.address is not None and own.address == source.address
            gone, related = here and not self._is_present(own), own.may_share(arrival.partition)
            # A log vouches that the files of its table hold different rows.
            vouched = here and not gone and source.version is not None
            given_again = self._new and own in self._withdrawn and not here
            apart = self._made.get(own) is arrival or not (related or own in self._broken)
            if vouched or given_again or apart:
                continue
            marked, at = rows.find(theirs := KeySet(self._state.keys_of(own)))
            # Rows that have left a lake's file are expected in the files that replace it.
            replaces = not arrival.appended and not (self._new and "" in arrival.files)
            if len(at) and ((gone and related and replaces) or rows.beyond_chance(theirs, marked)):
                rows.take(at)
                owners[at] = self._owners[own]
                self._met.add(self._owners[own])
                if gone:
                    self._keep(own, theirs.keys[~marked])
                else:
                    self._paired[own] += len(at)
        return owners

    def hold(
        self, keys: Index, owners: Index, fresh: Mask, arrival: Arrival, reading: dict[str, Any]
    ) -> None:
        """Record where the rows of some batches are. Those that are `fresh` were just counted."""
        if fresh.any() and not arrival.appended:
            self._gained.append(arrival)
        source = replace(self._source, partition=arrival.partition, reading=reading)
        kept = fresh | (source.address is not None)  # Data in memory is not looked for again.
        for number in np.unique(owners[kept]).tolist():
            own = keys[kept & (owners == number)]
            for start in range(0, len(own), _MOST_KEYS):
                record = self._folder.add("ledger", own[start : start + _MOST_KEYS])
                holding = replace(source, files=arrival.files, keys=record)
                self._owners[holding], self._made[holding] = number, arrival
            self._changed.add(number)

    def settle(self, label: str, history: History) -> Iterator[str]:
        """Write the holdings to the ledger. Refuse corrected rows, and warn of lost ones."""
        for own in self._broken & self._owners.keys() if self._source.version is None else ():
            keys = self._state.keys_of(own)  # A copy of them may have stood beside these files.
            for other in filter(self._is_present, self._owners):
                if other.may_share(own.partition) and len(keys):
                    keys = keys[~np.isin(keys, self._state.keys_of(other))]
            self._keep(own, keys)
        lost = [own for own in self._owners if own in self._broken]
        address = self._source.address
        earlier = [o for o in self._owners if address and o.address == address and not o.files]
        partial = [own for own, count in self._paired.items() if count < own.rows]
        replaced = [] if history.only_deleted else self._beside_gains(lost)
        if not (self._new or history.only_deleted):
            if counted_twice := [own for own in replaced if own not in self._withdrawn]:
                raise self._corrected(label, counted_twice)
            if doubtful := self._beside_gains([*earlier, *partial]):
                yield grave(
                    f"{label} has new rows, and lacks some that were counted in "
                    f"{self._names(doubtful)}. If the new ones correct those, both now count: "
                    "make the store again.",
                    "corrected rows",
                )
        self._release({self._owners[own] for own in self._withdrawn.intersection(replaced)})
        if lost := [own for own in lost if own not in self._withdrawn]:
            yield (
                f"{label} no longer has {counted(sum(own.rows for own in lost), 'row')} of "
                f"{self._names(lost)}. Rows that were counted stay counted."
            )
        by_batch: dict[int, list[Holding]] = {number: [] for number in self._changed}
        for own, number in self._owners.items():
            by_batch.get(number, []).append(replace(own, files={}) if own in self._broken else own)
        for number, holdings in by_batch.items():
            self._state.ledger.put(replace(self._state.ledger.get(number), holdings=holdings))

    def _release(self, numbers: set[int]) -> None:
        """Forget withdrawn batches whose rows were corrected, and have their files read again."""
        self.reread = {
            name for own, n in self._owners.items() if n in numbers for name in own.files
        }
        for own, number in list(self._owners.items()):
            if number in numbers or (self._is_present(own) and self.reread & own.files.keys()):
                own.files = dict.fromkeys(own.files)
                self._changed.add(number)
        self._owners = {own: n for own, n in self._owners.items() if n not in numbers}

    def _beside_gains(self, holdings: list[Holding]) -> list[Holding]:
        return [own for own in holdings if any(own.may_share(a.partition) for a in self._gained)]

    def _names(self, holdings: list[Holding]) -> str:
        numbers = sorted({self._owners[own] for own in holdings})
        return listing([self._state.ledger.get(number) for number in numbers], 20)

    def _corrected(self, label: str, holdings: list[Holding]) -> PcdistError:
        fix = "make the store again"
        if self._state.keep_batches:
            fix = "withdraw what had them and update again"
        return PcdistError(
            f"{label} has lost {counted(sum(own.rows for own in holdings), 'row')} of "
            f"{self._names(holdings)}, and has others in their place. Nothing was added. If they "
            f"were corrected, {fix}. If the others are new samples, add --new."
        )


def reading_at(ledger: Ledger, address: str | None) -> dict[str, Any]:
    """Return the keywords that a source was last opened with."""
    batches = ledger.having("address", address) if address else []
    here = [own for batch in batches for own in batch.holdings or () if own.address == address]
    return here[-1].reading if here else {}


def sharing(state: StoreState, ours: Holding, others: Iterable[Holding]) -> Iterator[Holding]:
    """Yield the holdings of other stores that have some of the same samples."""
    rows = KeySet(state.keys_of(ours))
    for other in (other for other in others if other.may_share(ours.partition)):
        marked = rows.find(theirs := KeySet(state.keys_of(other)))[0]
        same_files = ours.address == other.address and ours.files.items() & other.files.items()
        if marked.any() and (same_files or rows.beyond_chance(theirs, marked)):
            yield other
