"""Streams, datasets, lazy frames, queries and lists of paths give the answer of their rows."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest

import pcdist
from pcdist import PcdistError
from pcdist.sources.open import streams


class Foreign:
    """The table of a library that pcdist does not know."""

    def __init__(self, table):
        self._table = table

    def __arrow_c_stream__(self, requested_schema=None):
        return self._table.to_reader(7).__arrow_c_stream__(requested_schema)


FORMS = {
    "reader": lambda table: table.to_reader(7),
    "foreign": Foreign,
    "dataset": pa.dataset.dataset,
    "scanner": lambda table: pa.dataset.dataset(table).scanner(batch_size=9),
    "polars": lambda table: pl.from_arrow(table).lazy(),
    "duckdb": lambda table: duckdb.from_arrow(table),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_stream_is_read_as_its_table_is(frame, read, form, monkeypatch):
    monkeypatch.setattr(streams, "_GROUP_BYTES", 1000)
    frame = frame.assign(
        a=frame.a.mask(frame.a > 1),
        town=["east", None, "west", "north"] * 15,
        size=pd.Categorical(["big", "small"] * 30),
        rooms=["1", "2", "3+"] * 20,  # To read these as labels, the table is opened again.
        when=pd.date_range("2026", periods=60),
        nested=[[1, 2]] * 60,
    )
    table = pa.table(frame)
    data, expected = read(FORMS[form](table), factors=True), read(table, factors=True)
    assert data.dataset.codings == expected.dataset.codings and data.said == expected.said
    assert data.dataset.codings["rooms"] == ("1", "2", "3+")
    pd.testing.assert_frame_equal(data.x, expected.x)


def test_a_dataset_keeps_its_filter_and_its_partitions(frame, read, tmp_path):
    frame.assign(g=np.arange(60) // 20).to_parquet(tmp_path / "t", partition_cols=["g"])
    dataset = pa.dataset.dataset(tmp_path / "t", partitioning="hive")
    read(dataset.filter(pa.dataset.field("g") > 0)).equals(frame.assign(g=np.arange(60) // 20)[20:])


def test_a_stream_that_fails_or_is_spent_gives_no_answer(frame):
    table = pa.table(frame)

    def failing():
        yield from table.to_batches()
        raise ConnectionError("the database went away")

    with pytest.raises(PcdistError, match="the database went away"):
        pcdist.select(pa.RecordBatchReader.from_batches(table.schema, failing()))
    model = pcdist.fit(reader := table.to_reader())
    with pytest.raises(PcdistError, match="only once"):
        pcdist.select(reader)
    np.testing.assert_allclose(model.predict(table.to_reader()), model.predict(frame))


def test_a_checkpoint_knows_a_stream_by_its_rows(frame, tmp_path):
    for _ in range(2):
        assert pcdist.select(pa.table(frame).to_reader(), checkpoint=tmp_path).selected == [
            "a",
            "c",
        ]
    with pytest.raises(PcdistError, match="of another run"):
        pcdist.select(
            pa.table(frame.assign(b=frame.b[::-1].values)).to_reader(), checkpoint=tmp_path
        )


def test_a_list_of_paths_is_one_table(frame, read, tmp_path):
    paths = [tmp_path / name for name in ("b.csv", "a1.csv", "a2.csv")]
    for i, path in enumerate(paths):
        frame[20 * i : 20 * i + 20].to_csv(path, index=False)
    read([paths[0], str(tmp_path / "a*.csv")]).equals(frame)
    for listed, message in (([*paths, paths[0]], "twice"), ([tmp_path], "is a folder")):
        with pytest.raises(PcdistError, match=message):
            read(listed)
