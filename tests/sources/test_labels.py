"""Columns of labels: read by their dictionaries, and with labels that look like numbers."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from pcdist import PcdistError
from pcdist.execution.executor import Executor
from pcdist.sources.base.cells import Cells
from pcdist.sources.base.dataset import row_number
from pcdist.sources.base.table import Request
from pcdist.sources.open.objects import open_object
from pcdist.sources.options import ReadOptions
from pcdist.sources.text import columns, kept, tally
from pcdist.sources.text.spool import SpoolWriter

POOLS = [
    ["red", " red ", "Red", "blue", "grün", "NA", "", None, "red\n"],
    ["true", "FALSE", "none", None],
    ["+", "-", "none", "?"],
    ["1", "2", "3+", "other", "-9"],
    ["1,5", "2.5", "1,234", "5%", "#DIV/0!", "7 kg", "1e3", "inf"],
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


def cell_by_cell(texts, categorical, options, executor):
    counter = tally.Tally(list("abcd"), "X", row_number, options, ".", categorical)
    spool = SpoolWriter(4, executor)
    for block in np.split(np.array(texts, object).T, 4):
        spool.add_rows(counter.add(Cells.from_strings([(c or "").strip() for c in block.ravel()])))
    remarks, lookups = counter.finish()
    return spool.finish(lookups, ""), remarks, counter.warnings


def as_table(texts, categorical, form):
    if form == "pandas":
        kinds = [
            "category" if own else (object, "string")[j % 2] for j, own in enumerate(categorical)
        ]
        made = zip("abcd", texts, kinds, strict=True)
        return pd.DataFrame({name: pd.Series(text, dtype=kind) for name, text, kind in made})
    arrays = [pa.array(["unused", *text], pa.string()) for text in texts]
    arrays = [
        a.dictionary_encode() if own else a for a, own in zip(arrays, categorical, strict=True)
    ]
    return pa.table([pa.chunked_array([a[1:90], a[90:]]) for a in arrays], list("abcd"))


@pytest.mark.parametrize("form", ["pandas", "arrow"])
def test_dictionaries_give_what_the_cells_give(monkeypatch, form):
    for module, name, value in [
        *((columns, "_CELLS", 256), (columns, "FIRST_ROWS", 1), (kept, "FIRST_ROWS", 1)),
        *((columns, "_MOST_TEXTS", 14), (tally, "MAX_LABELS", 10)),
    ]:
        monkeypatch.setattr(module, name, value)
    choices = [{}, {"na": "red,-9"}, {"not_na": "NA,none"}, {"categorical": "a,B"}]
    with Executor() as executor:
        for seed in range(100):
            rng, options = (
                np.random.default_rng(seed),
                ReadOptions.from_keywords(**choices[seed % 4]),
            )
            texts, categorical = draw(rng), rng.random(4) < 0.4
            data, request = as_table(texts, categorical, form), Request(options, executor)
            try:
                source, remarks, warnings = cell_by_cell(texts, categorical, options, executor)
            except PcdistError as error:
                with pytest.raises(PcdistError) as raised:
                    open_object(data, "X", request)
                assert str(raised.value) == str(error)
                continue
            table = open_object(data, "X", request)
            assert (table.remarks, table.warnings) == (remarks, warnings), seed
            # A column of both numbers and words is never read.
            usable = [
                j for j in range(4) if j not in remarks or remarks[j].labels or not remarks[j].fault
            ]
            at = slice(0, 256), np.array(usable, np.int64)
            np.testing.assert_array_equal(table.source.read(*at), source.read(*at), str(seed))


def test_labels_are_seen_once_and_kept_small(monkeypatch):
    rng, n, seen = np.random.default_rng(0), 150_000, []
    codes, labels = rng.integers(200, size=(n, 2)), np.array([f"level {k:03}" for k in range(200)])
    frame = pd.DataFrame({"a": labels[codes[:, 0]], "b": pd.Categorical(labels[codes[:, 1]])})
    monkeypatch.setattr(columns, "_CELLS", 2**13)
    monkeypatch.setattr(tally.Tally, "_meaning", lambda _, text: seen.append(text))
    with Executor() as executor:
        table = open_object(frame, "X", Request(ReadOptions(), executor, wants_ids=True))
        np.testing.assert_array_equal(table.source.read(slice(0, n), np.arange(2)), codes)
        assert sum(stripe.nbytes for stripe in table.source.parts[1].stripes) == 2 * codes.size
        assert len(seen) <= 3 * 200 and table.identifiers().keys() == {"(row names)"}


@pytest.mark.parametrize("form", ["csv", "parquet", "frame"])
def test_categorical_takes_labels_of_which_some_are_numbers(frame, read, tmp_path, form):
    frame = frame.assign(kids=["1", "2", "3+", "other"] * 15, site=["10", "2", "2.0"] * 20)
    data = frame if form == "frame" else tmp_path / f"table.{form}"
    if form != "frame":
        getattr(frame, f"to_{form}")(data, index=False)
    with pytest.raises(PcdistError, match=r"holds '3\+', which is not a number"):
        read(data)
    found = read(data, adjust="kids,site", categorical="kids,site")
    assert found.dataset.codings == {"kids": ("1", "2", "3+", "other"), "site": ("2", "10")}
    np.testing.assert_array_equal(found.side["kids=3+"], frame.kids == "3+")
    later = read(frame[frame.kids < "3"], adjust="kids", codings={"kids": ("1", "2", "3+")})
    assert later.side["kids=2"].tolist() == [0, 1] * 15
