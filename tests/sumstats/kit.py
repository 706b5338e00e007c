"""Small studies for the tests of summary statistics."""

from functools import cache

import numpy as np
import pandas as pd

from tests.plink_kit import cohort, write_bed


def summary(calls, y):
    n, p = calls.shape
    r = np.corrcoef(calls.T, y)[-1, :-1]
    return pd.DataFrame({
        "SNP": [f"x{j}" for j in range(p)], "A1": "A", "A2": "G", "N": n,
        "z": r * np.sqrt((n - 2) / (1 - r**2)), "CHR": 1, "POS": 1000 * (1 + np.arange(p)),
    })  # fmt: skip


def said(result):
    return " ".join(result.warnings)


def signs(result):
    """Map each kept variant to its counted allele and the sign of that allele's effect."""
    kept = result.to_dict()["kept"]
    return {each["name"]: each["allele"] + "+-"[each["effect"] < 0] for each in kept}


@cache
def people():
    """Simulate a study of 3,000 people with z near 10 at three variants, and a panel of 1,000."""
    calls = cohort(n=4000)[0]
    noise = np.random.default_rng(0).standard_normal(3000)
    return calls[:3000], calls[:3000, [5, 60, 117]] @ [0.4, -0.4, 0.4] + noise, calls[3000:]


def study(folder, **properties):
    """Return the table of `people`, whose answer is `RIGHT`, and write its panel."""
    calls, y, panel = people()
    table, se = summary(calls, y), 1 / np.sqrt(3000 * calls.var(axis=0))
    table = table.assign(b=table.z * se, se=se, freq=calls.mean(axis=0) / 2)
    return table, write_bed(folder / "panel", panel, **properties)


RIGHT = {"x5": "A+", "x60": "A-", "x117": "A+"}
