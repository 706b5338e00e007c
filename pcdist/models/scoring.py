"""The deviance of fitted predictors on the rows: on all of them, or on a fold that was left out.

A deviance is a weighted sum over rows, whose weights average 1. For a Gaussian response it is the
sum of squared errors, in the response's own units. A pick of None has an intercept alone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pcdist.models.study import Pick, Study
from pcdist.models.validation import FoldErrors
from pcdist.selection.terms import TermFitting
from pcdist.support.arrays import Floats
from pcdist.terms import kernels
from pcdist.terms.families import Cox
from pcdist.terms.families.base import Baseline, Family, Likelihood
from pcdist.terms.held import RowBlock, Totals
from pcdist.terms.predictor import Predictor
from pcdist.terms.rows import RowProducts

# What `losses` sums over the rows: the deviance, the squared residual, and the linear predictor.
DEVIANCE, SQUARES, _LINEAR = range(3)
_MOST_STEPS = 10_000  # Of a baseline hazard. Each then moves a survival curve by about 1 / 10,000.


def on_all_rows(study: Study, pick: Pick) -> dict[str, Any]:
    """Return a pick's `predictor`, the share `r2` that it explains, and any baseline `hazard`.

    In Cox's model the average row gets a linear predictor of 0. Its cumulative hazard H is the sum,
    over the events so far, of their weight over the risk of all rows that were then at risk.
    """
    products, predictor = fitting_of(study).products, pick.predictor
    assert isinstance(products, RowProducts) and predictor is not None
    (own, fitted), null = _evaluated(products, pick), losses(products, None)[DEVIANCE]
    sums, hazard = study.whole.sums, None
    if isinstance(fitted, Cox):
        predictor = replace(predictor, intercept=predictor.intercept - own[_LINEAR] / sums.n)
        if products.held.holder.strata is None:
            at = np.unique(np.linspace(0, len(fitted.times) - 1, _MOST_STEPS).round().astype(int))
            hazard = {
                "times": fitted.times[at].tolist(),
                "cumulative": (fitted.hazard[0][1 + at] * np.exp(own[_LINEAR] / sums.n)).tolist(),
                "end": float(sums.high[sums.p]),
            }
    r2 = float(products.family.explained(null - own[DEVIANCE], null))
    return {"r2": r2, "predictor": predictor, "hazard": hazard}


def cross_validated(
    study: Study,
    fitting: TermFitting,
    picks: Callable[[int, RowProducts], Sequence[Pick | None]],
    loss: int = DEVIANCE,
) -> FoldErrors:
    """Score candidates on the folds. `picks` gets a fold and the other rows, and gives their fits.

    A fold's deviance is what it adds to the other rows. In Cox's model a row has none of its own,
    as it enters the risk sets of others (Verweij and van Houwelingen, 1993).
    """
    whole, masses, errors = fitting.products, study.masses, []
    assert isinstance(whole, RowProducts)
    for fold in range(len(masses)):
        others = [part for part in range(len(masses)) if part != fold]
        rest = fitting.products_of(study.supply.rows(0, parts=others), described=False)
        # Each deviance is in units of its own rows' mean weight, and its own response's scale.
        units = [each.held.holder.mean_weight * each.family.deviance_unit for each in (whole, rest)]
        both = [
            [losses(each, pick, whole.family)[loss] for each in (whole, rest)]
            for pick in picks(fold, rest)
        ]
        errors.append(np.array(both) @ (units * np.array([1, -1])) / masses[fold])
    return FoldErrors.of(np.array(errors), masses)


def fitting_of(study: Study) -> TermFitting:
    assert study.selector is not None and isinstance(study.selector.fitting, TermFitting)
    return study.selector.fitting


def losses(products: RowProducts, pick: Pick | None, null: Family | None = None) -> Floats:
    """Sum a pick's losses over the rows. For None, the intercept is that of the family `null`."""
    return _evaluated(products, pick, null)[0]


def _evaluated(
    products: RowProducts, pick: Pick | None, null: Family | None = None
) -> tuple[Floats, Likelihood]:
    """Return a pick's losses, and the likelihood with the best baseline for it."""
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
    return totals["sums"] + [getattr(likelihood, "constant", 0.0), 0, 0], likelihood


def _leaf(
    predictor: Predictor,
    columns: list[int],
    family: Family,
    likelihood: Likelihood,
    ready: bool,
    blocks: Iterator[RowBlock],
) -> Totals:
    """Sum the losses, or first what a baseline needs if it is not `ready`."""
    totals: Totals = {"sums": np.zeros(3)}
    for rows in blocks:
        eta = (predictor.linear(rows.lines(columns).T) - family.centre) / family.scale
        linear = eta, likelihood.outcome(rows), (weights := rows.weights)
        if ready or not isinstance(likelihood, Baseline):
            working = likelihood.working(*linear)
            squares = (working.residuals[:, 0] ** 2 / weights).sum()
            totals["sums"] += working.deviance, squares, weights @ eta[:, 0]
            continue
        for cells, amounts in likelihood.shares(*linear):
            totals.setdefault("cells", np.zeros((likelihood.cells, amounts.shape[1])))
            kernels.add_by_cell(cells, amounts, totals["cells"])
    return totals
