"""The table of effects, for a file or a data frame."""

from typing import Any

from pcdist.results.selection import Selection


def effects_table(result: Selection) -> dict[str, list[Any]]:
    rows = result.described.effects
    return {key: [row.get(key) for row in rows] for key in {k: 0 for row in rows for k in row}}
