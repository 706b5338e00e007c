"""Terms and families give one answer, however the data is cut and wherever the work runs."""

from unittest.mock import patch

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pcdist
from pcdist.execution.budget import Budget
from tests.passes.test_read_plans import planned, write
from tests.plink_kit import write_bed
from tests.terms.tables import respond, table


def data(family):
    frame, eta, rng = table(4, 900)
    if family == "gaussian":
        return frame.assign(y=eta + rng.standard_normal(len(eta))), {"adjust": "age"}
    response, keywords = respond(family, eta, rng)
    return frame.assign(**response), {"family": family, **keywords}


def assert_same(a, b):
    assert a.selected == b.selected and len(a.kept) > 1
    assert_allclose(a.z_min, b.z_min, rtol=1e-5, atol=1e-5)
    assert_allclose(list(a.gains.values()), list(b.gains.values()), rtol=1e-6)
    for ours, theirs in zip(a.predictor.shapes, b.predictor.shapes, strict=True):
        assert_allclose(ours.values, theirs.values, atol=1e-6)
        assert_allclose(ours.slope, theirs.slope, atol=1e-6)


def surveying():
    return patch("pcdist.refining.terms.refiner.POOL", 30)


@pytest.mark.parametrize("family", ["gaussian", "multinomial", "poisson", "cox"])
@pytest.mark.parametrize("plan", ["tall", "wide"])
def test_small_chunks_and_little_memory_give_the_one_shot_answer(tmp_path, family, plan):
    frame, keywords = data(family)
    keywords |= {"factors": True, "curves": True, "missing": "indicate"}
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=210)
    with surveying():
        expected = pcdist.select(frame, **keywords)
        # The held rows go to scratch files, and Cox's risk sets are summed a few times at once.
        with planned(plan), patch.object(Budget, "for_rows", 0):
            assert_same(pcdist.select(tmp_path / "t.parquet", **keywords), expected)


def test_workers_and_a_checkpoint_give_the_answer_of_threads(tmp_path):
    frame, keywords = data("poisson")
    keywords["auto"] = True
    frame.to_parquet(path := tmp_path / "t.parquet", row_group_size=300)
    with surveying(), planned("tall"):
        expected = pcdist.select(path, **keywords)
        first = pcdist.select(path, workers=1, checkpoint=tmp_path / "work", **keywords)
        with patch("pcdist.terms.held._over_blocks", side_effect=AssertionError("read again")):
            again = pcdist.select(path, checkpoint=tmp_path / "work", **keywords)
    assert_same(first, expected)
    assert_same(again, expected)
    with pytest.raises(pcdist.PcdistError, match="differs in: curves"):
        pcdist.select(path, checkpoint=tmp_path / "work", curves=False, **keywords)


@pytest.mark.parametrize("kind", ["zarr", "dask", "sparse", "plink"])
def test_wide_data_of_any_kind_gives_the_answer_of_an_array(tmp_path, kind):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.3, (600, 700)).astype(float)
    y = (rng.logistic(size=600) < calls[:, 5] - calls[:, 400]) * 1.0
    expected = pcdist.select(calls, y, family="binomial")
    given = {
        "zarr": lambda: (write(tmp_path / "z", calls, y, (150, 100)), None),
        "dask": lambda: (da.from_array(calls, (200, 300)), y),
        "sparse": lambda: (sparse.csr_array(calls), y),
        "plink": lambda: (write_bed(tmp_path / "g", calls), y),
    }[kind]()
    with patch("pcdist.sources.base.limits.TALL", 100), surveying():
        assert_same(pcdist.select(*given, family="binomial"), expected)
    assert expected.indices == [5, 400]
