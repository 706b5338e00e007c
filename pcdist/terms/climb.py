"""Drops, changes of form, adds and exchanges of terms, on a Gram matrix."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcdist.support.arrays import Floats
from pcdist.terms.gram import Beside, Kept, Solved, Term
from pcdist.terms.prices import Judge, Judged


def exceeds(merit: Floats | float, other: float) -> np.ndarray:
    """Say whether a merit is the higher beyond rounding."""
    return np.greater(merit, other + 1e-7 + 1e-9 * abs(other) if np.isfinite(other) else other)


def replaced(kept: Kept, place: int | None, term: Term | None) -> Kept:
    """Take out the term at `place`, if any, and put `term`, if any, at the end."""
    rest = kept if place is None else kept[:place] + kept[place + 1 :]
    return rest if term is None else (*rest, term)


@dataclass(frozen=True, eq=False)
class Outlook:
    """The tests one step away from a fit."""

    fit: Solved
    judge: Judge

    @cached_property
    def lost(self) -> list[Floats]:
        return [self.fit.lost(place) for place in range(len(self.fit.kept))]

    @cached_property
    def beside(self) -> Beside:
        return self.fit.beside()

    def added(self, beside: Beside) -> Judged:
        """Judge columns as one more term."""
        fit = self.fit
        return self.judge.judged(
            beside, slice(None), fit.deviance, len(fit.used), len(fit.kept) + 1
        )

    def in_place(self, place: int, beside: Beside) -> Judged:
        """Judge columns in the place of one kept term."""
        freed = beside.freed(self.lost[place], self.fit)
        return self.judge.judged(freed, slice(None), *self._without(place))

    def own(self, place: int) -> Judged:
        """Judge each form of a kept column in its own place. The result has one row."""
        fit, column = self.fit, self.fit.kept[place][0]
        freed = fit.beside(column).freed(self.lost[place], fit)
        return self.judge.judged(freed, [fit.gram.place(column)], *self._without(place))

    @cached_property
    def owns(self) -> list[Judged]:
        return [self.own(place) for place in range(len(self.fit.kept))]

    @cached_property
    def merits(self) -> list[float]:
        """The merit of each kept term, in the form that it has, or 0 if that form adds nothing."""
        pairs = zip(self.owns, self.fit.kept, strict=True)
        found = [float(own.merits[0, form]) for own, (_, form) in pairs]
        return [merit if np.isfinite(merit) else 0.0 for merit in found]

    def _without(self, place: int) -> tuple[float, int, int]:
        fit, lost = self.fit, self.lost[place]
        deviance = fit.deviance + float(((fit.fitted @ lost) ** 2).sum())
        return deviance, len(fit.used) - lost.shape[1], len(fit.kept)

    def outside(self, beside: Beside, barred: Collection[int] = ()) -> np.ndarray:
        """Mark, in a column of flags, the candidates that are neither kept nor barred."""
        gram = self.fit.gram
        covariates = gram.design.columns[len(gram.design.columns) - gram.fixed :].tolist()
        taken = [*(column for column, _ in self.fit.kept), *barred, *covariates]
        return ~np.isin(beside.design.columns, taken)[:, None]

    def moves(self, barred: Collection[int]) -> Iterator[Kept]:
        """Yield the best drop, change of form, add and exchange, as far as each applies."""
        kept, merits = self.fit.kept, self.merits
        if kept and min(best := [own.merits.max() for own in self.owns]) <= 0:
            weakest = np.flatnonzero(~exceeds(np.array(best), min(best)))
            yield replaced(kept, max(weakest.tolist(), key=kept.__getitem__), None)
        for place, own in enumerate(self.owns):
            if exceeds(own.merits.max(), merits[place]):
                yield replaced(kept, place, (kept[place][0], int(own.merits.argmax())))
        outside = self.outside(self.beside, barred)
        if (offer := self._best(self.added(self.beside), outside))[0] > 0:
            yield replaced(kept, None, offer[1])
        offers = [self._best(self.in_place(i, self.beside), outside) for i in range(len(kept))]
        better = [i for i, offer in enumerate(offers) if exceeds(offer[0], merits[i])]
        if better:
            place = max(better, key=lambda i: offers[i][0] - merits[i])
            yield replaced(kept, place, offers[place][1])

    def _best(self, judged: Judged, allowed: np.ndarray) -> tuple[float, Term]:
        """Pick the highest merit. Of those that differ by rounding alone, the first column wins."""
        merits = np.where(allowed, judged.merits, -np.inf)
        if not np.isfinite(top := merits.max(initial=-np.inf)):
            return -np.inf, (0, 0)
        at, form = np.argwhere(merits >= top - 1e-7 - 1e-9 * abs(top))[0].tolist()
        return float(top), (int(self.fit.gram.design.columns[at]), form)


def climb(fit: Solved, judge: Judge, barred: set[int], check_time: Callable[[], None]) -> Outlook:
    """Step until no move applies. A column that would lead back to a set joins `barred`."""
    seen = {frozenset(fit.kept)}
    while True:
        check_time()
        outlook = Outlook(fit, judge)
        for following in outlook.moves(barred):
            entering = {j for j, _ in following} - {j for j, _ in fit.kept}
            if frozenset(following) not in seen or len(following) < len(fit.kept):
                break
            if entering:
                barred |= entering
                following = fit.kept
                break
        else:
            return outlook
        seen.add(frozenset(following))
        fit = fit.gram.solved(following, fit)


def cost(outlook: Outlook) -> float:
    """Return what a set is compared by with another: its misfit, plus the prices of its terms."""
    judge, fit = outlook.judge, outlook.fit
    prices = sum(own.prices[0, form] for own, (_, form) in zip(outlook.owns, fit.kept, strict=True))
    floor = 1e-12 * judge.null_deviance
    return float(prices + judge.rows * np.log(max(fit.deviance, floor)))
