"""The pairs of a store. Each has a coordinate for every cell of two axes that never change.

They follow the columns' coordinates. A recipe holds each pair as a `Part` without values.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pcdist.saved.summary.terms import key_of
from pcdist.terms.axes import Axis, Knots, Levels
from pcdist.terms.shapes import Part

StoredPair = dict[str, Any]


def stored_pair(
    axes: Sequence[Axis], names: Sequence[str], codings: Mapping[str, Sequence[str]]
) -> StoredPair:
    """Describe the axes of a pair by their columns' names, and their labels' keys."""
    keyed = (_keyed(axis, codings.get(names[axis.column], ())) for axis in axes)
    in_order = tuple(sorted(keyed, key=lambda axis: isinstance(axis, Knots)))  # As in `of_pair`.
    return Part("pair", in_order, np.empty(0)).to_dict(names)


def _keyed(axis: Axis, labels: Sequence[str]) -> Axis:
    if not labels:
        return axis
    keys = np.array([*map(key_of, labels)])
    slots = axis.positions(np.append(keys.argsort(), np.nan)).astype(np.int64)
    other = axis.slots[-2] if isinstance(axis, Levels) else slots[-1]
    return Levels(axis.column, np.insert(slots, -1, other), np.sort(keys))


def names_of(pair: StoredPair) -> list[str]:
    return [axis["column"] for axis in pair["axes"]]


def cells_of(pair: StoredPair) -> int:
    first, second = Part.from_dict(pair, names_of(pair)).axes
    return first.size * second.size
