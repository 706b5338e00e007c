"""The ledger: no row counts twice, none is lost, and no fill value passes for data."""

import os
import shutil
import time

import numpy as np
import pandas as pd
import pytest
import zarr
from store_kit import append, arrays, assert_holds, assert_moments, contents, csv, table, write_zarr

import pcdist
from pcdist import PcdistError
from pcdist.saved.provenance.appends import written_until
from pcdist.sources.zarr.array import ZarrSource


def later():
    """Let the file system's clock tick."""
    time.sleep(0.02)


def test_a_batch_is_known_under_any_name_and_in_any_form(tmp_path):
    frame, store = table(100), tmp_path / "s"
    pcdist.stats(csv(frame[:60], tmp_path / "a.csv"), store)
    pcdist.update(store, csv(frame[60:], tmp_path / "b.csv"))
    before = contents(store)
    assert "Already counted: 40 rows, in batch 2 (b.csv)" in str(
        pcdist.update(store, tmp_path / "b.csv")
    )
    assert contents(store) == before
    write_zarr(tmp_path / "b.zarr", frame[60:], chunk=7)
    for again in (
        shutil.copy(tmp_path / "b.csv", tmp_path / "copy.csv"),
        tmp_path / "b.zarr",
        frame[60:][frame.columns[::-1]],
        frame[60:].sample(frac=1, random_state=1),
        pd.concat([frame[60:], frame[:60]]),
    ):
        change = pcdist.update(store, again)
        assert (change.added, change.n) == (0, 100)
        assert "Already counted" in str(change)
    assert_holds(store, frame)


def test_new_rows_between_counted_ones(tmp_path):
    frame, store = table(90), tmp_path / "s"
    pcdist.stats(frame[:30], store)
    pcdist.update(store, frame[60:])
    assert pcdist.update(store, csv(frame, tmp_path / "all.csv")).batches == ["all.csv[30:60]"]
    assert_holds(store, frame)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_grown_store_is_read_from_where_it_was_left(tmp_path, monkeypatch, zarr_format):
    monkeypatch.setattr("pcdist.saved.provenance.keys._TAIL_CELLS", (6, 600))
    frame, store, data = table(1100), tmp_path / "s", tmp_path / "d.zarr"
    group = write_zarr(data, frame[:1025], zarr_format=zarr_format)
    pcdist.stats(data, store)
    append(group, frame[1025:])
    touched, read = set(), ZarrSource.read

    def spy(self, rows, columns):
        touched.update(range(rows.start, rows.stop))
        return read(self, rows, columns)

    monkeypatch.setattr(ZarrSource, "read", spy)
    assert pcdist.update(store, data).batches == ["d.zarr[1025:1100]"]
    assert touched == {*range(8), *range(1000, 1100)}
    assert_holds(store, frame)


def test_a_store_that_moved_and_grew(tmp_path):
    frame, store = table(200), tmp_path / "s"
    group = write_zarr(tmp_path / "d.zarr", frame[:70])
    pcdist.stats(tmp_path / "d.zarr", store)
    append(group, frame[70:120])
    pcdist.update(store, group)
    moved = (tmp_path / "d.zarr").rename(tmp_path / "moved.zarr")
    for start in (120, 160):
        append(zarr.open_group(moved), frame[start : start + 40])
        assert pcdist.update(store, moved).added == 40
    assert_holds(store, frame)


def test_a_table_that_grew(tmp_path):
    frame, data = table(100), tmp_path / "d.csv"
    pcdist.stats(csv(frame[:60], data), tmp_path / "s")
    assert pcdist.update(tmp_path / "s", csv(frame, data)).added == 40
    assert_holds(tmp_path / "s", frame)


def test_repeated_rows_at_the_end_of_a_growing_store_are_new(tmp_path):
    frame = table(40)
    group = write_zarr(tmp_path / "d.zarr", frame)
    pcdist.stats(tmp_path / "d.zarr", tmp_path / "s")
    append(group, frame)
    assert pcdist.update(tmp_path / "s", tmp_path / "d.zarr").added == 40


def test_rows_of_codes_can_repeat(tmp_path):
    frame, store = (table(30, p=3) > 0) * 1, tmp_path / "s"
    pcdist.stats(frame[:1], store)
    assert pcdist.update(store, frame[:1]).added == 0
    assert pcdist.update(store, frame[:1], new=True).added == 1
    pcdist.stats(table(1), tmp_path / "t")
    assert [pcdist.update(tmp_path / "t", table(1), new=new).n for new in (False, True)] == [1, 2]
    assert pcdist.update(store, frame).added == 30  # It starts like batch 1 by chance.
    assert_moments(store, pd.concat([frame[:1], frame[:1], frame]))


@pytest.mark.parametrize("grown", [False, True])
@pytest.mark.parametrize("cell", [("X", (0, 1)), ("X", (77, 2)), ("X", (203, 0)), ("y", 120)])
def test_a_changed_cell_of_a_zarr_store_is_refused(tmp_path, monkeypatch, cell, grown):
    monkeypatch.setattr("pcdist.saved.provenance.keys._TAIL_CELLS", (6, 600))
    frame, store = table(300), tmp_path / "s"
    group = write_zarr(tmp_path / "d.zarr", frame[:225])
    pcdist.stats(tmp_path / "d.zarr", store)
    before = contents(store)
    later()
    group[cell[0]][cell[1]] += 1e-6
    if grown:
        append(group, frame[225:])
    with pytest.raises(PcdistError, match=r"Rows 0 to 224 of .* have changed"):
        pcdist.update(store, tmp_path / "d.zarr")
    assert contents(store) == before


def test_files_that_were_only_touched_are_accepted(tmp_path):
    frame, store = table(150), tmp_path / "s"
    write_zarr(tmp_path / "d.zarr", frame[:100])
    pcdist.stats(tmp_path / "d.zarr", store)
    later()
    write_zarr(tmp_path / "d.zarr", frame, chunk=16)
    assert pcdist.update(store, tmp_path / "d.zarr").added == 50


def test_a_path_that_is_used_again(tmp_path):
    frame, store, data = table(100), tmp_path / "s", tmp_path / "today.csv"
    pcdist.stats(csv(frame[:60], data), store)
    with pytest.raises(PcdistError, match=r"has lost some.*--new"):
        pcdist.update(store, csv(frame[60:], data))
    assert [pcdist.update(store, data, new=True).added for _ in range(2)] == [40, 0]
    assert pcdist.update(store, csv(frame[:60], data), new=True).added == 0
    assert_holds(store, frame)


def test_a_part_or_a_corrected_copy_of_a_batch_is_refused(tmp_path):
    frame, store = table(100), tmp_path / "s"
    pcdist.stats(frame, store)
    corrected = frame.copy()
    corrected.loc[50, "x1"] = 0.0
    for rows, end in ((frame[:40], "first"), (frame[97:], "last"), (corrected, "first")):
        with pytest.raises(PcdistError, match=f"has the {end} rows of batch 1"):
            pcdist.update(store, rows)


def test_batches_may_start_with_a_row_that_the_data_repeats(tmp_path):
    frame = table(90)
    frame.iloc[[30, 60]] = frame.iloc[0].to_numpy()
    pcdist.stats(frame[:30], tmp_path / "a")
    pcdist.update(tmp_path / "a", frame[30:60])
    pcdist.stats(frame[60:], tmp_path / "b")
    pcdist.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "s")
    assert_holds(tmp_path / "s", frame)


def test_a_withdrawn_batch_can_be_corrected_or_given_again(tmp_path):
    frame, store, data = table(100), tmp_path / "s", tmp_path / "b.csv"
    pcdist.stats(frame[:50], store, keep_batches=True)
    pcdist.update(store, csv(frame[50:], data))
    pcdist.withdraw(store, data)
    assert pcdist.update(store, data).added == 50
    frame.loc[70, "x0"] = 9.0
    with pytest.raises(PcdistError, match="withdraw batch 3 and update again"):
        pcdist.update(store, csv(frame[50:], data))
    pcdist.withdraw(store, "b.csv")
    assert pcdist.update(store, data).added == 50
    assert_holds(store, frame)


def test_withdrawn_rows_of_a_growing_store_stay_out(tmp_path):
    frame, store, data = table(150), tmp_path / "s", tmp_path / "d.zarr"
    group = write_zarr(data, frame[:50])
    pcdist.stats(data, store, keep_batches=True)
    append(group, frame[50:100])
    pcdist.update(store, data)
    pcdist.withdraw(store, "d.zarr[50:100]")
    assert pcdist.update(store, data).added == 0
    append(group, frame[100:])
    assert "Left out as withdrawn: 50 rows" in str(pcdist.update(store, data))
    assert_holds(store, frame.drop(index=range(50, 100)))
    assert pcdist.update(store, data, new=True).added == 50


def test_a_withdrawn_file_of_a_folder_stays_out(tmp_path):
    frame, store, folder = table(90), tmp_path / "s", tmp_path / "in"
    folder.mkdir()
    for i in range(3):
        csv(frame[30 * i : 30 * i + 30], folder / f"{i}.csv")
    pcdist.stats(folder, store, keep_batches=True)
    pcdist.withdraw(store, "1.csv")
    (folder / "0.csv").unlink()
    assert pcdist.update(store, folder).added == 0
    assert_holds(store, frame.drop(index=range(30, 60)))


def test_columns_are_refused_by_name(tmp_path):
    frame, store = table(60), tmp_path / "s"
    pcdist.stats(frame[:30], store)
    with pytest.raises(PcdistError, match="lacks x2 and adds other"):
        pcdist.update(store, frame[30:].rename(columns={"x2": "other"}))
    with pytest.raises(PcdistError, match=r"adds extra\. Leave the others out with --ignore"):
        pcdist.update(store, frame[30:].assign(extra=frame["x0"] ** 2))
    for setting in ({"response": "x0"}, {"adjust": "x1"}, {"missing": "mean"}):
        with pytest.raises(PcdistError, match="all its batches must be"):
            pcdist.update(store, frame[30:], **setting)
    pcdist.update(store, frame[30:].assign(extra=frame["x0"] ** 2), ignore="extra")
    assert_holds(store, frame)


def test_merge_refuses_stores_that_overlap(tmp_path):
    frame = table(120)
    data, copy = csv(frame, tmp_path / "d.csv"), csv(frame, tmp_path / "copy.csv")
    pcdist.stats(data, tmp_path / "whole")
    pcdist.stats(copy, tmp_path / "middle", part="2/3")
    pcdist.stats(frame[:50], tmp_path / "head")
    pcdist.stats(frame[50:], tmp_path / "tail")
    pcdist.stats(frame.sample(frac=1, random_state=0), tmp_path / "shuffled")
    for other in ("whole", "middle", "head", "tail", "shuffled"):
        with pytest.raises(PcdistError, match="overlap"):
            pcdist.merge([tmp_path / "whole", tmp_path / other], tmp_path / "s")
    assert not any(path.name in ("s", ".s.partial") for path in tmp_path.iterdir())


def test_merge_takes_two_sites_with_the_same_path(tmp_path):
    frame, data = table(120), tmp_path / "d.csv"
    pcdist.stats(csv(frame[:40], data), tmp_path / "a")
    pcdist.stats(csv(frame[40:80], data), tmp_path / "b")
    pcdist.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "s")
    assert pcdist.update(tmp_path / "s", csv(frame[40:], data)).added == 40
    assert_holds(tmp_path / "s", frame)


def test_merge_refuses_stores_of_other_columns(tmp_path):
    frame = table(60)
    pcdist.stats(frame[:30], tmp_path / "a")
    for options, message in (
        ({"ignore": "x3"}, "lacks x3"),
        ({"adjust": "x3"}, "differ in their covariates"),
        ({"missing": "mean"}, "differ in their --missing"),
    ):
        pcdist.stats(frame[30:], tmp_path / "b", overwrite=True, **options)
        with pytest.raises(PcdistError, match=message):
            pcdist.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "s")


@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.parametrize("stop", [90, 180])  # Within the old last chunk, and beyond it.
@pytest.mark.parametrize("order", ["Xy", "yX"])
def test_no_moment_of_an_append_gives_fill_values(tmp_path, order, stop, coded):
    frame, store, data = table(stop), tmp_path / "s", tmp_path / "d.zarr"
    if coded:  # Zeros are data here, so only the files' times tell.
        frame = (frame > 0) * 1.0
        frame.iloc[[69, -1], -1] = 0.0
    values = dict(zip("Xy", arrays(frame), strict=True))
    group = write_zarr(data, frame[:70])
    assert pcdist.stats(data, store).n == 70
    later()
    group["X"].resize((stop, 6))
    change = pcdist.update(store, data)
    assert (change.n, change.waiting) == (70, stop - 70)
    group["y"].resize((stop,))
    for name in order:
        change = pcdist.update(store, data)
        assert (change.n, change.waiting) == (70, stop - 70)
        assert "From row 70" in change.warnings[0]
        later()
        group[name][70:] = values[name][70:]
    assert pcdist.update(store, data).warnings == []
    assert_moments(store, frame)


@pytest.mark.parametrize("ahead", ["X", "y"])
def test_rows_count_while_the_next_append_is_under_way(tmp_path, ahead):
    frame, store, data = table(200), tmp_path / "s", tmp_path / "d.zarr"
    group = write_zarr(data, frame[:70])
    pcdist.stats(data, store)
    append(group, frame[70:130])
    group[ahead].append(arrays(frame[130:])[ahead == "y"])
    change = pcdist.update(store, data)
    assert (change.added, change.waiting) == (60, 70)
    assert "differ in length by 70 rows" in change.warnings[0]
    assert_moments(store, frame[:130])
    with pytest.raises(PcdistError, match="different lengths"):
        pcdist.stats(data, tmp_path / "other")


def test_partitioned_parquet_is_one_source(tmp_path):
    frame, store, data = table(90), tmp_path / "s", tmp_path / "lake"
    frame["day"] = np.arange(90) // 30
    frame[:60].to_parquet(data, partition_cols=["day"], index=False)
    pcdist.stats(data, store)
    frame[60:].to_parquet(data, partition_cols=["day"], index=False)
    assert pcdist.update(store, data).added == 30
    with pytest.raises(PcdistError, match="counted as one source"):
        pcdist.update(store, data / "day=1")
    assert_holds(store, frame)


def test_chunks_that_arrive_out_of_order(tmp_path):
    frame, store, data = table(200), tmp_path / "s", tmp_path / "d.zarr"
    x, y = arrays(frame)
    group = write_zarr(data, frame[:70])
    later()
    group["y"].append(y[70:])
    group["X"].resize((200, 6))
    group["X"][100:] = x[100:]
    assert pcdist.stats(data, store).n == 70
    assert "lacks 130 rows" in pcdist.select(store).warnings[0]
    with pytest.raises(PcdistError, match="Run again once it is written"):
        pcdist.stats(data, tmp_path / "part", part="2/2")
    group["X"][70:100] = x[70:100]
    pcdist.update(store, data)
    assert pcdist.info(store)["warnings"] == []
    assert_holds(store, frame)


def test_a_store_that_is_filled_in_after_it_was_sized(tmp_path):
    frame, store, data = table(200), tmp_path / "s", tmp_path / "d.zarr"
    x, y = arrays(frame)
    group = zarr.open_group(data, mode="w")
    group.create_array("X", shape=x.shape, chunks=(25, 6), shards=(100, 6), dtype="f8")
    group.create_array("y", shape=y.shape, chunks=(200,), dtype="f8")
    assert pcdist.stats(data, store).n == 0
    for stop in (60, 61, 200):
        group["X"][:stop], group["y"][:stop] = x[:stop], y[:stop]
        assert pcdist.update(store, data).n == stop
    assert_holds(store, frame)


def test_zeros_wait_while_a_writer_fills_in_a_store(tmp_path):
    frame, store, data = table(200), tmp_path / "s", tmp_path / "d.zarr"
    frame["y"] = np.resize([0.0, 1.0], 200)
    x, y = arrays(frame)
    group = zarr.open_group(data, mode="w")
    group.create_array("X", shape=x.shape, chunks=(100, 6), dtype="f8")
    group.create_array("y", shape=y.shape, chunks=(100,), dtype="f8")
    group["X"][:70], group["y"][:60] = x[:70], y[:60]
    assert pcdist.stats(data, store).n == 60
    group["X"][:], group["y"][:] = x, y
    pcdist.update(store, data)
    assert_holds(store, frame)


def test_a_zero_that_had_to_wait_at_the_end_of_a_chunk_counts_later(tmp_path):
    frame, store, data = table(120), tmp_path / "s", tmp_path / "d.zarr"
    frame["y"] = np.resize([1.0, 0.0], 120)
    group = write_zarr(data, frame[:50])
    later()
    group["X"].resize((120, 6)), group["y"].resize((120,))
    assert pcdist.stats(data, store).n == 49
    group["X"][50:], group["y"][50:] = arrays(frame[50:])
    assert pcdist.update(store, data).n == 120


def test_an_old_chunk_that_is_rewritten_after_the_new_ones(tmp_path):
    frame, store, data = (table(160) > 0) * 1.0, tmp_path / "s", tmp_path / "d.zarr"
    x, y = arrays(frame)
    group = write_zarr(data, frame[:70])
    pcdist.stats(data, store)
    later()
    group["X"].append(x[70:])
    group["y"].resize((160,))
    group["y"][100:] = y[100:]
    assert pcdist.update(store, data).n == 70
    group["y"][70:100] = y[70:100]
    pcdist.update(store, data)
    assert_moments(store, frame)


def test_a_writer_that_moves_on_while_the_update_looks(tmp_path, monkeypatch):
    frame, store, data = table(90), tmp_path / "s", tmp_path / "d.zarr"
    frame["y"] = np.resize([0.0, 1.0], 90)
    group = write_zarr(data, frame[:60])
    pcdist.stats(data, store)
    group["X"].append(arrays(frame)[0][60:70])
    later()
    group["y"].append(frame["y"][60:70].to_numpy())
    later()
    group["X"].resize((90, 6)), group["y"].resize((90,))

    def overtaken(*arguments):  # The files' times are taken, and no value is read yet.
        group["X"][70:] = arrays(frame)[0][70:]
        return written_until(*arguments)

    monkeypatch.setattr("pcdist.saved.ingest.adding.written_until", overtaken)
    assert pcdist.update(store, data).n == 70


def test_fill_values_count_when_the_user_says_so(tmp_path):
    frame = table(150)
    frame.loc[50:99, "y"] = 0.0  # Zarr stores no chunk for these.
    write_zarr(tmp_path / "d.zarr", frame)
    assert pcdist.stats(tmp_path / "d.zarr", tmp_path / "s").waiting == 100
    assert pcdist.update(tmp_path / "s", tmp_path / "d.zarr", finished=True).added == 100
    assert_holds(tmp_path / "s", frame)


def test_a_sorted_binary_response_is_not_taken_for_an_append(tmp_path):
    frame = table(90)
    frame["y"] = np.repeat([1.0, 0.0], [70, 20])
    write_zarr(tmp_path / "d.zarr", frame)
    later()
    os.utime(tmp_path / "d.zarr" / "y" / "zarr.json")
    assert pcdist.stats(tmp_path / "d.zarr", tmp_path / "s").n == 90
