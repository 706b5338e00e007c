"""Applies --holdout to a supply, and words what goes wrong with the rows set aside."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.passes.candidates import Candidates
from pcdist.passes.holdout import HoldoutParts, SomeParts, Training
from pcdist.passes.rows import Parts
from pcdist.passes.supply import Supply
from pcdist.refining.confirm import FEW_GROUPS, Confirmation
from pcdist.selection.screen import Screen
from pcdist.support.arrays import Index
from pcdist.support.notices import grave

_FEW_LEVELS = 0.05  # As a share of the rows set aside.


def dealing(parts: Parts | None, share: float | None) -> Parts | None:
    """Add a part for the rows that are set aside, if any are."""
    if share is None:
        return parts
    parts = parts or Parts()
    return HoldoutParts(parts.count + 1, parts.seed, share=float(share))


def set_apart(supply: Supply, share: float | None) -> Supply:
    """Return a supply that shows the rows that select, and has the others as `held_out`."""
    if share is None or share == supply.holdout:
        return supply
    if supply.has_rows:
        return Training(supply, float(share))
    if supply.holdout is None:
        raise PcdistError(
            "--holdout sets rows aside as they are read, and these moments already hold them "
            "all. Give the data itself, or make a store with `pcdist stats --holdout`."
        )
    raise PcdistError(
        f"This store was made with --holdout {supply.holdout:g}, which cannot be changed now. "
        "Leave out --holdout, or make another store."
    )


def held_out_candidates(held_out: Supply, response: int) -> Candidates:
    """Return the rows set aside for one response, or refuse them if they can confirm nothing."""
    (moments,) = held_out.shared(response)
    try:
        screen = Screen(moments)
    except PcdistError as error:
        raise PcdistError(
            f"The {counted(moments.sums.n, 'row')} that --holdout set aside can confirm nothing, "
            f"so give a larger share or more rows. In those rows: {error}"
        ) from None
    if moments.absorbed and isinstance(held_out, SomeParts):
        whole, parts = held_out.whole, range(held_out.parts.count)
        shared = whole.absorbed(parts[:-1]) + moments.absorbed + 1 - whole.absorbed(parts)
        if shared > max(_FEW_LEVELS * moments.sums.n, 10):
            raise PcdistError(
                f"{shared:,} levels of --within have rows on both sides of --holdout, so centring "
                "makes the two sides depend on each other. Give --groups that hold whole levels."
            )
    return Candidates(moments, screen.adjusted, partial(held_out.rows, response))


def rows_set_aside(supply: Supply) -> Index | None:
    """List the numbers of the rows that are set aside, if the rows are at hand."""
    if supply.data is None:
        return None
    return np.flatnonzero(
        supply.parts.of(np.arange(supply.data.x.shape[0])) == supply.parts.count - 1
    )


def about_confirmation(found: Confirmation) -> Iterator[str]:
    if lacking := [each.name for each in found.columns if each.p_value is None]:
        yield grave(
            f"The {counted(found.n, 'row')} set aside cannot estimate {listing(lacking)}: they are "
            "too few, or in them a column is constant or follows from others. Give a larger "
            "--holdout.",
            "holdout",
        )
    if found.groups is not None and found.groups < FEW_GROUPS:
        yield grave(
            f"The rows set aside form only {counted(found.groups, 'group')}, so their intervals "
            "can be too narrow. Give a larger --holdout, or finer groups.",
            "holdout",
        )
