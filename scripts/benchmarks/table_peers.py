"""Reads a Parquet table with pandas and fits one peer, for `logs` to time in another environment.

python table_peers.py lightgbm|ebm|pyfixest PATH RESPONSE
"""

import sys
import warnings

import pandas as pd


def boosted(peer, frame, response):
    y, times = frame[response], frame["ts"]
    X = frame.drop(columns=["spend", "fraud", "event_id", "ts"])
    X = X.assign(time=times.astype("int64") / 1e6, hour=times.dt.hour, weekday=times.dt.dayofweek)
    X = X.astype(dict.fromkeys(X.select_dtypes(exclude="number"), "category"))
    kind = "Classifier" if response == "fraud" else "Regressor"
    if peer == "lightgbm":
        import lightgbm

        return getattr(lightgbm, f"LGBM{kind}")(verbose=-1).fit(X, y)
    from interpret import glassbox

    return getattr(glassbox, f"ExplainableBoosting{kind}")(outer_bags=1).fit(X, y)


def fixed_effects(frame, response):
    import pyfixest

    numbers = " + ".join(name for name in frame if name.startswith("x"))
    return pyfixest.feols(f"{response} ~ {numbers} | customer + shop", frame, lean=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    peer, path, response = sys.argv[1:]
    table = pd.read_parquet(path)
    fixed_effects(table, response) if peer == "pyfixest" else boosted(peer, table, response)
