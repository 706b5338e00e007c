"""The terms of a statistics store, as a selection takes them."""

from typing import TYPE_CHECKING

from pcdist.passes.supply import Supply
from pcdist.selection.choice import Choice

if TYPE_CHECKING:
    from pcdist.saved.products import SavedProducts


def saved_products(supply: Supply, response: int) -> "SavedProducts | None":
    """Return the stored terms of one response, or None if the supply has the rows."""
    if supply.has_rows:
        return None
    from pcdist.saved.supply import TermSupply

    assert isinstance(supply, TermSupply)
    return supply.products(response)


def stored_choice(saved: "SavedProducts") -> Choice:
    """Choose the terms that the store was made for, as far as its rows call for them."""
    recipe, name, gaps = saved.recipe, saved.moments.response, saved.has_gaps
    flags = ["--refine"] + ["--factors"] * bool(saved.factors) + ["--curves"] * recipe.curves
    flags += [f"--missing {saved.missing}"] * gaps
    reason = f"{name} is taken for a measurement"
    if saved.two_valued:
        reason = f"{name} has two values, but a store can regress it only as a number"
    about = saved.factors, recipe.curves, saved.indicates, saved.family
    return Choice(*about, flags=" ".join(flags) * recipe.auto, reason=reason)
