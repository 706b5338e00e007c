"""A selection as a table of all its columns."""

from typing import Any

import numpy as np

from pcdist.results.selection import Selection


def reasons(result: Selection) -> np.ndarray:
    """For each column: kept, undecided, witness, uncorrelated, constant or alias."""
    found = result.found
    reason = np.full(result.p, "uncorrelated", object)
    reason[found.removed_at > 0] = "witness"
    reason[found.active] = "kept"
    if not result.complete:
        reason[found.undecided] = "undecided"
    reason[list(found.aliases)] = "alias"
    if result.constants:
        constants = set(result.constants)
        reason[[name in constants for name in result.names]] = "constant"
    return reason


def as_columns(result: Selection) -> dict[str, Any]:
    """An alias has its first copy as witness. A bracketed statistic is NaN, between its ends."""
    from scipy.special import erfc

    found, names = result.found, result.names
    kept, (low, high), z = found.removed_at < 0, result.bracket(), result.z_min
    witness: list[tuple[str, ...] | None] = [None if stays else () for stays in kept.tolist()]
    for j, members in found.witnesses.items():
        witness[j] = tuple(names[i] for i in members)
    for late, first in found.aliases.items():
        witness[late] = (names[first],)
    return {
        "name": list(names),
        "kept": kept,
        "statistic": z,
        "p_value": np.full(len(z), np.nan) if result.population else erfc(z / np.sqrt(2)),
        "order": np.where(kept, np.nan, found.removed_at),
        "witness": witness,
        "reason": reasons(result),
        "statistic_low": low,
        "statistic_high": high,
    }
