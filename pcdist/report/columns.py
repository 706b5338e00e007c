"""A selection as a table of all its columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pcdist.report.accounts import account
from pcdist.results.selection import Selection
from pcdist.support.arrays import Floats, Index

# In the order in which the report lists them. With terms, a `weak` column adds too little to the
# kept ones, and a `barred` one would enter and leave without end.
REASONS = (
    *("kept", "added", "undecided", "removed", "barred", "weak", "witness", "alias"),
    *("uncorrelated", "constant"),
)
_CONFIRMED = ("effect", "low", "high", "p_value")


def reasons(result: Selection) -> np.ndarray:
    """Give each column one of `REASONS`."""
    search, constants = result.found, set(result.constants)
    reason = np.full(result.p, "weak" if result.by_terms else "uncorrelated", object)
    if result.by_terms and result.refinement:
        reason[list(result.refinement.barred)], reason[result.kept] = "barred", "kept"
    else:
        reason[search.removed_at > 0] = "witness"
        reason[list(search.aliases)] = "alias"
        reason[search.active] = "removed"
        reason[result.kept] = np.where(search.removed_at[result.kept] < 0, "kept", "added")
    if not result.complete:
        reason[search.undecided] = "undecided"
    if constants:
        reason[[name in constants for name in result.names]] = "constant"
    return reason


def accounts(result: Selection) -> dict[str, str]:
    """Say how each kept column and each covariate acts, if terms describe them."""
    if not result.by_terms or (predictor := result.predictor) is None:
        return {}
    words, estimated = {}, {r["name"] for r in result.described.effects if r["effect"] is not None}
    for shape in predictor.shapes:
        name, test = shape.name, result.kept_tests.get(shape.name)
        own = account(shape, predictor).replace(
            "per unit", "per allele" if result.variants else "per unit"
        )
        if name in result.entangled:
            own = f"{'some levels ' * (name in estimated)}cannot be told apart from other columns"
        elif test and test.fills_gaps_of:
            own = f"only fills the gaps of {', '.join(result.named(test.fills_gaps_of))}"
        elif name in result.paired:
            own = f"on average, {own}"
        words[name] = own
    return words


def as_columns(result: Selection) -> dict[str, Any]:
    """Make the table. An alias has its first copy as witness, and a bracketed statistic is NaN."""
    from scipy.special import erfc

    reason, tests = reasons(result), result.kept_tests.values()
    z = np.where((reason == "constant") & result.by_terms, np.nan, result.z_min)
    numbers = {
        "effect": result.joint.slopes if result.joint else np.nan,
        "gain": [*map(result.gains.get, result.selected)],
        "alone": [test.alone for test in tests],
    }
    if (confirmed := result.confirmed) is not None:
        numbers |= {f"confirmed_{key}": [each[key] for each in confirmed] for key in _CONFIRMED}
    table = {
        "name": list(result.names),
        "kept": np.isin(np.arange(result.p), result.kept),
        "statistic": z,
        "p_value": np.full(len(z), np.nan) if result.population else erfc(z / np.sqrt(2)),
        **(_of_terms if result.by_terms else _of_search)(result, reason),
        **{key: _spread(values, result.kept, result.p) for key, values in numbers.items()},
        **(_stand_ins(result) if result.refinement else {}),
    }
    if check := result.check:
        table["missed_z"] = _spread(check.z, check.missed, result.p)
    for key in ("chromosome", "position", "allele") if result.variants else ():
        table[key] = getattr(result.variants, key)
    if result.losses is not None:
        near = result.near_lost
        table["near_lost"] = [tuple(near.get(name, ())) for name in result.names]
    return table


def _spread(values: Any, columns: Index, p: int) -> Floats:
    """Put the values of some columns at their places among all, with NaN for the others."""
    spread = np.full(p, np.nan)
    spread[columns] = np.array(values, float)
    return spread


def _of_search(result: Selection, reason: np.ndarray) -> dict[str, Any]:
    """Say at which order and by which witness each column left."""
    search, (low, high) = result.found, result.bracket()
    lasted = np.isin(np.arange(result.p), result.kept) | (search.removed_at < 0)
    witness: list[tuple[str, ...] | None] = [None if each else () for each in lasted.tolist()]
    for j, members in witnesses(result).items():
        witness[j] = None if lasted[j] else tuple(result.named(members))
    return {
        "order": np.where(lasted, np.nan, search.removed_at),
        "witness": witness,
        "reason": reason,
        "statistic_low": low,
        "statistic_high": high,
    }


def witnesses(result: Selection) -> dict[int, tuple[int, ...]]:
    """Give the witnesses that removed columns. With terms, they decided nothing."""
    copies = {late: (first,) for late, first in result.found.aliases.items()}
    return {} if result.by_terms else result.found.witnesses | copies


def _of_terms(result: Selection, reason: np.ndarray) -> dict[str, Any]:
    """Say through which form each kept column acts, and how."""
    tests, words = result.kept_tests, accounts(result)
    forms = (
        {shape.name: shape.kind for shape in result.predictor.shapes} if result.predictor else {}
    )
    return {
        "reason": reason,
        "freedom": _spread([test.freedom for test in tests.values()], result.kept, result.p),
        "form": [forms.get(name, "") for name in result.names],
        "account": [words.get(name, "") for name in result.names],
    }


def stands_in_for(result: Selection) -> dict[int, tuple[int, float]]:
    """Give each stand-in the kept column in whose set it weighs most, and that weight."""
    sets = result.refinement.stand_ins if result.refinement else ()
    members = [
        (i, (j, weight))
        for j, (columns, weights) in zip(result.indices, sets, strict=False)
        for i, weight in zip(columns.tolist(), weights.tolist(), strict=True)
    ]
    return dict(sorted(members, key=lambda member: (member[1][1], -member[1][0])))


def _stand_ins(result: Selection) -> dict[str, Any]:
    """A kept column lists its stand-ins. Each of those names its kept column, with its weight."""
    sets, owners = result.stand_ins, stands_in_for(result)
    return {
        "stand_ins": [tuple(each["name"] for each in sets.get(n, ())) for n in result.names],
        "stands_in_for": [
            result.names[owners[i][0]] if i in owners else "" for i in range(result.p)
        ],
        "stand_in_weight": _spread(
            [w for _, w in owners.values()], np.array([*owners], np.int64), result.p
        ),
    }


def responses_table(results: Mapping[str, Selection]) -> dict[str, Any]:
    """Make a row for each response and each of its selected columns, or one if it has none."""
    rows, keys = [], _CONFIRMED * any(result.held_out for result in results.values())
    for response, result in results.items():
        z = dict(zip(result.selected, result.bracket()[1][result.kept].tolist(), strict=True))
        confirmed = {each["name"]: each for each in result.confirmed or ()}
        slopes, sets = result.effects, result.stand_ins
        rows += [
            {
                "response": response,
                "name": name,
                "effect": slopes.get(name),
                "statistic": z.get(name),
                "p_value": result.p_value(z.get(name, np.nan)),
                "stand_ins": tuple(each["name"] for each in sets.get(name, ())),
                "n": result.n,
                "r2": result.r2,
                "complete": result.complete,
                "warnings": len(result.warnings),
                **{f"confirmed_{key}": confirmed.get(name, {}).get(key) for key in keys},
            }
            for name in result.selected or [""]
        ]
    return {key: [row[key] for row in rows] for key in rows[0]}
