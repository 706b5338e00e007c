"""Says how a selection from a store of terms can differ from one on the rows."""

from collections.abc import Iterator

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.refining.terms.fit import TermFit
from pcdist.saved.model.products import SavedProducts
from pcdist.support.notices import Notice, grave
from pcdist.terms.term import MOST_DENSE_LEVELS

_CLOSE, _TOO_FAR = 0.5, 1.0  # In standard errors.


def error_of(products: SavedProducts, fit: TermFit) -> float:
    """Estimate how far an effect may lie from that of the rows, in standard errors.

    To second order, a row whose fit has moved by d misstates its residual by at most w d² / 2. That
    moves the intercept by up to D / (2 sqrt(W)) standard errors, for D the sum of w d² and W that
    of w, both in units of the dispersion. An effect gets only the part that goes with its column,
    and a quadratic errs by a multiple of 1 / sqrt(W) even where d is 0. The estimate is
    (D / 8 + 5) / sqrt(W). It is no bound: scripts/validation/stored_events.py checks it.
    """
    weight = products.working.diagonal()[: fit.family.predictors].min() / fit.dispersion
    distance = products.distance(fit.estimate.coefficients) / fit.dispersion
    return float((distance / 8 + 5) / np.sqrt(max(weight, 1e-6)))


def about_family(products: SavedProducts, fit: TermFit, overruled: bool) -> Iterator[str]:
    """Say how closely a family is approximated, and refuse an answer that is not close enough."""
    error, family = error_of(products, fit), fit.family
    how = (
        f"A store approximates {family.model[0].lower()}{family.model[1:]}. Here its effects "
        f"may lie about {error:.2f} standard errors from those of the rows."
    )
    if error > _TOO_FAR and not overruled:
        raise PcdistError(
            f"{how} That is not close enough: it has too few events, or this fit is far from those "
            "at which its batches were summed. Add more rows, or select from the data itself. "
            "--approximate takes the answer as it is."
        )
    strong = "Levels with few events can lie further, as can a strong column's z and shares."
    yield Notice(f"{how} {strong}", "approximate", error > _CLOSE)
    if products.catalogue.sums.weight is not None or fit.dispersion > family.trusted_dispersion:
        yield grave(
            "With weights, or with a response that varies as this one does, the tests on the rows "
            "use a sandwich. A store has none, so it may keep false columns. Check the answer on "
            "the data itself.",
            "tails",
        )


def about_terms(products: SavedProducts, fit: TermFit, overruled: bool) -> Iterator[str]:
    """Yield what a store does not test or check, though a run on the rows would."""
    names, recipe = products.variables.names, products.recipe
    own = {each.name: products.sums.columns[each.source] for each in products.variables.each}
    response = names[products.variables.p]
    if not fit.family.quadratic:
        yield from about_family(products, fit, overruled)
    yield from (grave(text, "tails") for text in recipe.doubts.get(response, ()))
    if recipe.auto:
        yield (
            "A store looks for no new pairs and has no sandwich. --auto on the rows does, and "
            "turns to robust tests where a measurement's variance is unequal."
        )
    if (
        fit.family.quadratic
        and recipe.auto
        and products.catalogue.sums.has_two_values(products.variables.p)
    ):
        yield (
            f"{response} has two values, and this store regresses it as a number. If one value is "
            "rare, that can keep false columns. Make the store again with --family binomial."
        )
    if dates := [name for name in names if own[name].date]:
        yield (
            f"Of {listing(dates)}, a store tests the trend, the season, the weekday and the hour. "
            "It does not test single days, such as holidays."
        )
    if many := [name for name in names if own[name].whole and not own[name].values]:
        yield (
            f"{counted(len(many), 'column')} with {MOST_DENSE_LEVELS} or more different whole "
            f"numbers {'is' if len(many) == 1 else 'are'} tested as quantities only: "
            f"{listing(many)}. For a code, make the store with --categorical."
        )
