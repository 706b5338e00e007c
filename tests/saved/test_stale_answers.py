"""Data that changed, or came again under another name, never gives the old or a double answer."""

import dask.array as da
import numpy as np
import pytest
from store_kit import arrays, assert_holds, csv, table, write_zarr

import pcdist
from pcdist import PcdistError
from pcdist.passes import summing as accumulate
from tests.passes.test_read_plans import planned


@pytest.mark.parametrize("route", ["http", "dask"])
def test_a_checkpoint_notices_rewritten_data(route, tmp_path, served):
    def select():
        path = str(tmp_path / "d.zarr")
        data = [f"{served}/d.zarr"] if route == "http" else [da.from_zarr(path, n) for n in "Xy"]
        return pcdist.select(*data, checkpoint=tmp_path / "kept")

    group = write_zarr(tmp_path / "d.zarr", table(200))
    assert select().selected == select().selected == ["x0", "x1"]
    group["X"][100:150] = arrays(table(50, seed=1))[0]
    with pytest.raises(PcdistError, match="data"):
        select()


@pytest.mark.parametrize("damage", ["zeroed", "cut short"])
def test_a_damaged_tile_is_made_again(damage, tmp_path):
    X, y = arrays(table(300, p=30))
    with planned("tiled"):
        expected = pcdist.select(X, y, alpha=0.5, checkpoint=tmp_path)
        tiles = list(tmp_path.rglob("tile-*.npy"))
        for tile in tiles:
            whole = tile.read_bytes()
            tile.write_bytes(whole[:130].ljust(len(whole) * (damage == "zeroed"), b"\0"))
        for journal in tmp_path.glob("search*"):
            journal.unlink()
        result = pcdist.select(X, y, alpha=0.5, checkpoint=tmp_path)
    assert len(tiles) > 2 and all(np.load(tile).all() for tile in tiles)
    assert result.active_sets == expected.active_sets


def test_a_rewrite_of_the_same_size_behind_http_is_seen(tmp_path, served):
    first, second = table(40), table(40, seed=1)
    first.to_csv(tmp_path / "d.csv", index=False, float_format="%+.5f")
    pcdist.stats(f"{served}/d.csv", tmp_path / "s")
    second.to_csv(tmp_path / "d.csv", index=False, float_format="%+.5f")
    pcdist.update(tmp_path / "s", f"{served}/d.csv", new=True)
    assert pcdist.select(tmp_path / "s").n == 80


def test_samples_from_the_middle_of_a_batch_do_not_count_twice(tmp_path):
    frame = table(400).assign(id=[f"s{i}" for i in range(400)])
    pcdist.stats(csv(frame[:300], tmp_path / "a.csv"), tmp_path / "s")
    middle = csv(frame[100:200].sample(frac=1, random_state=0), tmp_path / "b.csv")
    with pytest.raises(PcdistError, match="100"):
        pcdist.update(tmp_path / "s", middle)
    pcdist.stats(middle, tmp_path / "t")
    with pytest.raises(PcdistError, match="overlap"):
        pcdist.merge([tmp_path / "s", tmp_path / "t"], tmp_path / "both")
    # The same people, measured again, are new rows.
    again = table(50, seed=2).assign(id=frame.id[:50])
    pcdist.update(tmp_path / "s", csv(again, tmp_path / "c.csv"))
    assert pcdist.select(tmp_path / "s").n == 350


def test_stats_resume_from_a_checkpoint(tmp_path, monkeypatch):
    frame, calls, summed = table(3000), [], accumulate.sum_piece
    write_zarr(tmp_path / "d.zarr", frame)

    def counted(*arguments):
        calls.append(1)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return summed(*arguments)

    monkeypatch.setattr(accumulate, "sum_piece", counted)
    with planned("tall"):
        stop = 0
        pcdist.stats(tmp_path / "d.zarr", tmp_path / "whole")
        everything = len(calls)
        stop = 2 * everything - 3
        with pytest.raises(KeyboardInterrupt):
            pcdist.stats(tmp_path / "d.zarr", tmp_path / "s", checkpoint=tmp_path / "kept")
        before = len(calls)
        pcdist.stats(tmp_path / "d.zarr", tmp_path / "s", checkpoint=tmp_path / "kept")
    assert len(calls) - before < everything / 2
    assert_holds(tmp_path / "s", frame)


def test_weights_are_carried_by_stats_update_and_merge(tmp_path):
    frame = table(300).assign(w=np.random.default_rng(0).random(300) * 5)
    pcdist.stats(frame[:100], tmp_path / "a", weights="w")
    pcdist.update(tmp_path / "a", frame[100:200])
    pcdist.stats(frame[200:], tmp_path / "b", weights="w")
    pcdist.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "s")
    expected = pcdist.select(frame, weights="w")
    np.testing.assert_allclose(pcdist.select(tmp_path / "s").z_min, expected.z_min, atol=1e-9)
    pcdist.stats(frame[200:], tmp_path / "c", ignore="w")
    with pytest.raises(PcdistError, match="--weights"):
        pcdist.merge([tmp_path / "a", tmp_path / "c"], tmp_path / "t")
