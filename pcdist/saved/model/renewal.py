"""Renewable estimation (Luo and Song, 2020): rows are summed at the fit of all that has arrived.

The fit is a selection on the sums so far and on the new rows, which are summed again at each step
of Newton's method until it stays where it is.
"""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from pcdist.execution.executor import check_running
from pcdist.refining.cutoffs import Cutoffs
from pcdist.refining.terms.fit import TermFit
from pcdist.refining.terms.pairs import is_pair
from pcdist.refining.terms.search import TermSearch
from pcdist.saved.format.state import Columns
from pcdist.saved.model.pairs import StoredPairs
from pcdist.saved.model.products import SavedProducts, rate_of
from pcdist.saved.model.variables import Variables
from pcdist.saved.summary.anchor import Anchor
from pcdist.saved.summary.terms import TermSums
from pcdist.search.options import SearchOptions
from pcdist.terms.term import Estimate

_MOST_STEPS = 12
_STRIDES = 6  # Towards the fit of the earlier rows, from the intercept.
_SETTLED = 0.05  # The new rows may add so much to the distance, over the root of the information.
# The prior variance of a level's effect. Without one, a level that has had no event so far would
# get no weight, and its rows would count for nothing once it has some.
_PRIOR = 9.0


def renewed(
    parts: Sequence[TermSums], columns: Columns, variables: Variables
) -> tuple[Anchor, list[TermSums]]:
    """Return the fit of some parts together, and the parts with their new rows summed there."""
    before = SavedProducts.of(reduce(operator.add, parts), columns, variables)
    fit = before.origin()
    anchor = Anchor(
        before.family, before.sums.columns, [before.stored(fit.coefficients)], columns.recipe.pairs
    )
    # Beside many rows that wait, the summed ones may be too few to give a start.
    if "working" in before.sums.arrays and 2 * before.sums.waiting < before.rows:
        fit = _selected(before, fit)
        anchor.fits.extend([before.stored(fit.coefficients)] * _STRIDES)
    for step in range(_MOST_STEPS):
        summed = [anchor.summed(part) for part in parts]
        now = replace(before, sums=reduce(operator.add, summed))
        fit = _selected(now, fit)
        moved = now.distance(fit.coefficients) - before.distance(fit.coefficients)
        # With next to no events, further steps would only take the weights to 0.
        if moved < _SETTLED * now.working[0, 0] ** 0.5 or step + 1 >= min(
            _MOST_STEPS, now.rows * rate_of(now.family)
        ):
            break
        anchor.fits.append(now.stored(fit.coefficients))
    return anchor, summed


def _selected(products: SavedProducts, start: Estimate) -> Estimate:
    """Select terms, and fit them with a prior on the effects of levels and gaps."""
    cutoffs = Cutoffs(SearchOptions(refine=True), products.catalogue.sums.p, products.rows)
    pairs = StoredPairs(products, 0.0, check_running) if products.recipe.pairs else None
    search = TermSearch(replace(products, rough=True), cutoffs, check_running, pairs)
    singles = {term: own for term, own in start.variances.items() if not is_pair(term)}
    fit = search.run(start=Estimate({**singles, **search.fixed.variances}, {}))
    held = {t: _PRIOR for t in fit.variances if t.axes and not t.shrunk}
    return TermFit.of(fit.gram, fit.family, {**fit.variances, **held}).estimate
