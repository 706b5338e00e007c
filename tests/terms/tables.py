"""A table with every kind of number and label, and responses of each family for it."""

import numpy as np
import pandas as pd


def table(seed, n=700):
    """Skewed numbers, gaps, a factor with rare levels, and two factors that share a level."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((n, 6)) + rng.standard_normal((n, 1))
    shares = np.array([30, 25, 20, 12, 10, 1, 1, 1]) / 100
    frame = pd.DataFrame({"a": z[:, 0], "b": np.exp(z[:, 1] / 2), "c": z[:, 2], "d": z[:, 3]})
    frame["e"] = np.round(z[:, 4]).clip(-3, 3)
    frame["kind"] = rng.choice(list("pqrstuvw"), n, p=shares)
    absent = z[:, 5] > 1
    for name in ("roof", "door"):
        frame[name] = np.where(absent, "without", rng.choice(["red", "tan", "grey"], n))
    frame["site"], frame["age"] = rng.choice(["north", "south", "west"], n), rng.uniform(20, 70, n)
    eta = 0.5 * frame.a + np.cos(z[:, 1]) + 0.6 * frame.kind.isin(["q", "s"]) + 0.6 * absent
    eta += 0.5 * (frame.roof == "red") + 0.01 * frame.age + rng.uniform(0, 0.2) * frame.d
    holes = rng.random(n) < 0.15
    frame.loc[holes, "c"], eta = np.nan, eta + 0.7 * holes
    frame.loc[rng.random(n) < 0.04, "kind"] = None
    frame.loc[rng.random(n) < 0.006, "b"] = np.nan
    return frame, (eta - eta.mean()).to_numpy(), rng


def respond(family, eta, rng):
    """Return the columns of a response, and the keywords that name them."""
    n = len(eta)
    if family == "binomial":
        return {"y": (rng.logistic(size=n) < 1.5 * eta) * 1}, {}
    if family == "multinomial":
        return {"y": (np.outer(eta, [0, 1.5, -1]) + rng.gumbel(size=(n, 3))).argmax(axis=1)}, {}
    if family == "cox":
        time, end = np.ceil(rng.exponential(20 * np.exp(-eta))), np.ceil(rng.exponential(40, n))
        return {"y": np.minimum(time, end), "t": (time <= end) * 1}, {"event": "t"}
    exposure = rng.uniform(0.5, 2, n)
    frailty = rng.gamma(2, 0.5, n) if family == "overdispersed" else 1
    return {"y": rng.poisson(exposure * np.exp(eta) * frailty), "t": exposure}, {"exposure": "t"}
