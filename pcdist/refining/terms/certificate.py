"""What a finished search of terms says about each kept column and pair."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pcdist.refining.check import Effects
from pcdist.refining.climb import SHARE_OF_EVIDENCE, stand_ins
from pcdist.refining.refine import KeptColumn, KeptPair, Refinement
from pcdist.refining.terms.fit import TermFit
from pcdist.refining.terms.fitter import MANY_ROWS
from pcdist.refining.terms.judge import Test, as_z
from pcdist.refining.terms.pairs import IN_GAPS, gap_terms
from pcdist.refining.terms.refiner import TermRefiner
from pcdist.refining.terms.search import TermSearch
from pcdist.refining.terms.state import Position
from pcdist.refining.terms.trials import FAR, Trial
from pcdist.support.arrays import Floats, Index
from pcdist.terms.families.base import Baseline
from pcdist.terms.rows import RowProducts
from pcdist.terms.term import Estimate, Term

_STRONG = 6.0  # A column with such a z is named if only the sandwich leaves it out.
# An effect over a term's reach, and its variance, that may be on their way to infinity.
_RUNAWAY, _VAGUE = 4.0, 1e3
_ORDERED = 10.0  # A log ratio per standard deviation that no real effect has.
_PRIOR = 25.0  # The prior variance of a separated term's effect over its reach, on the log scale.


def certificate(search: TermSearch, fit: TermFit) -> tuple[Refinement, TermFit]:
    """Describe a certified fit. Also return the fit to show, with a prior on separated terms."""
    singles, judge, family = search.singles, search.judge, fit.family
    assert singles is not None
    kept, survey = search.columns_of([*fit.variances]), singles.survey
    units = [tuple(term for term in fit.variances if j in term.owner) for j in kept.tolist()]
    # With many rows, or by least squares, a refit hardly changes a strong column's gain.
    tests = _tests(
        singles, fit, units, FAR if fit.gram.rows > MANY_ROWS or family.quadratic else np.inf
    )
    null = _unpenalised(_alone(search, fit, ()))
    saved = max(null - _unpenalised(fit), 0.0)
    r2 = float(family.explained(saved, null))

    def share(gain: float) -> float:
        return r2 - float(family.explained(saved - gain, null))

    z, sample = survey.z[: search.catalogue.sums.p].copy(), search.sample
    failed = {t.owner[0]: test for t, test in singles.tests.items() if t not in fit.variances}
    blunted = sorted(
        (j for j, test in failed.items() if test.sandwich is not None and z[j] > _STRONG),
        key=lambda j: -z[j].round(6),
    )
    for j, test in failed.items():
        z[j] = min(z[j], _z([test])[0])
    z[kept] = _z(tests)
    baseline = null if sample is search else _unpenalised(_alone(sample, fit, ()))
    alone = [baseline - _unpenalised(_alone(sample, fit, (j,))) for j in kept.tolist()]
    fills, first = _gap_fillers(search, singles, fit), judge.first_prices(singles.tests, len(kept))
    columns = [
        KeptColumn(
            test.statistic,
            min((price for t, price in first.items() if t.owner == (j,)), default=0.0),
            max(round(test.effective), 1),
            float(family.explained(max(own, 0), baseline)),
            fills.get(j, ()),
        )
        for j, test, own in zip(kept.tolist(), tests, alone, strict=True)
    ]
    sandwich = [test._replace(statistic=test.sandwich or 0.0) for test in tests]
    shown, separated = with_prior(search, fit)
    misfit = (
        fit.gram.rows * np.log(max(fit.deviance, 1e-12 * null))
        if family.quadratic
        else fit.deviance / fit.dispersion
    )
    refinement = Refinement(
        kept,
        judge.cutoffs.z(len(kept)),
        z[kept],
        Effects(
            _slopes(search, shown, kept, null), r2, np.array([share(test.gain) for test in tests])
        ),
        {},
        [_stand_ins(singles, j, test) for j, test in zip(kept.tolist(), tests, strict=True)],
        _z(sandwich) if any(test.sandwich is not None for test in tests) else None,
        singles.examiner.groups,
        tuple(
            sorted({term.owner[0] for term in singles.barred if term.owner[0] < len(z)} - {*kept})
        ),
        z,
        tuple(columns),
        _pairs(search, share),
        search.pairs.account if search.pairs else "",
        float(misfit),
        1.0 if family.quadratic else fit.dispersion,
        separated,
        tuple(j for j in blunted if j not in kept),
        0 if sample is search else sample.products.rows,
    )
    return refinement, shown


def _tests(
    refiner: TermRefiner, fit: TermFit, units: Sequence[tuple[Term, ...]], below: float
) -> list[Test]:
    return refiner.examiner.tests(fit, [Trial(fit, terms, below, False) for terms in units])


def _z(tests: Sequence[Test]) -> Floats:
    statistics = np.array([test.statistic for test in tests])
    return as_z(statistics, np.array([test.freedom for test in tests], np.int64))


def _unpenalised(fit: TermFit) -> float:
    return max(fit.deviance - fit.estimate.total_penalty(), 0.0)


def _alone(search: TermSearch, fit: TermFit, owner: tuple[int, ...]) -> TermFit:
    """Fit the covariates of a fit, and the terms of one of its columns."""
    owners = {(), owner, *(each.owner for each in search.covariates)}
    variances = {term: v for term, v in fit.variances.items() if term.owner in owners}
    if variances.keys() == search.fixed.variances.keys():
        return search.null
    return search.fitter.fit(Estimate(variances, search.null.estimate.coefficients))


def _slopes(search: TermSearch, fit: TermFit, kept: Index, null: float) -> Floats:
    """Give the slope for one deviation of each column that has a single line, and else NaN.

    By least squares, the deviations are those that the covariates leave.
    """
    slopes, given = (
        np.full(len(kept), np.nan),
        TermFit.of(fit.gram, fit.family, search.fixed.variances),
    )
    for place, j in enumerate(kept.tolist()):
        first, *others = (term for term in fit.variances if j in term.owner)
        if first.line and not others and fit.family.predictors == 1:
            (at,) = fit.gram.design.coordinates([first])
            known = given.whiten @ fit.gram.matrix[given.used, at]
            left = max(fit.gram.matrix[at, at] - known @ known, 0)
            slopes[place] = fit.coefficients[at] * (
                np.sqrt(left / null) if fit.family.quadratic else 1
            )
    return slopes


def _stand_ins(singles: TermRefiner, column: int, test: Test) -> tuple[Index, Floats]:
    """Weigh a column and its rivals by their merits, as far as the full tests bear its own out.

    A rival that seems better than the column was tried, and failed such a test: it is left out.
    """
    survey, trust = singles.survey, min(test.statistic / test.ratio, 1) if test.ratio > 0 else 1
    merit, listed = survey.merits.get((column,), 0.0), survey.rivals.get((column,), [])
    rivals, merits = (
        np.concatenate([[], *each]) for each in ([r for r, _ in listed], [m for _, m in listed])
    )
    order = np.argsort(-merits, kind="stable")
    order = order[np.unique(rivals[order], return_index=True)[1]]  # Each one's best term.
    order = order[
        (merits[order] <= merit + 1 + 1e-6 * abs(merit))
        & (rivals[order] < singles.catalogue.sums.p)
    ]
    if merit <= 0:  # Under separation the Gram matrix can tell copies alone.
        order = order[[singles.catalogue.are_copies(column, int(j)) for j in rivals[order]]]
    floor = (
        merit - (1 - SHARE_OF_EVIDENCE) * test.ratio
        if singles.judge.cutoffs.options.fdr
        else np.inf
    )
    return stand_ins(
        np.append(column, rivals[order]).astype(np.int64),
        trust * np.append(merit, merits[order].clip(max=merit)),
        trust * floor,
    )


def _pairs(search: TermSearch, share: Callable[[float], float]) -> tuple[KeptPair, ...]:
    if not (search.pairs and (last := search.pairs.last) and last.at.kept):
        return ()
    owners = list(dict.fromkeys(term.owner for term in last.at.kept))
    tests = _tests(
        last, last.at.fit, [tuple(t for t in last.at.kept if t.owner == o) for o in owners], FAR / 5
    )
    pairs = (
        KeptPair(owner, share(test.gain), max(round(test.effective), 1), z)  # type: ignore[arg-type]
        for owner, test, z in zip(owners, tests, _z(tests).tolist(), strict=True)
    )
    return tuple(sorted(pairs, key=lambda pair: -round(pair.gain, 12)))


def _gap_fillers(
    search: TermSearch, singles: TermRefiner, fit: TermFit
) -> dict[int, tuple[int, ...]]:
    """Find the columns that fail their tests once they have separate effects in others' gaps."""
    products, catalogue = search.products, search.catalogue
    read = list(dict.fromkeys(j for term in fit.variances for j in term.owner))
    margins = [m for j in read if (j,) not in singles.rules.given for m in catalogue[j].margins[:1]]
    terms = list(gap_terms(catalogue, [j for j in read if catalogue.column(j).gaps], margins))
    if not terms or not isinstance(products, RowProducts):
        return {}
    start = fit.estimate.with_terms(dict.fromkeys(terms, IN_GAPS[fit.family.quadratic]))
    whole = search.fitter.fit(start, frozen=start.variances)
    at, first, fills = (
        Position(whole, singles.rules),
        search.judge.first_prices(singles.tests, len(read)),
        {},
    )
    for j in dict.fromkeys(term.owner[1] for term in terms):
        own = [t for t in fit.variances if t.owner == (j,)]
        if not any(t.sparse or at.test([t]).statistic > first[t] for t in own):
            helping = [t for t in terms if t.owner[1] == j]
            without = whole.without(own)
            fills[j] = tuple(t.owner[0] for t in helping if _stands_out(without, t))
    return fills


def _stands_out(fit: TermFit, term: Term) -> bool:
    loss = fit.loss([term])
    freedom = float((loss.sizes / (1 + loss.sizes)).sum())
    return loss.gain / fit.dispersion > freedom + 2 * (2 * freedom) ** 0.5


def with_prior(search: TermSearch, fit: TermFit) -> tuple[TermFit, tuple[int, ...]]:
    """Refit with a prior on the terms whose best effects are infinite, and list their columns."""
    separated = [] if fit.family.quadratic else list(separated_terms(fit))
    if not separated:
        return fit, ()
    variances = {**fit.variances, **dict.fromkeys(separated, _PRIOR)}
    held = search.fitter.fit(Estimate(variances, search.products.origin().coefficients))
    return held, tuple(sorted({j for term in separated for j in term.owner}))


def separated_terms(fit: TermFit) -> Iterator[Term]:
    """Yield the flat terms whose best effects seem to be infinite."""
    variances, count = np.zeros(len(fit.coefficients)), fit.family.predictors
    variances[fit.used] = np.square(fit.whiten).sum(axis=0)
    for term in (t for t in fit.places if t.owner and not t.shrunk):
        at, reach = fit.gram.design.coordinates([term]), term.reach.repeat(count)
        sizes, errors = np.abs(fit.coefficients[at]) * reach, np.sqrt(variances[at]) * reach
        # One wild value gives a line a vast reach too, but leaves its slope certain.
        runaway = (sizes > _RUNAWAY) & (errors**2 > _VAGUE) & (sizes < 3 * errors)
        if term.line and isinstance(fit.family, Baseline):  # So does a perfect order of times.
            others = np.sqrt(np.maximum(1 - reach**2 / fit.gram.rows, 0))  # The other rows' spread.
            runaway |= np.abs(fit.coefficients[at]) * others > _ORDERED
        if runaway.any():
            yield term
