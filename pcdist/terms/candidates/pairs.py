"""A pair of columns: the product of their lines or contrasts, and a shrunken surface."""

import numpy as np

from pcdist.support.arrays import Floats
from pcdist.terms.axes import Axis, Knots, Levels
from pcdist.terms.candidates.bases import apart_from
from pcdist.terms.term import Candidate, Margin, Term

_MOST_FLAT, MOST_SMOOTH = 6, 200  # Coordinates of a product, and of a surface on knots.


def of_pair(
    first: Margin, second: Margin, rows: Floats | None = None, most: int = MOST_SMOOTH
) -> Candidate:
    """Make the forms of a pair. Each keeps the columns' own simplest terms beside it.

    `rows` counts some rows in each slot of the first margin and each of the second. With it, the
    surface leaves to the columns' own curves whatever those could show.
    """
    if isinstance(first.axis, Knots) and isinstance(second.axis, Levels):
        # Knots that come last take one run, and not two.
        return of_pair(second, first, None if rows is None else rows.T, most)
    axes, keeps = (first.axis, second.axis), (first.own, second.own)
    owner, forms = tuple(sorted(axis.column for axis in axes)), dict[str, np.ndarray]()
    flat = [margin.flat for margin in (first, second) if margin.flat is not None]
    if len(flat) == 2 and flat[0].shape[1] * flat[1].shape[1] <= _MOST_FLAT:
        forms["product"] = np.kron(*flat)
    surface: np.ndarray = np.kron(first.smooth, second.smooth)
    if not forms or surface.shape[1] > forms["product"].shape[1]:
        largest = np.argsort(-np.square(surface).sum(axis=0).round(9), kind="stable")
        surface = surface[:, largest[: most if isinstance(second.axis, Knots) else None]]
        forms["surface"] = surface if rows is None else _without_main_effects(surface, rows, axes)
    terms = (
        Term(owner, part, None, axes, basis, part == "surface", share=1 / len(forms), keeps=keeps)
        for part, basis in forms.items()
    )
    return Candidate(owner, tuple(terms))


def _without_main_effects(surface: Floats, rows: Floats, axes: tuple[Axis, ...]) -> Floats:
    """Take out of a surface its best fit f(a) + g(b) over the rows. Gaps stay at 0.

    Where two columns go together, a surface could otherwise cancel vast effects of each.
    """
    used, cells = surface.any(axis=1), np.indices(rows.shape).reshape(2, -1)
    for axis, slots in zip(axes, cells, strict=True):
        if isinstance(axis, Knots) and axis.reading:  # A cycle's last knot is its first.
            slots[slots == len(axis.marks) - 1] = 0
    additive = np.hstack([np.eye(len(rows))[cells[0]], np.eye(rows.shape[1])[cells[1]]])[used]
    masses = (rows + 0.02 * np.outer(rows.sum(1), rows.sum(0)) / (1 + rows.sum())).ravel() + 1e-3
    surface[used] = apart_from(surface[used], masses[used], additive)
    return surface


def in_gaps(gappy: int, margin: Margin) -> Term:
    """Make the effect that a column has in the rows where the column `gappy` has a gap."""
    axes = Levels(gappy, np.array([0, 1])), margin.axis
    basis: np.ndarray = np.kron([[0.0], [1.0]], margin.smooth)
    return Term((gappy, margin.axis.column), "in gaps", None, axes, basis, True)
