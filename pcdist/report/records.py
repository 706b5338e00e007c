"""A selection as plain data: the JSON object, and the table of all columns."""

from typing import Any

import numpy as np

from pcdist.selection.result import Selection


def as_json(result: Selection) -> dict[str, Any]:
    found, names = result.found, result.names
    low, high = result.bracket()
    dropped = [
        {
            "name": names[j],
            "order": int(found.removed_at[j]),
            "witness": [names[i] for i in witness],
            "statistic": float(found.statistic[j]),
        }
        for j, witness in sorted(found.witnesses.items())
    ]
    return {
        "selected": result.selected,
        "response": result.response,
        "covariates": list(result.covariates),
        "n": result.n,
        "p": result.p,
        "rows_dropped": result.rows_dropped,
        "alpha": result.alpha,
        "rule": result.rule,
        "cutoff": result.cutoff,
        "sizes": result.sizes,
        "m_reach": result.m_reach,
        "complete": result.complete,
        "stopped": result.stopped,
        "undecided": result.undecided,
        "warnings": result.warnings,
        "kept": [_kept(result, j, float(low[j]), float(high[j])) for j in result.indices],
        "dropped": dropped,
        "constants": result.constants,
        "aliases": result.aliases,
        "removed_each_other": result.removed_each_other,
        "determine_response": result.determine_response,
        "tests": result.tests,
        "nodes": result.nodes,
        "seconds": {stage: round(spent, 4) for stage, spent in result.seconds.items()},
    }


def _kept(result: Selection, j: int, low: float, high: float) -> dict[str, Any]:
    exact = low == high
    return {
        "name": result.names[j],
        "index": j,
        "z_min": high if exact else None,
        "z_min_bracket": [low, high] if low < high else None,
        "p_value": result.p_value(high) if exact else None,
    }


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
