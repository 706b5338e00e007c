"""The deviance of fitted predictors on the rows: on all of them, or on a fold that was left out.

A deviance is a weighted sum over rows, whose weights average 1. For a Gaussian response it is the
sum of squared errors, in the response's own units. A pick of None has an intercept alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pcdist.models.study import Pick, Study
from pcdist.models.validation import Scores
from pcdist.selection.terms import TermFitting
from pcdist.terms import kernels
from pcdist.terms.families.base import Baseline, Family, Likelihood
from pcdist.terms.held import RowBlock, Totals
from pcdist.terms.predictor import Predictor
from pcdist.terms.rows import RowProducts


def on_all_rows(study: Study, pick: Pick) -> tuple[float, Predictor]:
    """Return the share that a pick explains, and its predictor.

    Where a baseline takes the intercept's place, the average row gets a linear predictor of 0.
    """
    products, predictor = _fitting(study).products, pick.predictor
    assert isinstance(products, RowProducts) and predictor is not None
    (own, mean), (null, _) = (_deviance(products, each) for each in (pick, None))
    if isinstance(products.family, Baseline):
        predictor = replace(predictor, intercept=predictor.intercept - mean)
    return float(products.family.explained(null - own, null)), predictor


def cross_validated(study: Study, picks: Sequence[Sequence[Pick | None]]) -> Scores:
    """Score candidates on the folds. `picks[k]` has them as they were fitted without fold k.

    A fold's deviance is what it adds to the other rows. In Cox's model a row has none of its own,
    as it enters the risk sets of others (Verweij and van Houwelingen, 1993).
    """
    fitting, masses, errors = _fitting(study), study.masses, []
    whole = fitting.products
    assert isinstance(whole, RowProducts)
    for fold, own in enumerate(picks):
        others = [part for part in range(len(masses)) if part != fold]
        rest = fitting.products_of(study.supply.rows(0, parts=others), described=False)
        # Each deviance is in units of its own rows' mean weight, and its own response's scale.
        units = [each.held.holder.mean_weight * each.family.deviance_unit for each in (whole, rest)]
        both = [[_deviance(each, pick, whole.family)[0] for each in (whole, rest)] for pick in own]
        errors.append(np.array(both) @ (units * np.array([1, -1])) / masses[fold])
    return Scores.of(np.array(errors), masses)


def _fitting(study: Study) -> TermFitting:
    assert study.selector is not None and isinstance(study.selector.fitting, TermFitting)
    return study.selector.fitting


def _deviance(
    products: RowProducts, pick: Pick | None, null: Family | None = None
) -> tuple[float, float]:
    """Return a pick's deviance, and the mean of its first linear predictor."""
    family, held, likelihood = products.family, products.held, products.likelihood
    null, p = null or family, held.source.sums.p
    predictor, columns = Predictor(null.name, (), null.centre + null.intercepts(), ()), list[int]()
    if pick is not None and pick.predictor is not None:
        predictor = pick.predictor
        columns = [*pick.columns.tolist(), *range(p + 1, p + 1 + products.catalogue.covariates)]
    held.fetch(columns, keep=True)
    totals = held.sum("Scoring", partial(_leaf, predictor, columns, family, likelihood, False))
    if isinstance(likelihood, Baseline):
        likelihood = likelihood.given(totals["cells"])
        totals = held.sum("Scoring", partial(_leaf, predictor, columns, family, likelihood, True))
    deviance, total = totals["sums"].tolist()
    return deviance + getattr(likelihood, "constant", 0.0), total / held.source.sums.n


def _leaf(
    predictor: Predictor,
    columns: list[int],
    family: Family,
    likelihood: Likelihood,
    ready: bool,
    blocks: Iterator[RowBlock],
) -> Totals:
    """Sum the deviance, or first what a baseline needs if it is not `ready`."""
    totals: Totals = {"sums": np.zeros(2)}
    for rows in blocks:
        eta = (predictor.linear(rows.lines(columns).T) - family.centre) / family.scale
        linear = eta, likelihood.outcome(rows), rows.weights
        if ready or not isinstance(likelihood, Baseline):
            totals["sums"] += likelihood.working(*linear).deviance, rows.weights @ eta[:, 0]
            continue
        for cells, amounts in likelihood.shares(*linear):
            totals.setdefault("cells", np.zeros((likelihood.cells, amounts.shape[1])))
            kernels.add_by_cell(cells, amounts, totals["cells"])
    return totals
