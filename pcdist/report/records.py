"""A selection as a table of all its columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pcdist.results.selection import Selection

# In the order in which the report lists them.
REASONS = ("kept", "added", "undecided", "removed", "witness", "alias", "uncorrelated", "constant")
_CONFIRMED = ("effect", "low", "high", "p_value")


def reasons(result: Selection) -> np.ndarray:
    """Give each column one of `REASONS`."""
    found = result.found
    reason = np.full(result.p, "uncorrelated", object)
    reason[found.removed_at > 0] = "witness"
    reason[list(found.aliases)] = "alias"
    reason[found.active] = "removed"
    reason[result.kept] = np.where(found.removed_at[result.kept] < 0, "kept", "added")
    if not result.complete:
        reason[found.undecided] = "undecided"
    if result.constants:
        constants = set(result.constants)
        reason[[name in constants for name in result.names]] = "constant"
    return reason


def as_columns(result: Selection) -> dict[str, Any]:
    """Make the table. An alias has its first copy as witness, and a bracketed statistic is NaN."""
    from scipy.special import erfc

    found, names = result.found, result.names
    kept, (low, high), z = np.isin(np.arange(result.p), result.kept), result.bracket(), result.z_min
    witness: list[tuple[str, ...] | None] = [()] * result.p
    for j, members in found.witnesses.items():
        witness[j] = tuple(names[i] for i in members)
    for late, first in found.aliases.items():
        witness[late] = (names[first],)
    lasted = kept | (found.removed_at < 0)
    for j in np.flatnonzero(lasted).tolist():
        witness[j] = None
    effect = np.full(result.p, np.nan)
    effect[result.kept] = result.joint.slopes if result.joint else np.nan
    return {
        "name": list(names),
        "kept": kept,
        "statistic": z,
        "p_value": np.full(len(z), np.nan) if result.population else erfc(z / np.sqrt(2)),
        "order": np.where(lasted, np.nan, found.removed_at),
        "witness": witness,
        "reason": reasons(result),
        "statistic_low": low,
        "statistic_high": high,
        "effect": effect,
        **_stand_ins(result),
        **_missed(result),
        **_variants(result),
        **_of_kept(result),
    }


def _stand_ins(result: Selection) -> dict[str, Any]:
    """A kept column lists its stand-ins. Each of those names its kept column, with its weight."""
    if result.refinement is None:
        return {}
    listed: list[tuple[str, ...]] = [()] * result.p
    owner, weight = [""] * result.p, np.full(result.p, np.nan)
    for j, (columns, weights) in zip(result.indices, result.refinement.stand_ins, strict=True):
        listed[j] = tuple(result.names[i] for i in columns.tolist())
        for i, share in zip(columns.tolist(), weights.tolist(), strict=True):
            if not weight[i] >= share:
                owner[i], weight[i] = result.names[j], share
    return {"stand_ins": listed, "stands_in_for": owner, "stand_in_weight": weight}


def _missed(result: Selection) -> dict[str, Any]:
    if result.check is None:
        return {}
    z = np.full(result.p, np.nan)
    z[result.check.missed] = result.check.z
    return {"missed_z": z}


def _of_kept(result: Selection) -> dict[str, Any]:
    """Give the kept columns' gains, and what the rows set aside say of them."""
    values = {"gain": list(map(result.gains.get, result.selected))}
    if (confirmed := result.confirmed) is not None:
        values |= {f"confirmed_{key}": [each[key] for each in confirmed] for key in _CONFIRMED}
    columns = {key: np.full(result.p, np.nan) for key in values}
    for key, column in columns.items():
        column[result.kept] = np.array(values[key], float)
    return columns


def _variants(result: Selection) -> dict[str, Any]:
    keys = ("chromosome", "position", "allele") if result.variants else ()
    return {key: getattr(result.variants, key) for key in keys}


def responses_table(results: Mapping[str, Selection]) -> dict[str, Any]:
    """Make a row for each response and each of its selected columns, or one if it has none."""
    rows, keys = [], _CONFIRMED * any(result.held_out for result in results.values())
    for response, result in results.items():
        z = result.bracket()[1][result.kept].tolist()
        kept = zip(result.selected, map(result.effects.get, result.selected), z, strict=True)
        confirmed = {each["name"]: each for each in result.confirmed or ()}
        sets = result.stand_ins
        for name, effect, value in list(kept) or [("", None, None)]:
            chance = None if value is None else result.p_value(value)
            others = tuple(each["name"] for each in sets.get(name, ()))
            about = result.n, result.r2, result.complete, len(result.warnings)
            valid = map(confirmed.get(name, {}).get, keys)
            rows.append((response, name, effect, value, chance, others, *about, *valid))
    header = ("response", "name", "effect", "statistic", "p_value", "stand_ins")
    whole = ("n", "r2", "complete", "warnings", *(f"confirmed_{key}" for key in keys))
    return dict(zip(header + whole, zip(*rows, strict=True), strict=True))
