"""Names for the array types that every stage uses, and a hash of whole numbers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Numbers = Any  # A number or an array of them, for arithmetic that takes either.
Floats = NDArray[np.float64]
Index = NDArray[np.int64]
Mask = NDArray[np.bool_]


def mix(values: np.ndarray) -> np.ndarray:
    """Scramble integers by the output function of SplitMix64."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
