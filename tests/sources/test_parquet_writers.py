"""Parquet in each encoding and codec that PyArrow, DuckDB and Polars write."""

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

_RNG = np.random.default_rng(0)
N = 3000
CODES = _RNG.integers(700, size=N)
GAPS = _RNG.random(N) < 0.1
TABLE = pa.table(
    {
        "y": _RNG.normal(size=N),
        "small": pa.array(_RNG.normal(size=N).astype("f4"), mask=GAPS),
        "count": _RNG.integers(-(2**40), 2**40, N),
        "flag": pa.array(CODES % 2 == 0, mask=GAPS),
        "town": pa.array([f"town {k:03}" for k in CODES], mask=GAPS),
        "arm": np.where(CODES % 3, "drug", "placebo"),
    }
)


def encoded(text, floats="PLAIN", wholes="PLAIN", flags="PLAIN"):
    names = {
        "town": text,
        "arm": text,
        "y": floats,
        "small": floats,
        "count": wholes,
        "flag": flags,
    }
    return {"use_dictionary": False, "column_encoding": names}


def by_duckdb(path, settings):
    with duckdb.connect() as database:
        database.register("rows", TABLE)
        database.execute(f"COPY rows TO '{path}' (FORMAT parquet, {settings})")


WRITERS = {
    "arrow": lambda path, how: pq.write_table(TABLE, path, row_group_size=2000, **how),
    "duckdb": by_duckdb,
    "polars": lambda path, how: pl.from_arrow(TABLE).write_parquet(path, **how),
}
CODECS = ["snappy", "gzip", "brotli", "zstd", "lz4"]
CASES = [
    *(("arrow", {"compression": codec}) for codec in ["none", *CODECS]),
    ("arrow", {"version": "1.0"}),
    ("arrow", {"data_page_version": "2.0", "write_statistics": False}),
    ("arrow", {"dictionary_pagesize_limit": 500, "write_batch_size": 50}),
    ("arrow", encoded("PLAIN")),
    ("arrow", encoded("DELTA_BYTE_ARRAY", "BYTE_STREAM_SPLIT", "DELTA_BINARY_PACKED", "RLE")),
    ("arrow", encoded("DELTA_LENGTH_BYTE_ARRAY", wholes="BYTE_STREAM_SPLIT")),
    *(("duckdb", f"COMPRESSION {codec}") for codec in ["uncompressed", "lz4_raw", *CODECS]),
    *(("duckdb", f"PARQUET_VERSION {v}, DICTIONARY_SIZE_LIMIT 10") for v in ("V1", "V2")),
    ("duckdb", "PARQUET_VERSION V2"),
    *(("polars", {"compression": codec}) for codec in ["uncompressed", *CODECS]),
]


@pytest.mark.parametrize(("writer", "how"), CASES, ids=lambda each: str(each)[:40])
def test_the_values_are_those_that_were_written(read, tmp_path, writer, how):
    WRITERS[writer](path := tmp_path / "t.parquet", how)
    table, written = read(path, auto=True), TABLE.to_pandas()
    for name in ("small", "count", "flag"):
        np.testing.assert_array_equal(table.x[name], written[name].astype(float))
    for name in ("town", "arm"):
        labels = np.array([*table.dataset.codings[name], None])
        assert labels[table.x[name].fillna(-1).astype(int)].tolist() == TABLE[name].to_pylist()
    if how == "PARQUET_VERSION V2, DICTIONARY_SIZE_LIMIT 10":
        assert "DELTA" in str(pq.read_metadata(path).row_group(0).column(4).encodings)
