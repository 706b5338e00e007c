"""The data of the pinning tests. Run under release a7b91c9, this file writes `saved/`."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import pcdist

SAVED = Path(__file__).parent / "saved"
TRUE = ["a", "c", "e"]
STRICT = 0.001


def draw(seed, rows=200):
    """Columns a to f, of which a, c and e act on y, and d is a noisy copy of c."""
    random = np.random.RandomState(seed)  # NumPy never changes this generator's stream.
    table = pd.DataFrame(random.standard_normal((rows, 6)), columns=list("abcdef"))
    table["d"] += table["c"]
    table["y"] = 3 + table["a"] - table["c"] + table["e"] + random.standard_normal(rows)
    return table.round(5)


def split(table):
    return table.drop(columns="y"), table["y"]


def save():
    X, y = split(draw(0))
    estimators = {
        "selector": pcdist.PCSimple(alpha=STRICT, rule="ranked", max_order=4).fit(X, y),
        "wide-selector": pcdist.PCSimple(alpha=0.5).fit(X[:6].to_numpy(), y[:6].to_numpy()),
        "regressor": pcdist.PCSimpleRegressor(alpha=STRICT).fit(X, y),
        "lasso": pcdist.PCSimpleRegressor(STRICT, method="lasso", folds=3, seed=1).fit(X, y),
    }
    for name, estimator in estimators.items():
        (SAVED / f"{name}.pickle").write_bytes(pickle.dumps(estimator, protocol=5))
    labelled = draw(0).assign(site=["north", "south", "west", "west"] * 50)
    model = pcdist.fit(labelled, adjust="site", alpha=STRICT)
    model.dump(SAVED / "model.json")
    new = draw(1, 3)
    answers = {
        "selection": estimators["selector"].selection_.to_dict(),
        "wide-selector": estimators["wide-selector"].get_support().tolist(),
        "regressor": estimators["regressor"].predict(split(new)[0]).tolist(),
        "lasso": estimators["lasso"].predict(split(new)[0]).tolist(),
        "model": model.predict(new.assign(site=["west", "north", "south"])).tolist(),
    }
    (SAVED / "answers.json").write_text(json.dumps(answers, indent=1) + "\n")


if __name__ == "__main__":
    save()
