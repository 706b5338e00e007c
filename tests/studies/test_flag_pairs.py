"""Every pair of flags gives an answer, but for the few that contradict each other."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import pcdist
from pcdist import PcdistError

ROWS = 120
FLAGS = {
    "auto": {"auto": True},
    "factors": {"factors": True},
    "categorical": {"categorical": "code"},
    "curves": {"curves": True},
    "dates": {"dates": True},
    "pairs": {"pairs": True},
    "pairs_with": {"pairs_with": "x"},
    "missing": {"missing": "indicate"},
    "reference": {"reference": {"site": "b"}},
    "adjust": {"adjust": "age"},
    "weights": {"weights": "weight"},
    "counts": {"counts": "count"},
    "groups": {"groups": "family"},
    "blocks": {"blocks": 2},
    "within": {"within": "centre"},
    "transform": {"transform": "rank"},
    "robust": {"robust": True},
    "refine_alpha": {"refine_alpha": 0.001},
    "fdr": {"fdr": 0.05},
    "anytime": {"anytime": True},
    "min_gain": {"min_gain": 0.01},
    "holdout": {"holdout": 0.25},
    "max_order": {"max_order": 1},
    "exposure": {"response": "claims", "exposure": "years"},
    "event": {"response": "time", "event": "died"},
    "entry": {"response": "time", "event": "died", "entry": "since"},
    "trials": {"response": "hits", "trials": "tries"},
}
# The values of --family. Each is tried with every flag that does not imply a family of its own.
FAMILIES = {
    "binomial": {"response": "ill", "family": "binomial"},
    "multinomial": {"response": "kind", "family": "multinomial"},
    "poisson": {"response": "claims", "family": "poisson"},
    "gamma": {"response": "cost", "family": "gamma"},
    "tweedie": {"response": "claims", "family": "tweedie"},
}
REFUSED = {
    ("groups", "blocks"): "grouped in one way",
    ("refine_alpha", "fdr"): "both set the level",
    ("exposure", "event"): "different kinds of response",
    ("exposure", "entry"): "different kinds of response",
    ("exposure", "trials"): "different kinds of response",
    ("event", "trials"): "different kinds of response",
    ("entry", "trials"): "different kinds of response",
    ("multinomial", "within"): "no conditional likelihood",
}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x, centre = rng.normal(size=ROWS), np.arange(ROWS) // 6
    time = rng.exponential(size=ROWS) / np.exp(x)
    return pd.DataFrame(
        {
            "x": x,
            "gappy": np.where(np.arange(ROWS) % 11, rng.normal(size=ROWS), np.nan),
            "site": rng.choice(list("abc"), ROWS),
            "code": rng.integers(3, size=ROWS),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(9, size=ROWS), "D"),
            "age": rng.normal(size=ROWS),
            "weight": rng.uniform(0.5, 2, 20)[centre],
            "count": rng.integers(1, 3, size=ROWS),
            "family": np.arange(ROWS) // 2,
            "centre": centre,
            "years": rng.uniform(0.8, 1.2, ROWS),
            "tries": 3,
            "since": time * rng.uniform(0, 0.3, ROWS),
            "died": 1 * (rng.random(ROWS) < 0.9),
            "y": x + rng.normal(size=ROWS),
            "ill": 1 * (2.5 * x > rng.logistic(size=ROWS)),
            "kind": np.digitize(2.5 * x + rng.logistic(size=ROWS), [-1, 1]),
            "claims": rng.poisson(2 * np.exp(0.7 * x)),
            "cost": np.exp(0.7 * x) * rng.gamma(3, size=ROWS),
            "hits": rng.binomial(3, 1 / (1 + np.exp(-1.5 * x))),
            "time": time,
        }
    )


def select(table, options):
    """Select from x and the columns that the options need."""
    named = {value for value in options.values() if isinstance(value, str)}
    named |= {"x", "site", options.get("response", "y")}
    named |= {"day"} if {"dates", "auto"} & {*options} else set()
    named |= {"gappy"} if {"missing", "auto"} & {*options} else set()
    return pcdist.select(table[[name for name in table if name in named]], **options)


@pytest.mark.parametrize("first", [*FLAGS, *FAMILIES])
def test_a_flag_goes_with_every_later_one(table, first):
    later = [b for a, b in combinations(FLAGS, 2) if a == first]
    if first in FAMILIES:
        later = [flag for flag, options in FLAGS.items() if "response" not in options]
    for second in later:
        options = (FLAGS | FAMILIES)[first] | FLAGS[second]
        if reason := REFUSED.get((first, second)):
            with pytest.raises(PcdistError, match=reason):
                select(table, options)
        else:
            result = select(table, options)
            rows = [row for row in result.to_dict()["effects"] if row["name"] == "x"]
            assert "x" in result.selected, second
            assert all(0 < row["effect"] < 8 and row["low"] < row["high"] for row in rows), second


def test_at_most_eight_pairs_are_refused():
    assert len(REFUSED) <= 8
