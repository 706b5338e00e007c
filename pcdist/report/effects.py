"""The table of effects and the bands of curves: for people, for files and for data frames."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from pcdist.errors import listing
from pcdist.report.display import Grid
from pcdist.report.facets import Facet
from pcdist.report.formats import chance, on_scale, per, told_apart
from pcdist.results.estimates import HELD_OUT, PRESPECIFIED, SELECTED
from pcdist.results.selection import Selection
from pcdist.terms.families import BY_NAME
from pcdist.terms.families.base import as_ratios
from pcdist.terms.shapes import GAPS

Row = dict[str, Any]  # An entry of the JSON key `effects`.
WHOLE = "as a whole"  # The level of a row that has only a p-value, for all of a column's terms.
_RATIOS = {"ratio": "effect", "ratio_low": "low", "ratio_high": "high"}
_BASES = {
    PRESPECIFIED: "named in advance, and its interval allows for the selection",
    HELD_OUT: "from rows that had no part in the selection",
    SELECTED: "from the rows that chose the model, so its interval is too narrow",
}
_NUMBERS = ("effect", "low", "high")


def effect_rows(result: Selection) -> list[Row]:
    """List the effects: the covariates' first, and then the kept columns' by their gain.

    Each row gets its column's `role`, its baseline as `against`, its subgroup as text, a `note` on
    how to read it, and the round `step` of its column for which the forest plot draws a line.
    """
    gains, kept, rows = result.gains, set(result.selected), []
    facets = {s.name: Facet(s) for s in result.predictor.shapes} if result.predictor else {}
    for each in sorted(result.described.effects, key=lambda row: -gains.get(row["name"], np.inf)):
        name, level, group = each["name"], each["level"], each.get("subgroup")
        against = each.get("against") or (None if level in (None, "per year") else "mean")
        if (
            level is None
            and name in facets
            and facets[name].has_levels
            and np.ptp(facets[name].x) == 1
        ):
            against, level = map(facets[name].word, facets[name].x)
        notes = {
            "entangled": name in result.entangled and each["effect"] is None,
            "on average": name in result.paired and not group and level != GAPS,
        }
        rows.append(
            {
                **each,
                "role": "selected" if name in kept else "covariate",
                "level": level,
                "against": against,
                "also_adjusted_for": tuple(each.get("also_adjusted_for", ())),
                "step": 1 if level or name not in facets else facets[name].step,
                "subgroup": group and f"{group['name']} = {group['value']}",
                "note": ", ".join(note for note, applies in notes.items() if applies),
            }
        )
    return rows


def whole_columns(rows: Sequence[Row], most: int, most_levels: int) -> list[Row]:
    """Choose about `most` rows. A column is there whole, or not if it has over `most_levels`.

    What the user asked for is always there: covariates, subgroups, and the rows set aside.
    """
    chosen = list[Row]()
    for own in ([*group] for _, group in groupby(rows, lambda row: row["name"])):
        asked = own[0]["role"] == "covariate" or own[-1]["subgroup"] or own[0]["basis"] == HELD_OUT
        if asked or len(own) <= min(most_levels, most - len(chosen)):
            chosen += own[:most]
    return chosen[: 3 * most]


def comparison(row: Row, step: float = 1) -> str:
    """Say what a row compares, such as "male vs female, where age = 60"."""
    levels = told_apart([row[key] for key in ("level", "against") if row.get(key)], 20)
    words = [
        " vs ".join(levels) or per(step),
        row.get("class") and f"for {told_apart([row['class']], 20)[0]}",
        row.get("subgroup") and f"where {told_apart([row['subgroup']], 40)[0]}",
        row.get("note"),
    ]
    return ", ".join(filter(None, words))


def estimate(row: Row, ratio: str | None, digits: int = 4) -> tuple[str, str]:
    """Write a row's effect and its interval, or "none" if the rows cannot estimate it."""
    known = [row[key] for key in _NUMBERS if row[key] is not None]
    if not known:
        return "none" * (row["level"] != WHOLE), ""
    effect, *ends = on_scale(known, ratio, digits)
    return effect, " to ".join(end.lstrip("+") for end in ends) or "no interval"


def confirmed_rows(confirmed: Sequence[Row] | None) -> list[Row]:
    """Turn the tests on the rows set aside into rows of the table."""
    return [
        {
            **each,
            "role": "selected",
            "subgroup": None,
            "basis": HELD_OUT,
            "level": WHOLE if each["effect"] is None else None,
        }
        for each in confirmed or ()
    ]


def effects_grid(rows: Sequence[Row], family: str, most: int, most_levels: int) -> Grid:
    """Make the table for people, with a remark on each basis that its rows have."""
    ratio = BY_NAME[family].ratio
    cells = [
        [row["name"], comparison(row), *estimate(row, ratio), chance(row["p_value"]), row["basis"]]
        for row in whole_columns(rows, most, most_levels)
    ]
    header = ["column", "", ratio or "effect", "95% interval", "p-value", "basis"]
    remarks = [f"{basis}: {_BASES[basis]}" for basis in dict.fromkeys(row[-1] for row in cells)]
    if beside := [
        *dict.fromkeys(name for row in rows for name in row.get("also_adjusted_for", ()))
    ]:
        names = listing(told_apart(beside, 16), 3)
        remarks.append(f"Prespecified rows are also adjusted for {names}.")
    return Grid(header, cells, "<<>>><", len(rows) - len(cells), "effects.csv of --out", remarks)


def effects_table(result: Selection) -> dict[str, Any]:
    """Make the columns of effects.csv."""
    about = ["name", "role", "level", "against", "class", "subgroup"]
    return _as_columns(
        effect_rows(result),
        [*about, *_NUMBERS, "p_value", "basis", "also_adjusted_for", "note"],
        result,
    )


def curves_table(result: Selection) -> dict[str, Any]:
    """Make the columns of curves.csv: each curve and its band at its knots, against its mean."""
    rows, held_out = list[Row](), result.selected * bool(result.confirmation)
    for shape in result.predictor.shapes if result.predictor else ():
        if (band := shape.band) is None or shape.name in result.entangled:
            continue
        points = np.append(band.at, shape.centre)
        *at, mean = (
            points.astype("M8[s]").astype(str) if shape.kind == "date" else points
        ).tolist()
        basis = HELD_OUT if shape.name in held_out else SELECTED
        rows += [
            {"name": shape.name, "at": at[i], "against": mean, "basis": basis}
            | {"class": result.classes[k + 1] if result.classes else None}
            | {key: getattr(band, key)[i, k] for key in _NUMBERS}
            for k, i in np.ndindex(band.effect.T.shape)
        ]
    return _as_columns(rows, ["name", "at", "against", "class", *_NUMBERS, "basis"], result)


def _as_columns(rows: list[Row], keys: list[str], result: Selection) -> dict[str, Any]:
    """Turn rows into columns, with ratios where the family has them and classes where it does."""
    columns: dict[str, Any] = {}
    for key in (key for key in keys if key != "class" or len(result.classes) > 2):
        values = [row.get(key) for row in rows]
        columns[key] = np.array(values, float) if key in (*_NUMBERS, "p_value") else values
        if key == "high" and BY_NAME[result.family].ratio:
            columns |= {ratio: as_ratios(columns[own]) for ratio, own in _RATIOS.items()}
    return columns
