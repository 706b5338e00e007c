"""A store that sets rows aside answers as one read of its rows with --holdout does."""

import numpy as np
import pytest

import pcdist
from pcdist import PcdistError
from pcdist.passes.holdout import is_held_out
from tests.refining.test_refine import in_small_pools
from tests.selection.test_holdout import least_squares, numbers, reference, table


@pytest.mark.parametrize("track", [None, 1])
def test_a_store_that_grows_by_batches_gives_the_answer_of_one_read(track, tmp_path):
    data, store = table(p=30), tmp_path / "a.stats"
    data.loc[[5, 6, 7, 8, 300], "x4"] = data.loc[[20, 21, 22, 23], "y"] = np.nan
    for number, rows in enumerate((data[:133], data[133:134], data[134:])):
        rows.to_csv(tmp_path / f"{number}.csv", index=False)
    pcdist.stats(tmp_path / "0.csv", store, holdout=0.25, track=track, keep_batches=True)
    assert pcdist.update(store, tmp_path / "*.csv").n == 391
    data[134:].sample(frac=1, random_state=0).to_csv(tmp_path / "shuffled.txt", index=False)
    assert pcdist.update(store, tmp_path / "shuffled.txt").added == 0
    with in_small_pools():
        result = pcdist.select(store, refine=True)
    expected = pcdist.select(data, refine=True, holdout=0.25)
    for key in ("selected", "n", "held_out", "rows_dropped"):
        assert getattr(result, key) == getattr(expected, key)
    np.testing.assert_allclose(numbers(result), numbers(expected), rtol=1e-7)
    np.testing.assert_allclose(numbers(pcdist.fit(store, refine=True)), numbers(result))
    assert (pcdist.info(store)["format"], pcdist.info(store)["holdout"]) == (4, 0.25)
    for number in (2, 3):
        pcdist.withdraw(store, number)
    first = pcdist.select(data[:133], holdout=0.25)
    np.testing.assert_allclose(numbers(pcdist.select(store)), numbers(first), rtol=1e-7)


def test_merged_parts_fill_the_gaps_of_each_side_with_its_own_means(tmp_path):
    data, held = table(), is_held_out(np.arange(400), 0.25)
    data.loc[::7, "x1"] = np.nan
    data.to_csv(source := tmp_path / "a.csv", index=False)
    for i in (1, 2):
        pcdist.stats(source, tmp_path / f"{i}.stats", part=(i, 2), holdout=0.25, missing="mean")
    pcdist.merge(sorted(tmp_path.glob("*.stats")), tmp_path / "both")
    assert pcdist.update(tmp_path / "both", source).added == 0
    result, rows = (
        pcdist.select(tmp_path / "both", refine=True),
        data[held].fillna(data[held].mean()),
    )
    fit = least_squares(rows[result.selected].to_numpy(), rows.y.to_numpy())
    np.testing.assert_allclose(numbers(result), reference(fit, 3), rtol=1e-7)


def test_the_share_cannot_be_changed_or_mixed(tmp_path):
    pcdist.stats(table()[:200], tmp_path / "a.stats", holdout=0.2)
    pcdist.stats(table()[200:], tmp_path / "b.stats")
    with pytest.raises(PcdistError, match=r"made with --holdout 0\.2"):
        pcdist.select(tmp_path / "a.stats", holdout=0.3)
    with pytest.raises(PcdistError, match="differ in their --holdout"):
        pcdist.merge(tmp_path.glob("*.stats"), tmp_path / "both")
