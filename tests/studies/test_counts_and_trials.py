"""A table of counts, or of hits among trials, gives the answer of the rows that it stands for."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pcdist
from pcdist import PcdistError


@pytest.fixture(scope="module")
def cells():
    rng, n = np.random.default_rng(0), 90
    frame = pd.DataFrame({"a": rng.normal(size=n).round(1), "site": rng.choice(list("pqr"), n)})
    frame["b"], frame["g"] = rng.normal(size=n), rng.permutation(n) // 2
    frame["w"], frame["n"] = rng.uniform(0.5, 2, n), rng.integers(0, 12, n)
    frame["y"] = (frame.a + (frame.site == "q") + rng.normal(size=n)).round(1)
    return frame


def flat(result):
    own = result.to_dict()
    numbers = [row[key] for row in own["effects"] for key in ("effect", "low", "high")]
    return np.array([own["n"], own["held_out"], *numbers, *result.z_min], float)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"auto": True},
        {"weights": "w", "adjust": "site"},
        {"groups": "g", "factors": True},
        {"blocks": 7},
        {"within": "g"},
        {"transform": "rank"},
        {"holdout": 0.3, "factors": True},
        {"event": "e"},
    ],
    ids=str,
)
def test_counts_equal_the_expanded_rows(cells, options):
    cells = cells.drop(columns=list({"w", "g"} - {*map(str, options.values())}))
    cells = cells.assign(y=np.exp(-cells.y), e=1) if "event" in options else cells
    rows = cells.loc[cells.index.repeat(cells.n)].drop(columns="n").reset_index(drop=True)
    found, expected = pcdist.select(cells, counts="n", **options), pcdist.select(rows, **options)
    assert found.selected == expected.selected and "a" in found.selected
    assert_allclose(flat(found), flat(expected), rtol=1e-6)


def test_counts_as_an_array_beside_sparse_columns_and_in_a_model(cells):
    x, repeated = cells[["a", "b"]].to_numpy(), cells.index.repeat(cells.n)
    found = pcdist.fit(scipy.sparse.csr_array(x), cells.y, counts=cells.n.to_numpy(), folds=3)
    expected = pcdist.fit(x[repeated], cells.y.to_numpy()[repeated], folds=3)
    assert found.coefficients == pytest.approx(expected.coefficients)
    assert found.cv_error == pytest.approx(expected.cv_error)


def test_the_people_set_aside_are_a_random_share_of_each_cell():
    """Dealt in turn, both sides would hold the same table, and confirm each other's flukes."""
    table = pd.DataFrame({"a": np.arange(200) % 2, "y": np.arange(200) % 4 * 1.0, "n": 50})
    result = pcdist.select(table, counts="n", holdout=0.2)
    aside = np.bincount(result.held_out_rows // 50)
    assert aside.mean() == pytest.approx(10, abs=0.6)
    assert aside.var() == pytest.approx(50 * 0.2 * 0.8, rel=0.3)


def test_the_table_of_72_cells(shared):
    file = shared / "inputs/tables/binom-counts.csv"
    result = pcdist.select(file, auto=True, counts="count")
    assert (result.selected, result.n, result.warnings) == (["a", "b"], 18_000, [])
    assert_allclose(result.z_min[:2], [20.4, 16.5], rtol=0.02)
    assert "--counts count" in str(pcdist.select(file, auto=True, weights="count"))
    with pytest.raises(PcdistError, match="stands for 1,080,000,000 rows"):
        pcdist.select(pd.read_csv(file).eval("count = 60000 * count"), counts="count")


def test_a_pair_is_found_in_a_table_of_counts():
    table = pd.MultiIndex.from_product([["1st", "2nd", "3rd"], ["f", "m"], ["no", "yes"]])
    table = table.to_frame(name=["deck", "sex", "y"], index=False)
    table["n"] = [5, 140, 120, 60, 15, 95, 150, 25, 105, 90, 420, 90]
    result = pcdist.select(table, auto=True, counts="n")
    assert [pair["columns"] for pair in result.pairs] == [["deck", "sex"]]


@pytest.mark.parametrize("response", ["hits", "share"])
def test_trials_equal_a_binomial_regression(shared, response):
    file = shared / f"inputs/tables/binom-{response}.csv"
    result = pcdist.select(file, auto=True, response=response, trials="trials")
    table = pd.read_csv(shared / "inputs/tables/binom-hits.csv")
    both = np.column_stack([table.hits, table.trials - table.hits])
    fit = sm.GLM(both, sm.add_constant(table.a), sm.families.Binomial()).fit()
    (row,) = result.to_dict()["effects"]
    assert (result.selected, result.n) == (["a"], table.trials.sum())
    assert_allclose([row["low"], row["high"]], fit.conf_int().loc["a"], rtol=1e-5)
    assert "--blocks" not in str(result)


def test_hits_that_vary_too_much_are_named_and_blocks_allow_for_them():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(150, 6))).add_prefix("x").assign(n=40)
    table["y"] = rng.binomial(40, 1 / (1 + np.exp(-table.x0 - rng.normal(size=150))))
    assert "--blocks 1" in str(pcdist.select(table, trials="n"))
    result = pcdist.select(table, trials="n", blocks=1)
    assert result.selected == ["x0"] and "--blocks" not in str(result)


@pytest.mark.parametrize(
    ("flag", "change", "message"),
    [
        ("counts", {"n": 1.5}, "whole numbers of 0 or more, and n is not one in row 3"),
        ("counts", {"n": -1}, "whole numbers of 0 or more"),
        ("counts", {"a": np.inf}, "'a' of X is infinite in row 3"),
        ("trials", {"y": 11}, "neither a whole number of hits.* in row 3"),
        ("trials", {"y": 0.5}, "neither a whole number of hits.* in row 3"),
    ],
)
def test_a_faulty_cell_is_named_by_its_row_in_the_table(flag, change, message):
    table = pd.DataFrame({"a": np.sin(np.arange(8)), "y": np.arange(8.0), "n": 10.0})
    table.loc[3, list(change)] = list(change.values())
    with pytest.raises(PcdistError, match=message):
        pcdist.select(table, **{flag: "n"})


def test_a_row_without_a_count_is_left_out_with_a_note(cells):
    result = pcdist.select(cells.assign(n=cells.n.mask(cells.index == 0)), counts="n")
    assert result.n == cells.n[1:].sum()
    assert "Left out 1 row with no value of n." in result.warnings
