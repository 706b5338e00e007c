"""Wide data: cross-products for some columns, and the others from the sources."""

import shutil

import numpy as np
import pytest
from store_kit import (
    append,
    assert_holds,
    assert_moments,
    assert_same_selection,
    csv,
    table,
    write_zarr,
)

import pcdist
from pcdist import PcdistError


def drifting(n=240, p=120):
    """x100 has nothing to do with y in the first third of the rows, and much in the rest."""
    frame = table(n, p, seed=3)
    early = frame[: n // 3]
    centred = early["y"] - early["y"].mean()
    frame.loc[early.index, "x100"] -= centred * (early["x100"] @ centred) / (centred @ centred)
    frame.loc[n // 3 :, "y"] += 2 * frame["x100"][n // 3 :]
    return frame


def test_a_newcomer_is_read_from_the_sources_and_kept(tmp_path):
    frame, store = drifting(), tmp_path / "s"
    change = pcdist.stats(csv(frame[:80], tmp_path / "a.csv"), store, track=5)
    assert "keep the sources" in str(change)
    survivors = pcdist.select(store).sizes[0]
    assert 2 * survivors <= pcdist.info(store)["tracked"] < 60
    reordered = csv(frame[80:][frame.columns[::-1]], tmp_path / "b.csv")
    assert pcdist.update(store, reordered).warnings == []
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).unlink()
    assert "x100" in pcdist.select(store).selected
    assert_holds(store, frame)


def test_columns_are_named_when_their_source_is_gone(tmp_path):
    frame, store = drifting(), tmp_path / "s"
    pcdist.stats(csv(frame[:80], tmp_path / "a.csv"), store, track=5)
    moved = shutil.move(tmp_path / "a.csv", tmp_path / "elsewhere.csv")
    change = pcdist.update(store, csv(frame[80:], tmp_path / "b.csv"))
    assert change.n == 240
    assert "x100" in change.warnings[0]
    with pytest.raises(PcdistError, match=r"x100.*a\.csv does not exist"):
        pcdist.select(store)
    assert pcdist.update(store, moved).added == 0
    assert_holds(store, frame)


def test_a_source_that_changed_is_not_used(tmp_path):
    frame, store = drifting(), tmp_path / "s"
    group = write_zarr(tmp_path / "d.zarr", frame)
    pcdist.stats(tmp_path / "d.zarr", store, track=5)
    assert_same_selection(pcdist.select(store, alpha=0.3), pcdist.select(frame, alpha=0.3))
    group["X"][30] = group["X"][31]
    with pytest.raises(PcdistError, match="have changed since they were counted"):
        pcdist.select(store, alpha=0.3)


def test_a_first_batch_too_small_to_judge_tracks_everything(tmp_path):
    frame, store = drifting(p=3000), tmp_path / "s"
    for start, stop in ((0, 2), (2, 80), (80, 240)):  # In memory: there is no source to go back to.
        pcdist.update(store, frame[start:stop]) if start else pcdist.stats(frame[:stop], store)
    assert pcdist.info(store)["tracked"] == 3000
    assert_same_selection(pcdist.select(store, alpha=0.001), pcdist.select(frame, alpha=0.001))


def test_a_store_that_outgrows_its_factor_keeps_the_strongest(tmp_path, monkeypatch):
    monkeypatch.setattr("pcdist.saved.ingest.tracking._CELLS", 1200)
    frame, store = drifting(), tmp_path / "s"
    pcdist.stats(frame[:10], store)
    assert pcdist.info(store)["tracked"] == 120
    pcdist.update(store, frame[10:])
    assert pcdist.info(store)["tracked"] < 120
    assert_holds(store, frame)


@pytest.mark.parametrize("missing", ["drop", "mean"])
def test_parts_see_other_survivors_and_merge_exactly(tmp_path, missing):
    frame = drifting()
    frame.loc[[5, 90, 200], "x0"] = frame.loc[[7, 100], "x100"] = frame.loc[[9], "x50"] = np.nan
    write_zarr(tmp_path / "d.zarr", frame)
    parts = [tmp_path / f"{i}" for i in (1, 2, 3)]
    for i, part in enumerate(parts, 1):
        pcdist.stats(tmp_path / "d.zarr", part, part=(i, 3), track=5, missing=missing)
    pcdist.merge(parts, tmp_path / "s")
    shutil.rmtree(tmp_path / "d.zarr")
    assert_same_selection(pcdist.select(tmp_path / "s"), pcdist.select(frame, missing=missing))
    assert_moments(
        tmp_path / "s", frame.dropna() if missing == "drop" else frame.fillna(frame.mean())
    )


def test_imputed_means_move_for_tracked_and_untracked_columns(tmp_path):
    frame, store, data = drifting(), tmp_path / "s", tmp_path / "d.zarr"
    frame += np.linspace(0, 0.3, 240)[:, None]
    gaps = np.random.default_rng(0).random(frame.shape) < 0.01
    frame = frame.mask(gaps)
    options = {"missing": "mean", "adjust": "x7"}
    group = write_zarr(data, frame[:80])
    pcdist.stats(data, store, track=5, keep_batches=True, **options)
    for start, stop in ((80, 238), (238, 240)):
        append(group, frame[start:stop])
        assert pcdist.update(store, data, finished=True).warnings == []
    answered = frame.dropna(subset="y")
    assert_moments(store, answered.fillna(answered.mean()))
    found, expected = pcdist.select(store), pcdist.select(frame, **options)
    assert_same_selection(found, expected)
    np.testing.assert_allclose(
        found.to_frame()["statistic"], expected.to_frame()["statistic"], atol=1e-9
    )
    assert_same_selection(pcdist.select(store, window=2), pcdist.select(frame[80:], **options))


def test_survivors_beyond_the_memory_limit_are_read_in_tiles(tmp_path):
    frame, store = drifting(), tmp_path / "s"
    write_zarr(tmp_path / "d.zarr", frame)
    pcdist.stats(tmp_path / "d.zarr", store, track=5)
    found = pcdist.select(store, alpha=0.4, max_order=1, memory_limit="200KB", ignore="x3")
    assert_same_selection(found, pcdist.select(frame, alpha=0.4, max_order=1, ignore="x3"))
