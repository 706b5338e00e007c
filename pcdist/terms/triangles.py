"""The inverse of a triangular matrix, by NumPy alone.

SciPy has one too, but with a BLAS of its own, which is slow to load and has its own threads.
"""

import numpy as np

_SMALL = 48


def inverted(lower: np.ndarray) -> np.ndarray:
    """Invert a lower triangular matrix by halves: [A 0; B C]⁻¹ = [A⁻¹ 0; -C⁻¹BA⁻¹ C⁻¹]."""
    if (half := len(lower) // 2) < _SMALL:
        return np.linalg.inv(lower.T).T  # An upper triangle needs no pivoting.
    out = np.zeros_like(lower)
    out[:half, :half] = first = inverted(lower[:half, :half])
    out[half:, half:] = second = inverted(lower[half:, half:])
    out[half:, :half] = -second @ (lower[half:, :half] @ first)
    return out
