"""A store holds the pairs that were kept or named when it was made, and looks for no others."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcdist
from pcdist.errors import PcdistError


def table(seed, n=3000):
    """Return columns of each kind, and a predictor with a pair of numbers and two with labels."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(-2, 2, (n, 4)), columns=[*"abcd"])
    frame["shop"] = rng.choice(["north", "east", "south"], n, p=[0.2, 0.5, 0.3])
    frame["arm"] = rng.choice(["placebo", "drug"], n)
    eta = frame.a * frame.b + frame.c * (frame.shop == "south") + frame.d * (frame.arm == "drug")
    return frame, eta, rng


def measured(seed):
    frame, eta, rng = table(seed)
    return frame.assign(y=eta + rng.normal(size=len(eta)))


def pairs_of(result):
    return {frozenset(pair["columns"]): pair["z"] for pair in result.pairs}


def in_batches(frame, store, **flags):
    pcdist.stats(frame[:1500], store, **flags)
    for rows in (frame[1500:1501], frame[1501:].sort_values("shop")):
        pcdist.update(store, rows)
    return store


def test_kept_pairs_have_the_tests_and_predictions_of_one_read(tmp_path):
    store = in_batches(frame := measured(0), tmp_path / "s", auto=True)
    stored, whole = pcdist.fit(store), pcdist.fit(frame, auto=True)
    assert len(pairs_of(whole.selection)) == 3 and not whole.selection.options.robust
    assert pairs_of(stored.selection) == pytest.approx(pairs_of(whole.selection), rel=0.01)
    assert_allclose(stored.predict(frame), whole.predict(frame), atol=0.05)
    assert "holds 3 pairs, kept or named when it was made" in " ".join(
        str(stored.selection).split()
    )
    assert not pcdist.select(store, pairs=False).pairs
    assert {*pairs_of(pcdist.select(store, ignore="shop"))} == {
        frozenset("ab"),
        frozenset({"d", "arm"}),
    }


def test_the_order_of_batches_and_a_merge_change_nothing(tmp_path):
    first = in_batches(frame := measured(1), tmp_path / "first", auto=True)
    pcdist.stats(frame[2000:], late := tmp_path / "late", auto=True, knots=first)
    pcdist.stats(frame[:2000], early := tmp_path / "early", auto=True, knots=first)
    pcdist.merge([late, early], tmp_path / "both")
    merged, expected = (pairs_of(pcdist.select(tmp_path / name)) for name in ("both", "first"))
    assert len(expected) == 3 and merged == pytest.approx(expected, rel=1e-6)


def test_a_pair_that_starts_later_is_not_looked_for_unless_it_is_named(tmp_path):
    frame, _, rng = table(2)
    frame["y"] = frame.d * (frame.arm == "drug") * (frame.index >= 1500) + rng.normal(size=3000)
    assert not pcdist.select(in_batches(frame, tmp_path / "auto", auto=True)).pairs
    flags = {"adjust": "arm", "pairs_with": "arm", "factors": True}
    stored = pcdist.select(in_batches(frame, tmp_path / "named", **flags))
    whole = pcdist.select(frame, **flags)
    assert [*pairs_of(stored)] == [{"arm", "d"}]
    assert pairs_of(stored) == pytest.approx(pairs_of(whole), rel=0.01)
    assert any(row.get("subgroup") for row in stored.to_dict()["effects"])
    with pytest.raises(PcdistError, match="made without --pairs-with d"):
        pcdist.select(tmp_path / "named", pairs_with="d")


def test_events_and_rows_set_aside_go_with_pairs(tmp_path):
    frame, eta, rng = table(3, 6000)
    frame["y"] = (rng.logistic(size=6000) < 0.7 * eta) * 1
    flags = {"auto": True, "holdout": 0.2}
    pcdist.stats(frame[:4000], store := tmp_path / "s", **flags)
    pcdist.update(store, frame[4000:])
    stored, whole = pcdist.fit(store), pcdist.fit(frame, **flags)
    assert len(stored.selection.pairs) == 3
    assert_allclose(stored.predict(frame), whole.predict(frame), atol=0.02)


def test_a_store_names_the_pairs_for_which_it_has_no_room(tmp_path):
    with patch("pcdist.saved.ingest.choosing._MOST_CELLS", 90):
        pcdist.stats(measured(4), tmp_path / "s", auto=True)
    result = pcdist.select(tmp_path / "s")
    assert [*pairs_of(result)] == [{*"ab"}] and "no room: arm by d, shop by c" in " ".join(
        result.warnings
    )
