"""A pair of columns: the product of their lines or contrasts, and a shrunken surface."""

import numpy as np

from pcdist.terms.axes import Knots, Levels
from pcdist.terms.term import Candidate, Margin, Term

_MOST_FLAT, _MOST_SMOOTH = 6, 200  # Coordinates of a product, and of a surface on knots.


def of_pair(first: Margin, second: Margin) -> Candidate:
    """Make the forms of a pair. Each keeps the columns' own simplest terms beside it."""
    if isinstance(first.axis, Knots) and isinstance(second.axis, Levels):
        first, second = second, first  # Knots that come last take one run, and not two.
    axes, keeps = (first.axis, second.axis), (first.own, second.own)
    owner = tuple(sorted(axis.column for axis in axes))
    forms: dict[str, np.ndarray] = {}
    flat = first.flat, second.flat
    if (
        flat[0] is not None
        and flat[1] is not None
        and flat[0].shape[1] * flat[1].shape[1] <= _MOST_FLAT
    ):
        forms["product"] = np.kron(flat[0], flat[1])
    surface = np.kron(first.smooth, second.smooth)
    if not forms or surface.shape[1] > forms["product"].shape[1]:
        largest = np.argsort(-np.square(surface).sum(axis=0).round(9), kind="stable")
        forms["surface"] = surface[
            :, largest[: _MOST_SMOOTH if second.axis.marks is not None else None]
        ]
    return Candidate(
        owner,
        tuple(
            Term(
                owner, part, None, axes, basis, part == "surface", share=1 / len(forms), keeps=keeps
            )
            for part, basis in forms.items()
        ),
    )


def in_gaps(gappy: int, margin: Margin) -> Term:
    """Make the effect that a column has in the rows where the column `gappy` has a gap."""
    axes = Levels(gappy, np.array([0, 1])), margin.axis
    basis: np.ndarray = np.kron([[0.0], [1.0]], margin.smooth)
    return Term((gappy, margin.axis.column), "in gaps", None, axes, basis, True)
