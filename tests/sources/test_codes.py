"""Columns with many labels: as candidates, as covariates, and in later files."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pcdist
from pcdist import PcdistError
from pcdist.execution.options import RunOptions
from pcdist.execution.start import start
from pcdist.sources.frames import parquet, parquet_file
from pcdist.sources.open.dataset import open_dataset
from pcdist.sources.options import ReadOptions
from pcdist.sources.roles import categorical
from pcdist.sources.text import meaning, vocabulary


def shops(n=6000, levels=1500):
    rng = np.random.default_rng(0)
    numbers = rng.integers(levels, size=n)
    frame = pd.DataFrame({"y": rng.normal(size=n), "a": rng.normal(size=n), "number": numbers})
    return frame.assign(shop=pd.Series(numbers).map("shop {}".format).mask(frame.a > 2, None))


def labels_of(table, name):
    codes = (table.x if name in table.x else table.side)[name]
    return [None if k != k else table.dataset.codings[name][int(k)] for k in codes]


def test_many_labels_are_one_column_of_codes(given, read, monkeypatch):
    monkeypatch.setattr(vocabulary, "_FEWEST_MERGED", 100)
    frame = shops().assign(
        shop_id=lambda f: f.number + 2**60, note=lambda f: f.a.map("a is {}".format)
    )
    frame["order_id"] = np.random.default_rng(1).permutation(len(frame))
    table = read(given(frame), factors=True, categorical="number")
    assert labels_of(table, "shop") == frame.shop.tolist()
    for name in ("number", "shop_id"):
        assert labels_of(table, name) == frame[name].astype(str).tolist()
    assert table.dataset.codings["number"][:3] == ("0", "1", "2")
    assert table.dataset.set_aside == {
        "note": "a column with text that mostly occurs once",
        "order_id": "a column with IDs",
    }
    assert "text: shop, note. --auto or --factors tests those" in read(given(frame)).said


def test_numbers_of_an_array_become_codes(read):
    frame = shops()
    table = read(frame[["a", "number"]].to_numpy(), frame.y.to_numpy(), categorical="x1")
    assert labels_of(table, "x1") == frame.number.astype(str).tolist()


@pytest.mark.parametrize(
    ("levels", "flags", "width"),
    [(100, {"curves": True}, 99), (101, {"curves": True}, 1), (300, {}, 299), (1500, {}, 1)],
)
def test_a_covariate_of_many_labels_stays_one_column(read, levels, flags, width):
    frame = shops(levels=levels)
    table = read(frame, adjust="shop", **flags)
    assert len(table.dataset.covariates) == width
    if width == 1:
        assert labels_of(table, "shop") == frame.shop.tolist()


def test_convert_refuses_a_covariate_that_would_pass_for_numbers(tmp_path):
    with pytest.raises(PcdistError, match="shop has too many labels"):
        pcdist.convert(shops(), tmp_path / "shops.zarr", adjust="shop")


def test_a_later_file_gets_the_earlier_codes(given, read):
    frame = shops()
    first = read(frame, factors=True)
    later = read(given(frame[4000:]), codings=first.dataset.codings, factors=True)
    np.testing.assert_array_equal(later.x.shop, first.x.shop[4000:])


def test_the_limits_are_named_and_do_not_lead_to_within(read, monkeypatch):
    frame = shops()
    monkeypatch.setattr(meaning, "_LEAST_ROOM", 10_000)
    assert (
        "than --memory-limit has room for: shop" in read(frame, memory_limit="60kB", auto=True).said
    )
    for module in (meaning, categorical):
        monkeypatch.setattr(module, "MAX_LABELS", 1200)
    assert "text of over 1,200 values: shop" in read(frame, auto=True).said
    with pytest.raises(PcdistError, match="up to 1,200 labels") as raised:
        read(frame, categorical="number")
    assert "--within" not in str(raised.value)


def test_long_labels_that_repeat_are_taken(shared, read):
    path = shared / "data" / "harder" / "payments.csv.gz"
    table = read(path, response="status", auto=True)
    assert len(table.names) == 5 and not table.dataset.set_aside


def test_workers_find_the_labels_of_parquet(read, tmp_path, monkeypatch):
    frame, path = shops(40_000, 5000), tmp_path / "shops.parquet"
    pq.write_table(pa.table(frame), path, row_group_size=9000, dictionary_pagesize_limit=20_000)
    monkeypatch.setattr(parquet_file, "_TEXT_BYTES", 30_000)
    table = read(path, factors=True)
    assert labels_of(table, "shop") == frame.shop.tolist()
    monkeypatch.setattr(parquet, "_AT_ONCE", 2**15)
    assert read(path, factors=True, memory_limit="2MB").x.equals(table.x)
    monkeypatch.delattr(parquet_file.ParquetFile, "tables")  # This process may read no column.
    with start(RunOptions(workers=1)) as executor:
        data = open_dataset(path, None, ReadOptions(factors=True), executor)
    assert data.codings == table.dataset.codings


def test_opening_parquet_reads_no_measurement(tmp_path, monkeypatch):
    shops().assign(event_id=np.arange(6000)).to_parquet(path := tmp_path / "shops.parquet")
    names, tables = set(), parquet.ParquetFile.tables

    def watched(file, group, steps, *text):
        names.update(*steps)
        return tables(file, group, steps, *text)

    monkeypatch.setattr(parquet.ParquetFile, "tables", watched)
    with start(RunOptions()) as executor:
        open_dataset(path, None, ReadOptions(auto=True), executor)
    assert names == {"shop", "event_id"}
