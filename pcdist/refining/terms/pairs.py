"""`PairSearch`: screen the pairs of columns, and test the best given the richest single effects.

A product of two correlated columns can stand in for the curve of one. So while pairs are tested,
every term of their columns is in the fit, with a variance so wide that it hardly shrinks.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pcdist.errors import counted
from pcdist.moments.sums import NONE
from pcdist.refining.terms.fit import TermFit
from pcdist.refining.terms.fitter import Fitter
from pcdist.refining.terms.judge import Judge
from pcdist.refining.terms.refiner import TermRefiner
from pcdist.refining.terms.state import Rules
from pcdist.sources.base import limits
from pcdist.support.arrays import Floats
from pcdist.terms import screening
from pcdist.terms.candidates import numbers
from pcdist.terms.candidates.column import FEWEST_ROWS
from pcdist.terms.candidates.pairs import MOST_SMOOTH, in_gaps, of_pair
from pcdist.terms.catalogue import Catalogue, profiled
from pcdist.terms.design import Design
from pcdist.terms.products import Products
from pcdist.terms.rows import Point, RowProducts
from pcdist.terms.term import Candidate, Estimate, Margin, Term

Pair = tuple[Margin, Margin]
_MOST_TABLES = 2100  # Further pairs are screened by the product of their lines.
_AT_ONCE, _NEW_SIZE = 16, 1200  # A round tests so many pairs at most, of so many coordinates.
_MOST_SIZE, _MOST_ROUNDS = 2400, 8  # Of all kept pairs.
IN_GAPS = 4.0, 100.0  # The prior variance of an effect in gaps: on the log scale, or else.
_ROWS_A_COORDINATE = 12
_LEAST_SCORE = 3.0
_EVIDENT = 200.0  # The chi-square, in a sample, of a pair that just gains enough.
_WIDE = 300.0  # A wide prior variance is so many times that of an estimate from all the rows.


def is_pair(term: Term) -> bool:
    return len(term.owner) > 1


def wide_variance(fit: TermFit) -> float:
    information = float(fit.gram.squares[0])  # That of the intercept.
    return min(_WIDE / information, np.inf if fit.family.quadratic else 1.0)


def gap_terms(
    catalogue: Catalogue, gappy: Sequence[int], margins: Sequence[Margin]
) -> Iterator[Term]:
    """Make the effects that columns have in the gaps of the few others that they go with most."""
    for margin in (margin for margin in margins if not margin.axis.reading):
        column = catalogue.column(margin.axis.column)
        closeness = {j: catalogue.closeness(j, margin) for j in gappy if j != column.number}
        for j in sorted(closeness, key=lambda j: -round(closeness[j], 9))[:2]:
            if closeness[j] > 0.15 and catalogue.column(j).gaps >= FEWEST_ROWS:
                yield in_gaps(j, margin)


class PairSearch:
    """Looks for pairs among all candidates, or for those with one of the `named` columns."""

    def __init__(
        self,
        catalogue: Catalogue,
        named: Sequence[int],
        min_gain: float,
        check_time: Callable[[], None],
    ) -> None:
        self.catalogue, self.named, self.min_gain = catalogue, named, min_gain
        self.check_time, self.wide = check_time, catalogue.sums.p > limits.TALL
        self.last: TermRefiner | None = None  # Its fit has the kept pairs' tests.
        self.account, self.count = "", 1  # What was screened, and how many pairs those were.
        self._left_over = 0.0  # The best score for which the last screen had no room.
        self._screened: RowProducts | None = None
        self._made: dict[Pair, Candidate] = {}
        self._margins: dict[int, tuple[Margin, ...]] = {}

    def refine(self, fitter: Fitter, judge: Judge, fit: TermFit, screen: bool = True) -> Estimate:
        """Return the single terms of a fit, and the pairs that pass given those.

        Unless told to `screen` for others, it tests only the pairs that the fit has.
        """
        products, base, self._dispersion = fitter.products, fit.estimate, fit.dispersion
        singles = {t: variance for t, variance in base.variances.items() if not is_pair(t)}
        at, latest, tried, self.last = base, fit, set[Pair](), None
        settled = False  # Whether the last tests had the sparse factors' best variances.
        for rounds in range(1, _MOST_ROUNDS + 2):
            kept = {t: v for t, v in at.variances.items() if is_pair(t) and t.part != "in gaps"}
            pairs = [pair for pair, made in self._made.items() if kept.keys() & {*made.terms}]
            room = _MOST_SIZE - products.family.predictors * sum(term.width for term in kept)
            done, room = {*tried, *pairs}, min(room, _NEW_SIZE)
            fresh = (
                self._shortlist(products, judge, at, base, done=done, room=room) if screen else []
            )
            if not fresh and (settled or not kept):
                break
            tried.update(fresh)
            background = self._background(products, singles, [*pairs, *fresh], wide_variance(fit))
            # While those variances stay, one Gram matrix serves all the fresh pairs.
            frozen = [term for term in background if fresh or not term.sparse]
            settled = not fresh or products.rough or not any(term.sparse for term in background)
            rules = Rules(self._judge(judge), background, products.flat_variance(), frozen)
            candidates = [self._made[pair] for pair in (*pairs, *fresh)]
            self.last = TermRefiner(fitter, rules, (), NONE, self.check_time, candidates)
            known = {t: b for t, b in at.coefficients.items() if t in background or t in kept}
            before, latest = latest, self.last.refine(Estimate(background | kept, known))
            # Another screen can show more if this one was crowded, or the noise is much less now.
            again = (
                self._left_over > math.log(self.count) or latest.deviance < 0.97 * before.deviance
            )
            at = latest.estimate
            screen &= bool(again and rounds < _MOST_ROUNDS and {*self.last.at.kept} - kept.keys())
        pairs_kept = {term: at.variances[term] for term in (self.last.at.kept if self.last else ())}
        needs = {need: products.first_variance(need) for term in pairs_kept for need in term.keeps}
        variances = singles | {t: v for t, v in needs.items() if t not in singles} | pairs_kept
        return Estimate(variances, {t: b for t, b in at.coefficients.items() if t in variances})

    def _judge(self, judge: Judge) -> Judge:
        """Give the pairs an error rate of their own, as large as that of the columns."""
        options, count = judge.cutoffs.options, self.count
        if options.refine_alpha is not None:
            options = replace(
                options, refine_alpha=min(options.refine_alpha * judge.cutoffs.p / count, 0.5)
            )
        cutoffs = replace(judge.cutoffs, options=options, p=count)
        return Judge(cutoffs, judge.family, judge.null_deviance, self.min_gain, judge.discount)

    def _background(
        self, products: Products, singles: dict[Term, float], pairs: list[Pair], wide: float
    ) -> dict[Term, float]:
        margins = list(dict.fromkeys(itertools.chain(*pairs)))
        columns = list(dict.fromkeys(margin.axis.column for margin in margins))
        terms = [t for j in columns for t in self.catalogue[j].terms if not t.sparse]
        # A code that is not kept counts with the levels that its pairs tell apart.
        coarse = (m for m in margins if m.own.sparse and m.own not in singles)
        terms += [Term((m.axis.column,), "levels", None, (m.axis,), m.smooth, True) for m in coarse]
        gappy = [t.owner[0] for t in singles if t.owner and self.catalogue.column(t.owner[0]).gaps]
        in_the_gaps = gap_terms(self.catalogue, list(dict.fromkeys(gappy)), margins)
        return (
            singles
            | dict.fromkeys(in_the_gaps, IN_GAPS[products.family.quadratic])
            | {
                t: max(wide, 4 * singles.get(t, 0)) if t.shrunk else products.flat_variance()
                for t in terms
            }
        )

    def _shortlist(
        self,
        products: Products,
        judge: Judge,
        at: Estimate,
        base: Estimate,
        *,
        done: set[Pair],
        room: int,
    ) -> list[Pair]:
        """Screen the pairs, and list the best that are not `done` yet, as far as there is room."""
        assert isinstance(products, RowProducts)
        point = products.point(Design(at.variances, products.family.predictors), at)
        noise = self.last.at.fit.dispersion if self.last else self._dispersion  # A score's unit.
        chosen, self._left_over = list[Pair](), 0.0
        screened = self._screened = self._screened or self._enough_rows(products, judge, noise)
        scores = sorted(self._scores(screened, point, base), key=lambda own: -round(own[0], 4))
        for score, pair in scores:
            gain = score * noise / screened.held.share
            if score < _LEAST_SCORE or not self._judge(judge).is_large(5 * gain):
                break
            if pair not in done and pair[::-1] not in done:
                made = self._made.get(pair) or self._new(pair, products)
                room -= products.family.predictors * sum(term.width for term in made.terms)
                if chosen and (room < 0 or len(chosen) == _AT_ONCE):
                    self._left_over = score
                    return chosen
                chosen.append(pair)
        return chosen if room > -_NEW_SIZE else []

    def _enough_rows(self, products: RowProducts, judge: Judge, noise: float) -> RowProducts:
        """Of many rows, return a sample in which a pair that gains enough would stand out."""
        least = self.min_gain * judge.null_deviance
        if not (products.rough and 0 < 4 * _EVIDENT * noise < least):
            return products
        return products.sampled(2 ** math.ceil(math.log2(_EVIDENT * noise / least)))

    def _new(self, pair: Pair, products: Products, rows: Floats | None = None) -> Candidate:
        """Make a pair, with no finer a surface than the `rows` in its cells can show."""
        rows = self.catalogue.cross_table(*pair) if rows is None else rows
        most = products.rows // (_ROWS_A_COORDINATE * products.family.predictors**2)
        made = of_pair(
            *pair, rows if self.catalogue.forms.curves else None, min(max(most, 30), MOST_SMOOTH)
        )
        return self._made.setdefault(pair, made)

    def _scores(
        self, products: RowProducts, point: Point, base: Estimate
    ) -> Iterator[tuple[float, Pair]]:
        """Score pairs by their tables, as many as is quick, and the others by their products."""
        catalogue, p = self.catalogue, self.catalogue.sums.p
        kept = [j for j in dict.fromkeys(t.owner[0] for t in base.variances if t.owner) if j < p]
        described = [j for j in catalogue.usable.tolist() if j in catalogue.described]
        lined = {
            j: own for j in (*self.named, *kept, *described) if (own := catalogue[j].terms[0].line)
        }
        firsts = self.named or (kept if self.wide else ())
        order = dict.fromkeys(
            [*firsts, *kept, *(j for j in described if j not in lined), *described]
        )
        margins = [
            m
            for j in order
            for m in self._of(products, j)
            if not m.if_kept or m.own in base.variances
        ]
        leading = (
            sum(m.axis.column in firsts for m in margins)
            if self.named or self.wide
            else len(margins)
        )
        every = ((a, b) for b in range(len(margins)) for a in range(min(b, leading)))
        tabled = np.array(list(itertools.islice(every, _MOST_TABLES)), np.int64).reshape(-1, 2)
        others = np.setdiff1d(catalogue.usable, list(order))
        self.count = max(leading * (2 * len(margins) - leading - 1) // 2 + leading * len(others), 1)
        self.account = self._account(len(tabled), products)
        if len(tabled):
            scores = screening.by_tables(products, point, margins[: tabled.max() + 1], tabled)
            yield from zip(
                scores.tolist(), ((margins[a], margins[b]) for a, b in tabled), strict=True
            )
        down = [lined[j] for j in (firsts if self.named or self.wide else order) if j in lined]
        if not down or len(tabled) >= self.count:
            return
        over = [line for j, line in lined.items() if j in order]
        scores, columns = (
            screening.by_products(products, point, down, over),
            [own.column for own in over],
        )
        if len(others):
            fitted = [k for k, line in enumerate(down) if line in point.layout.lines]
            scores, columns = (
                np.pad(scores, ((0, 0), (0, len(others)))),
                [*columns, *others.tolist()],
            )
            scores[fitted, len(over) :] = screening.with_wide(
                products, point, [down[k] for k in fitted], others
            )
        best = np.argsort(-scores.round(4), axis=None, kind="stable")[
            : 4 * _AT_ONCE + 2 * len(down)
        ]
        place = {j: k for k, j in enumerate([*order, *others.tolist()])}
        for a, b in zip(*np.unravel_index(best, scores.shape), strict=True):
            first, second = sorted((down[a].column, columns[b]), key=place.__getitem__)
            if (
                first != second
                and (ours := self._of(products, first))
                and (theirs := self._of(products, second))
            ):
                yield float(scores[a, b] - 1 - np.log(max(scores[a, b], 1))), (ours[0], theirs[0])

    def _of(self, products: RowProducts, number: int) -> tuple[Margin, ...]:
        """Return a column's margins. Those of wide data are made when they are first wanted."""
        catalogue = self.catalogue
        if number not in catalogue.described and number not in self._margins:
            (column,) = profiled(products.held, products.family, [catalogue.column(number)], False)
            self._margins[number] = numbers.margin(column, catalogue[number].terms[0])
        return self._margins.get(number) or catalogue[number].margins

    def _account(self, tabled: int, products: RowProducts) -> str:
        which = " with a named column" if self.named else " with a kept column" * self.wide
        how = "by the residuals in a table of the two columns"
        if tabled < self.count:
            how = f"{tabled:,} {how}, and the other pairs of numbers by the product of their lines"
        screened = f"All {counted(self.count, 'pair')}{which} were screened"
        sample = f" in a sample of about {products.rows:,} rows" * (products.held.share < 1)
        return f"{screened}{sample}, {how}, and the best were tested."
