"""The climb to a certificate: drop, add and exchange until no move is left.

`climb` takes quick steps among the candidates whose products are at hand. `Refiner.certify` then
reviews its end with all candidates and with the tests that need the rows, and climbs again.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Hashable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from pcdist.support.arrays import Floats, Index

Key = TypeVar("Key", bound=Hashable)  # What enters and leaves: a plain column's number, or a term.

RELATED = 0.25  # A stand-in shares so much of what it explains with its kept column.
NEGLIGIBLE = 30.0  # A merit this much lower has a weight below a millionth.
_COVERED = 0.95  # The share of the weight that the stand-ins hold.
# A weak discovery among close columns often owes its z to several weaker true columns, and the
# weights, which assume one, then miss them all. So under a false discovery rate, a stand-in needs
# only this r², and this share of the kept column's z². Both were set by simulation on genotypes.
_LOOSELY_RELATED, SHARE_OF_EVIDENCE = 0.02, 0.4
_BEYOND_CHANCE = 16.0  # An r² of so much over n is four standard errors from none.
_BOLD_ROUNDS = 40


class Move(NamedTuple):
    """A drop, an add or an exchange."""

    leaves: tuple[Any, ...] = ()
    enters: Any = None
    variance: float = np.inf  # Of a shrunk term that enters.


class State(Protocol):
    """A kept set, with the tests that are one move away from it."""

    @property
    def kept(self) -> frozenset[Any]: ...

    def weakest(self) -> Move | None:
        """Return the drop of the weakest member, if that fails its test given the others."""

    def strongest(self, barred: Collection[Any]) -> Move | None:
        """Return the add of the strongest candidate, if that passes its test."""

    def best_exchange(self, barred: Collection[Any]) -> Move | None:
        """Return the exchange that improves the fit most, if one does."""

    def after(self, move: Move) -> frozenset[Any]: ...

    def take(self, move: Move) -> None: ...

    def refresh(self) -> bool:
        """Work out afresh whatever moves only update, and say whether that may change a test."""


def climb(
    state: State,
    barred: set[Any],
    check_time: Callable[[], None],
    known: dict[frozenset[Any], frozenset[Any]] | None = None,
) -> frozenset[Any]:
    """Move until no move is left. A candidate that would lead back to an earlier set is `barred`.

    `known` maps the sets of earlier climbs among these candidates to their ends, and gains these.
    """
    known, seen = {} if known is None else known, set[frozenset[Any]]()
    while (kept := state.kept) not in known:
        check_time()
        seen.add(kept)
        move = state.weakest() or state.strongest(barred) or state.best_exchange(barred)
        if move is None:
            if not state.refresh():
                break
        elif move.enters is not None and state.after(move) in seen:
            barred.add(move.enters)
        else:
            state.take(move)
    known.update(dict.fromkeys(seen, end := known.get(kept, kept)))
    return end


class Refiner(ABC, Generic[Key]):
    """Takes a set to one that passes a review."""

    def __init__(self, check_time: Callable[[], None]) -> None:
        self.check_time = check_time
        self.kept: frozenset[Key] | None = None  # How far it has come, should it be stopped.
        self.barred: set[Key] = set()  # Those that would enter and leave without end.

    @abstractmethod
    def review(self, kept: frozenset[Key]) -> list[Move]:
        """List the drops that the full tests call for, or else the other moves, the best first."""

    @abstractmethod
    def leap(self, moves: list[Move]) -> frozenset[Key]:
        """Act on all that the last review found, by a climb."""

    @abstractmethod
    def step(self, move: Move) -> frozenset[Key]:
        """Make one of the moves of the last review."""

    def certify(self, kept: frozenset[Key]) -> frozenset[Key]:
        """Leap while that leads to new sets, and then step. Bar what keeps coming back."""
        visits = Counter([kept])
        while True:
            self.kept = kept
            self.check_time()
            if not (moves := self.review(kept)):
                return kept
            following = self.leap(moves) if len(visits) <= _BOLD_ROUNDS else kept
            if following in visits:
                following = self.step(moves[0])
            if visits[following] > 1 and moves[0].enters is not None:
                self.barred.add(moves[0].enters)
            else:
                visits[kept := following] += 1


def related_share(fdr: float | None, rows: int | None) -> float:
    """Return the least r² of a stand-in with its kept column, given the other kept ones."""
    if fdr is None or not rows:
        return RELATED
    return min(max(_LOOSELY_RELATED, _BEYOND_CHANCE / rows), RELATED)


def stand_ins(columns: Index, merits: Floats, floor: float = np.inf) -> tuple[Index, Floats]:
    """List the heaviest columns for a kept one's place. Weights go as exp(merit / 2).

    The kept column comes first in `columns`, and is always listed. So is one that reaches `floor`.
    """
    weights = np.exp((merits - merits.max()) / 2)
    weights /= weights.sum()
    order = np.argsort(-weights.round(9), kind="stable")
    least = weights[order[np.searchsorted(np.cumsum(weights[order]), _COVERED)]]
    order = order[((weights >= least * (1 - 1e-6)) | (merits >= floor))[order] | (order == 0)]
    return columns[order], weights[order]


def robust_z(raw: Floats, groups: int | None, absorbed: float) -> Floats:
    """Put sandwich statistics T = |sum U| / sqrt(sum U²) on the scale of z.

    With groups, that is the z of a t-test on their sums. Without, centring in strata that take the
    share `absorbed` of the rows makes their products alike, which single rows do not show.
    """
    if groups is None:
        return raw * np.sqrt(1 - absorbed)
    from scipy.special import ndtri, stdtr

    t = raw * np.sqrt((groups - 1) / np.maximum(groups - raw**2, 1e-12))
    return np.minimum(-ndtri(np.maximum(stdtr(groups - 1, -t), 1e-320)), t)
