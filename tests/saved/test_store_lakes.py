"""A store follows a lake through whatever its writers do, and counts each row once."""

import itertools
import shutil

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from store_kit import assert_holds, assert_moments, assert_same_fit, contents, run, table

import pcdist
from pcdist import PcdistError
from pcdist.saved.format import ledger
from pcdist.saved.ingest import following, listing
from pcdist.sources.frames import parquet


def day(number):
    return f"2026-03-{number:02}"


def rows_of(number, n=30, seed=None):
    return table(n, 3, number if seed is None else seed).assign(day=day(number))


def said(change):
    return " ".join(change.warnings)


class Hive:
    """Files in a folder for each day. A writer that compacts deletes the old files afterwards."""

    def __init__(self, root):
        self.root, self._names = root, itertools.count()

    def files(self, number):
        return sorted(self.root.glob(f"day={day(number)}/*.parquet"))

    def append(self, rows, name=None):
        folder = self.root / f"day={rows.day.iloc[0]}"
        folder.mkdir(parents=True, exist_ok=True)
        rows.drop(columns="day").to_parquet(
            folder / f"{name or next(self._names)}.parquet", index=False
        )

    def compact(self, number, meanwhile=lambda: None):
        old = self.files(number)
        rows = pd.concat([pd.read_parquet(file, partitioning=None) for file in old])
        self.append(rows.sample(frac=1, random_state=0).assign(day=day(number)))
        meanwhile()
        for file in old:
            file.unlink()

    def delete(self, number):
        shutil.rmtree(self.root / f"day={day(number)}")


class Delta:
    def __init__(self, root, partitioned):
        self.root, self._by = root, ["day"] if partitioned else None

    def append(self, rows):
        write_deltalake(
            self.root, rows.reset_index(drop=True), mode="append", partition_by=self._by
        )

    def compact(self, number, meanwhile=None):
        DeltaTable(self.root).optimize.z_order(["x0"])
        DeltaTable(self.root).vacuum(0, dry_run=False, enforce_retention_duration=False)

    def delete(self, number):
        DeltaTable(self.root).delete(f"day = '{day(number)}'")


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("kind", ["hive", "codes", "delta", "flat delta"])
def test_any_history_counts_each_row_once(tmp_path, monkeypatch, kind, seed):
    """Appends, late files, compactions, deletions and repeats, with updates at random times.

    Rows of `codes` repeat by chance, so for those nothing shows that a file is a copy.
    """
    rng, root, store = np.random.default_rng(seed), tmp_path / "lake", tmp_path / "s"
    lake = Delta(root, kind == "delta") if "delta" in kind else Hive(root)
    if seed % 3 == 0:  # Files are read one or two at a time, and in several runs of rows.
        monkeypatch.setattr(listing, "_TOGETHER", 5000)
        monkeypatch.setattr(following, "_BYTES_A_ROW", 2**30 // 160)
    options, present, counted = {"memory_limit": "1GiB"}, {}, {}

    def append(number):
        rows = rows_of(number, rng.integers(1, 50), rng.integers(2**32))
        rows = rows.assign(**(rows.iloc[:, :4] > 0) * 1.0) if kind == "codes" else rows
        lake.append(rows)
        present.setdefault(number, []).append(rows)

    def update():
        new = {
            id(rows): rows for own in present.values() for rows in own if id(rows) not in counted
        }
        counted.update(new)
        if store.exists():
            change = pcdist.update(store, root, new=bool(rng.integers(2)), **options)
        else:
            change = pcdist.stats(root, store, batch_by="day" if seed % 2 else None, **options)
        assert change.added == sum(map(len, new.values()))

    for last in range(1, 13):
        action, number = rng.integers(6), int(rng.choice([*present] or [last]))
        if action == 0 or len(present) < 2:
            append(last)
        elif action in (1, 2):
            append(number)
        elif action == 3:
            lake.compact(number, update if kind == "hive" else lambda: None)
        elif action == 4:
            lake.delete(number)
            del present[number]
        elif kind == "hive":  # A job ran twice.
            lake.append(present[number][-1])
            update()
        if rng.integers(2):
            update()
    update()
    assert_moments(store, pd.concat(counted.values()))
    before = contents(store)
    assert pcdist.update(store, root).added == 0 and contents(store) == before


@pytest.fixture
def hive(tmp_path):
    lake = Hive(tmp_path / "lake")
    for number in (1, 2, 3):
        lake.append(rows_of(number))
    return lake


@pytest.fixture
def opened(monkeypatch):
    """The names of the Parquet files that are opened."""
    names, with_footers = [], parquet.with_footers

    def noting(locations, room):
        names.extend(location.name for location in locations)
        return with_footers(locations, room)

    monkeypatch.setattr(parquet, "with_footers", noting)
    return names


def test_an_update_opens_only_the_new_files(hive, tmp_path, opened):
    store = tmp_path / "s"
    assert "with dates: day" in said(pcdist.stats(hive.root, store))
    hive.append(rows_of(1, seed=9), "late")
    hive.append(rows_of(4), "empty")
    rows_of(4)[:0].drop(columns="day").to_parquet(hive.files(4)[0])
    hive.delete(2)
    opened.clear()
    change = pcdist.update(store, hive.root)
    assert (change.added, opened) == (30, ["late.parquet", "empty.parquet"])
    assert "no longer has 30 rows of batch 2 (day=2026-03-02)" in said(change)
    assert pcdist.info(store)["format"] == 6


def test_a_lake_is_known_at_another_path_in_a_bucket_and_as_a_frame(hive, tmp_path, s3):
    pcdist.stats(hive.root, store := tmp_path / "s")
    hive.append(rows_of(4))
    shutil.copytree(hive.root, s3.lab / "lake")
    assert pcdist.update(store, "s3://lab/lake", storage_options=s3.options).added == 30
    every = pd.concat(map(rows_of, range(1, 6)), ignore_index=True)
    assert pcdist.update(store, every.sample(frac=1, random_state=0), new=True).added == 30
    assert_holds(store, every)


def test_files_that_were_counted_before_their_lake_do_not_count_again(hive, tmp_path):
    pcdist.stats(hive.files(1)[0], store := tmp_path / "s")
    pcdist.update(store, rows_of(2))
    assert pcdist.update(store, hive.root).added == 30
    assert_holds(store, pd.concat(map(rows_of, (1, 2, 3))))


@pytest.mark.parametrize("kind", ["hive", "delta"])
def test_corrected_rows_are_refused_until_their_batch_is_withdrawn(tmp_path, kind):
    root, store, corrected = tmp_path / "lake", tmp_path / "s", rows_of(2)
    lake = Hive(root) if kind == "hive" else Delta(root, False)
    for number in (1, 2, 3):
        lake.append(rows_of(number))
    pcdist.stats(root, store, batch_by="day")
    pcdist.withdraw(store, day(1))  # It must stay out.
    corrected.loc[corrected.x0 > 1, "y"] = 0
    if kind == "hive":
        lake.delete(2)
        lake.append(corrected)
    else:
        DeltaTable(root).update(new_values={"y": 0.0}, predicate=f"x0 > 1 and day = '{day(2)}'")
    with pytest.raises(
        PcdistError, match=r"rows of batch 2 \(2026-03-02\), and has others in their"
    ):
        pcdist.update(store, root)
    pcdist.withdraw(store, day(2))
    assert pcdist.update(store, root).added == 30
    assert_holds(store, pd.concat([corrected, rows_of(3)]))


def test_rows_that_come_where_others_went_earlier_get_a_warning(hive, tmp_path):
    pcdist.stats(hive.root, store := tmp_path / "s")
    hive.delete(2)
    pcdist.update(store, hive.root)
    hive.append(rows_of(2).assign(y=1.0))
    assert "If the new ones correct those, both now count" in said(pcdist.update(store, hive.root))


def test_an_append_to_a_delta_table_counts_even_if_it_repeats_rows(tmp_path):
    lake = Delta(tmp_path / "lake", False)
    lake.append(rows_of(1))
    pcdist.stats(lake.root, store := tmp_path / "s")
    lake.append(rows_of(1))
    assert pcdist.update(store, lake.root).n == pcdist.select(lake.root).n == 60


def test_a_lake_that_an_earlier_format_knows_as_a_whole_never_counts_twice(
    hive, tmp_path, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setattr("pcdist.saved.ingest.adding.follow", lambda *_: False)
        pcdist.stats(hive.root, store := tmp_path / "s")
    hive.append(rows_of(4))
    assert pcdist.update(store, hive.root).n == 120 and pcdist.info(store)["format"] == 1
    hive.append(rows_of(1, seed=9))
    with pytest.raises(PcdistError, match="knows the folder only as a whole"):
        pcdist.update(store, hive.root, new=True)


@pytest.mark.parametrize("form", ["hive", "csv", "dates", "numbers"])
def test_a_window_of_batches_by_day_is_the_last_days(tmp_path, monkeypatch, form):
    monkeypatch.setattr(ledger, "PAGE", 4)
    days, store = [11, 8, 9, 10, 2], tmp_path / "s"
    towns = np.array(["east", "north", "west"])
    frames = [rows_of(n, 60).assign(town=towns[np.arange(60) % 3]) for n in days]
    frames.append(rows_of(10, 60, seed=99).assign(town="south"))  # It comes late.
    hive, options = Hive(tmp_path / "lake"), {"factors": True}

    def source(count):
        rows = pd.concat(frames[:count], ignore_index=True).sample(frac=1, random_state=0)
        if form == "hive":
            for i, frame in enumerate(frames[:count]):
                hive.append(frame, f"part{i}")
            return hive.root
        if form == "csv":
            rows.to_csv(tmp_path / "log.csv", index=False)
            return tmp_path / "log.csv"
        dates = pd.to_datetime(rows.day)
        return rows.assign(day=dates if form == "dates" else dates.dt.day)

    pcdist.stats(source(5), store, batch_by="day", ignore="day", **options)
    assert pcdist.update(store, source(6)).batches == ["10" if form == "numbers" else day(10)]
    assert [batch["rows"] for batch in pcdist.info(store)["batches"]].count(60) == 4
    for window, recent in ((2, [0, 3, 5]), (4, [0, 1, 2, 3, 5])):
        expected = pcdist.select(pd.concat([frames[i] for i in recent]), ignore="day", **options)
        assert_same_fit(pcdist.select(store, window=window), expected)


def test_a_column_of_very_many_values_makes_no_batches(tmp_path):
    rows = rows_of(1, 3000).assign(day=pd.date_range("2026", periods=3000, freq="s"))
    for name in ("day", "x0"):
        with pytest.raises(PcdistError, match="Give a column such as the day"):
            pcdist.stats(rows, tmp_path / "s", batch_by=name)


def test_parts_of_a_lake_merge_and_overlapping_stores_do_not(hive, tmp_path):
    stores = [tmp_path / name for name in "abc"]
    for number in (1, 2):
        pcdist.stats(hive.root, stores[number - 1], part=(number, 2))
    pcdist.merge(stores[:2], merged := tmp_path / "merged")
    hive.compact(1)
    assert pcdist.update(merged, hive.root).added == 0
    assert_holds(merged, pd.concat(map(rows_of, (1, 2, 3))))
    hive.append(rows_of(1, seed=9))
    hive.compact(1)
    pcdist.stats(hive.root, stores[2], part=(1, 3))
    with pytest.raises(PcdistError, match="overlap"):
        pcdist.merge([stores[0], stores[2]], tmp_path / "twice")


def test_wide_data_is_read_again_from_a_lake_that_was_compacted(tmp_path):
    lake, frames = Hive(tmp_path / "lake"), [table(100, 30, seed) for seed in range(3)]
    for frame in frames:
        lake.append(
            frame.assign(day=day(1), y=np.random.default_rng(len(lake.files(1))).normal(size=100))
        )
        pcdist.update(tmp_path / "s", lake.root) if len(lake.files(1)) > 1 else pcdist.stats(
            lake.root, tmp_path / "s", track=1
        )
    lake.compact(1)
    pcdist.update(tmp_path / "s", lake.root)
    assert pcdist.info(tmp_path / "s")["tracked"] < 30
    options = {"alpha": 0.9, "max_order": 1}
    assert (
        pcdist.select(tmp_path / "s", **options).sizes == pcdist.select(lake.root, **options).sizes
    )


def test_a_query_that_is_run_again_adds_only_its_new_rows(tmp_path):
    frame, store = table(90, 3), tmp_path / "s"
    pcdist.stats(duckdb.from_df(frame[:60]), store)
    assert pcdist.update(store, duckdb.from_df(frame).order("x1")).added == 30
    assert pcdist.update(store, pa.table(frame).to_reader(7)).added == 0
    assert_holds(store, frame)


def test_each_file_of_a_list_is_a_batch(hive, tmp_path):
    files = [hive.files(number)[0] for number in (1, 2, 3)]
    assert len(pcdist.stats(files[:2], tmp_path / "s").batches) == 2
    assert pcdist.update(tmp_path / "s", files).added == 30


def test_watch_follows_a_lake_by_day(hive, tmp_path):
    line = ["watch", hive.root, "--stats", tmp_path / "s", "--once", "--interval", 0.01]
    assert "added 90 rows, n = 60" in run(*line, "--batch-by", "day", "--window", 2).stdout
    hive.append(rows_of(1, seed=9))
    assert "added 30 rows, n = 60" in run(*line, "--window", 2).stdout
    assert "made with --batch-by day" in run(*line, "--batch-by", "x0").stderr
