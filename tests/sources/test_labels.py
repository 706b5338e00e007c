"""Columns of labels: a label is its text, in every format, and spellings of one are joined."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pcdist import PcdistError
from pcdist.execution.executor import Executor
from pcdist.sources.base.table import Request
from pcdist.sources.open.detect import open_path
from pcdist.sources.open.objects import open_object
from pcdist.sources.options import ReadOptions
from pcdist.sources.text import columns, meaning, records, vocabulary
from pcdist.sources.wrappers import scan
from pcdist.storage.location import Location

POOLS = [
    ["red", " red ", "Red", "blue", "grün", "n/a", "", None],
    ["true", "FALSE", "none", None],
    ["+", "-", "none", "?"],
    ["1", "2", "3+", "other", "-9"],
    ["0.5", "2.5", "(3)", "<2", "5%", "#DIV/0!", "7 kg", "1e3", "inf"],
    ["2024-01-31", "1.2.3", "x" * 201],
    [f"w{k}" for k in range(30)],
    [None],
]


def draw(rng, n=256):
    """Columns of text whose cells change their pool part of the way down."""
    texts = []
    for _ in range(4):
        pools = [POOLS[k] for k in rng.integers(len(POOLS), size=2)]
        pools = [rng.choice(np.array(pool, object), rng.integers(1, 25)) for pool in pools]
        cut = rng.choice([n, rng.integers(n)])
        texts.append([*rng.choice(pools[0], cut), *rng.choice(pools[1], n - cut)])
    return texts


def described(table):
    """Return what a table's columns hold, and their values where they may be read."""
    held = {j: (r.kind, r.labels, bool(r.fault), bool(r.strays)) for j, r in table.remarks.items()}
    usable = [j for j in range(4) if j not in held or held[j][1] or held[j][3]]
    values = table.source.read(slice(0, 256), np.array(usable, np.int64))
    return held, np.nan_to_num(values, nan=-7).tolist()


def test_every_format_and_chunking_gives_the_same(monkeypatch, tmp_path):
    monkeypatch.setattr(meaning, "FEW_LABELS", 10)
    monkeypatch.setattr(vocabulary, "_SPARE", 4)
    choices = [{}, {"na": "red,-9"}, {"not_na": "n/a,none"}, {"categorical": "a,B"}]
    with Executor() as executor:
        for seed in range(40):
            options = ReadOptions.from_keywords(**choices[seed % 4], header_line=1, footer=0)
            texts, request = draw(np.random.default_rng(seed)), Request(options, executor)
            data = pa.table([*(pa.array(t, pa.string()) for t in texts), range(256)], list("abcdy"))
            whole = described(open_object(data, "X", request))
            pq.write_table(data, parquet := tmp_path / f"{seed}.parquet", row_group_size=50)
            data.to_pandas().to_csv(text := tmp_path / f"{seed}.csv", index=False)
            with monkeypatch.context() as small:
                small.setattr(columns, "_RUN_CELLS", 1)
                small.setattr(records, "_BLOCK", 900)
                small.setattr(scan, "_READ_ROWS", 1)
                small.setattr(vocabulary, "_FEWEST_MERGED", 1)
                assert described(open_object(data.to_pandas(), "X", request)) == whole, seed
                for path in (parquet, text):
                    assert described(open_path(Location.of(path, None), request)) == whole, path


@pytest.mark.parametrize("form", ["csv", "parquet", "frame"])
def test_categorical_takes_labels_of_which_some_are_numbers(frame, read, tmp_path, form):
    frame = frame.assign(kids=["1", "2", "3+", "other"] * 15, site=["10", "2", "2.0"] * 20)
    data = frame if form == "frame" else tmp_path / f"table.{form}"
    if form != "frame":
        getattr(frame, f"to_{form}")(data, index=False)
    with pytest.raises(PcdistError, match=r"holds '3\+', which is not a number"):
        read(data)
    found = read(data, adjust="kids,site", categorical="kids,site")
    assert found.dataset.codings == {"kids": ("1", "2", "3+", "other"), "site": ("2", "2.0", "10")}
    np.testing.assert_array_equal(found.side["kids=3+"], frame.kids == "3+")
    later = read(frame[frame.kids < "3"], adjust="kids", codings={"kids": ("1", "2", "3+")})
    assert later.side["kids=2"].tolist() == [0, 1] * 15
