"""Data, oracles and shorthands for the tests of the statistics store."""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from click.testing import CliRunner

import pcdist
from pcdist.cli.main import cli
from pcdist.execution.executor import Executor
from pcdist.selection.opening import open_supply


def table(n, p=6, seed=0):
    """Correlated columns x0, x1, ... and a y that depends on the first two."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)) + 0.4 * rng.normal(size=(n, 1))
    frame = pd.DataFrame(x, columns=[f"x{j}" for j in range(p)])
    frame["y"] = x[:, 0] - 0.8 * x[:, 1] + rng.normal(size=n)
    return frame


def arrays(frame):
    return frame.drop(columns="y").to_numpy(), frame["y"].to_numpy()


def csv(frame, path):
    frame.to_csv(path, index=False)
    return path


def write_zarr(path, frame, chunk=50, **settings):
    x, y = arrays(frame)
    group = zarr.open_group(path, mode="w", **settings)
    group.create_array("X", data=x, chunks=(chunk, x.shape[1]))
    group.create_array("y", data=y, chunks=(chunk,))
    return group


def append(group, frame):
    x, y = arrays(frame)
    group["X"].append(x)
    group["y"].append(y)


def stored_correlations(store, **reading):
    """The tracked candidates, the response and the covariates, as a frame, and the count."""
    with Executor() as executor:
        moments = open_supply(store, None, reading, executor).moments()[0]
    tracked = moments.sums.tracked
    names = [*(moments.names[j] for j in tracked), moments.response, *moments.covariates]
    return pd.DataFrame(moments.correlation(tracked), names, names), moments.n


def assert_moments(store, frame, atol=1e-12, **reading):
    """The store's correlations are NumPy's of these rows."""
    found, n = stored_correlations(store, **reading)
    assert n == len(frame)
    values = frame[found.columns].to_numpy(np.longdouble)
    values = values - values[0]
    values -= values.mean(axis=0)
    norms = np.sqrt((values * values).sum(axis=0))
    unit = values / np.where(norms > 0, norms, np.inf)
    np.testing.assert_allclose(found, (unit.T @ unit).astype(float), rtol=0, atol=atol)


def assert_same_selection(found, expected):
    assert (found.n, found.rows_dropped) == (expected.n, expected.rows_dropped)
    assert sorted(found.selected) == sorted(expected.selected)
    assert found.sizes == expected.sizes


def assert_same_fit(result, expected):
    """Two refined selections have the same rows, columns and gains."""
    ours, theirs = ({k["name"]: k["gain"] for k in r.to_dict()["kept"]} for r in (result, expected))
    assert result.n == expected.n and ours == pytest.approx(theirs)


def assert_holds(store, frame, **search):
    assert_moments(store, frame)
    assert_same_selection(pcdist.select(store, **search), pcdist.select(frame, **search))


def contents(folder):
    """A digest of each file below a folder."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(p.relative_to(folder)): hashlib.sha256(p.read_bytes()).hexdigest() for p in files}


def run(*arguments):
    return CliRunner().invoke(cli, [str(each) for each in arguments], catch_exceptions=False)
