"""A selection as the JSON object of `--json` and result.json."""

from typing import Any

from pcdist.results.result import finite
from pcdist.results.selection import Selection

# The keys whose values are the attributes of the same names, before `kept` and after it.
_FIRST = (
    *("selected", "response", "covariates", "n", "p", "rows_dropped", "alpha", "rule", "cutoff"),
    *("level", "fdr", "anytime", "min_gain", "sizes", "m_reach", "complete", "stopped"),
    *("undecided", "warnings", "r2"),
)
_LAST = (
    *("pairs", "screened", "refined", "stand_ins", "confirmed", "held_out", "missed", "checked"),
    *("inflation", "constants", "set_aside", "family", "classes", "events", "concordance"),
    *("dispersion", "separated", "flags", "aliases", "removed_each_other", "determine_response"),
    *("entangled", "lost", "tests", "nodes"),
)


def as_json(result: Selection) -> dict[str, Any]:
    search, kept = result.found, set(result.indices)
    dropped = [
        {
            "name": result.names[j],
            "order": int(search.removed_at[j]),
            "witness": result.named(witness),
            "statistic": float(search.statistic[j]),
        }
        for j, witness in sorted(search.witnesses.items())
        if j not in kept
    ]
    return {
        **{key: getattr(result, key) for key in _FIRST},
        "covariates": list(result.covariates),
        "kept": _kept(result),
        "effects": result.described.effects,
        "dropped": dropped,
        **{key: getattr(result, key) for key in _LAST},
        "inconsistent": list(result.inconsistent),
        "seconds": {stage: round(spent, 4) for stage, spent in result.seconds.items()},
    }


def _kept(result: Selection) -> list[dict[str, Any]]:
    low, high = (end[result.kept].tolist() for end in result.bracket())
    shapes, ratios, gains, near = result.shapes, result.ratios, result.gains, result.near_lost
    sandwich = result.refinement.sandwich if result.refinement else None
    return [
        {
            "name": name,
            "index": j,
            "z_min": high[i] if low[i] == high[i] else None,
            "z_min_bracket": [low[i], high[i]] if low[i] < high[i] else None,
            "p_value": result.p_value(high[i]) if low[i] == high[i] else None,
            "effect": finite(result.joint.slopes[i]) if result.joint else None,
            "gain": gains.get(name),
            "alone": finite(test.alone),
            "freedom": test.freedom,
            "statistic": finite(test.statistic),
            "price": finite(test.price),
            "fills_gaps_of": result.named(test.fills_gaps_of),
            **({} if sandwich is None else {"z_sandwich": finite(sandwich[i])}),
            **(result.variants.of(j) if result.variants else {}),
            "ratio": ratios.get(name),
            "shape": shapes.get(name),
            "near_lost": near.get(name, []),
        }
        for i, (j, (name, test)) in enumerate(
            zip(result.indices, result.kept_tests.items(), strict=True)
        )
    ]
