import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def draw():
    """Makes X and y: correlated columns of unlike scales, of which 0, 3, 4 and 9 matter."""

    def make(n=150, p=20, seed=0):
        generator = np.random.default_rng(seed)
        X = generator.standard_normal((n, p))
        X[:, 1:] += 0.5 * X[:, :-1]
        y = X[:, [0, 3, 4, 9]] @ [1.0, -0.8, -0.6, 0.5] + generator.standard_normal(n)
        return X * generator.uniform(0.1, 10, p) + generator.uniform(-5, 5, p), 3 * y + 7

    return make


@pytest.fixture
def patients():
    """A frame with labels, a covariate of three sites, and a response called outcome."""
    generator, n = np.random.default_rng(1), 200
    frame = pd.DataFrame(generator.standard_normal((n, 6)), columns=list("abcdef"))
    frame["smoker"] = generator.choice(["no", "yes"], n)
    frame["site"] = generator.choice(["north", "south", "west"], n)
    signal = 2 * frame.a - frame.c + 3 * (frame.smoker == "yes") + 4 * (frame.site == "west")
    frame["outcome"] = signal + generator.standard_normal(n)
    return frame
