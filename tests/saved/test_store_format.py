"""Format 1 is a promise: the committed store must open, grow and merge for ever.

Never write `format-1.stats` again. Its rows are in `format-1.csv`: four batches, of which the third
is withdrawn, and then rows that it has not seen.
"""

import hashlib
import json
import re
import shutil
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from store_kit import assert_moments, assert_same_selection, table

import pcdist
from pcdist.saved.format import arrays as stored_arrays

HERE = Path(__file__).parent
FROZEN = HERE / "format-1.stats"
OPTIONS = {"response": ["y", "z"], "adjust": ["age", "site"], "ignore": "batch", "missing": "mean"}


def rows(*batches):
    frame = pd.read_csv(HERE / "format-1.csv", float_precision="round_trip")
    return frame[frame["batch"].isin(batches)]


def assert_answers(store, frame, **reading):
    found, expected = pcdist.select(store, **reading), pcdist.select(frame, **OPTIONS)
    coded = frame.assign(sex=frame["sex"] == "male")
    coded = coded.assign(**{f"site={label}": coded["site"] == label for label in "bc"})
    for response in ("y", "z"):
        assert_same_selection(found[response], expected[response])
        present = coded.drop(columns="site").dropna(subset=response).astype(float)
        assert_moments(store, present.fillna(present.mean()), response=response, **reading)


def test_the_committed_store_opens():
    facts = pcdist.info(FROZEN)
    assert (facts["format"], facts["n"], facts["p"], facts["rows"]) == (1, 63, 7, 63)
    assert [batch["withdrawn"] for batch in facts["batches"]] == [False, False, True, False]
    results = pcdist.select(FROZEN, alpha=0.01)
    assert {name: each.selected for name, each in results.items()} == {
        "y": ["x0", "x1"],
        "z": ["größe"],
    }
    assert_answers(FROZEN, rows(1, 2, 4))
    assert_answers(FROZEN, rows(2, 4), window=2)


def test_the_committed_store_knows_its_rows_and_takes_more(tmp_path):
    store = shutil.copytree(FROZEN, tmp_path / "s")
    assert pcdist.update(store, rows(2)).added == 0
    assert pcdist.update(store, rows(4, 5)).added == 20
    assert_answers(store, rows(1, 2, 4, 5))
    pcdist.withdraw(store, "first.csv")
    assert_answers(store, rows(2, 4, 5))


def test_the_committed_store_merges_with_a_new_one(tmp_path):
    pcdist.stats(rows(5), tmp_path / "new", **OPTIONS)
    pcdist.merge([tmp_path / "new", FROZEN], tmp_path / "s")
    assert_answers(tmp_path / "s", rows(1, 2, 4, 5))
    pcdist.stats(rows(1), tmp_path / "again", **OPTIONS)
    with pytest.raises(pcdist.PcdistError, match="overlap"):
        pcdist.merge([FROZEN, tmp_path / "again"], tmp_path / "t")


def outline(store):
    """The keys of each kind of JSON object in a store."""
    root = zarr.open_group(store, mode="r")
    manifest = root.attrs["pcdist_statistics"]
    columns, page = (
        root[record["path"]][:].tobytes() for record in (manifest["columns"], manifest["ledger"][0])
    )
    batch, tally = json.loads(page.splitlines()[0]), manifest["moments"][0]
    found = manifest, manifest["columns"], json.loads(columns), tally, batch, batch["places"][0]
    return [sorted(each) for each in found]


def test_new_stores_have_the_keys_of_format_1_and_the_docs_name_them(tmp_path):
    pcdist.stats(table(20), tmp_path / "s")
    assert outline(tmp_path / "s") == outline(FROZEN)
    page = (HERE.parents[1] / "docs/contributing/store-format.md").read_text()
    assert [key for keys in outline(FROZEN) for key in keys if f"`{key}`" not in page] == []


def test_zarr_reads_a_store_as_the_docs_say(tmp_path, monkeypatch):
    monkeypatch.setattr(stored_arrays, "_CHUNK_BYTES", 100)  # Several chunks, the last one padded.
    monkeypatch.chdir(tmp_path)
    frame = table(50)
    frame["x2"] *= 1e150
    pcdist.stats(frame, "study.stats")
    page, scope = (HERE.parents[1] / "docs/contributing/store-format.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], scope)
    assert scope["r"] == pytest.approx(dict((frame / frame.std()).corr()["y"][:-1]), abs=1e-13)

    arrays = {name: scope["root"][record["path"]][:] for name, record in scope["arrays"].items()}
    low, high, offset = arrays["marginals"].T[:3]
    np.testing.assert_allclose(low + offset, frame.mean(), rtol=1e-12)
    scale = np.where(high - low > 2.0**200, 2.0 ** -np.frexp(high - low)[1], 1.0)
    centred = ((frame - frame.mean()) * scale).to_numpy()[:, :-1]
    np.testing.assert_allclose(arrays["products"], centred.T @ centred, rtol=1e-12)
    assert_moments("study.stats", frame)

    manifest = dict(scope["manifest"])
    checksum = manifest.pop("sha256")
    text = json.dumps(manifest, sort_keys=True, separators=(",", ":"))
    assert hashlib.sha256(text.encode()).hexdigest() == checksum


def test_keys_and_signatures_are_as_the_docs_define_them(tmp_path):
    frame = table(30, p=40)
    pcdist.stats(frame, tmp_path / "s")
    root = zarr.open_group(tmp_path / "s", mode="r")
    batch = json.loads(root[root.attrs["pcdist_statistics"]["ledger"][0]["path"]][:].tobytes())
    values = frame[[*sorted(frame.columns[:-1]), "y"]].to_numpy()

    def digest(*numbers):
        return hashlib.sha256(np.concatenate(numbers).astype("<f8").tobytes()).hexdigest()[:24]

    assert batch["first"] == "r" + digest(values[0, :32], values[0, -1:])
    assert batch["foot"] == digest(*values[-8:, [*range(32), -1]])
    assert batch["ranges"] == digest([30, 0, 0], values.min(axis=0), values.max(axis=0))
    unit = (values - values.min(axis=0)) / np.ptp(values, axis=0)
    terms = unit.mean(axis=0), unit.var(axis=0), np.cov(unit.T, bias=True)[-1]
    weights = np.cos(np.arange(41)) / np.sqrt(41)
    assert batch["sketch"] == pytest.approx(list(terms @ weights), abs=1e-13)


def test_the_committed_store_of_format_2_opens_and_knows_its_samples(tmp_path):
    """It holds the first two batches, with weights and IDs. Never write it again either."""
    frame = rows(1, 2, 4)[["x0", "x1", "age", "y"]].rename("s{}".format).rename_axis("id")
    store = shutil.copytree(HERE / "format-2.stats", tmp_path / "s")
    counted = len(rows(1, 2))
    assert pcdist.info(store)["format"] == 2
    with pytest.raises(pcdist.PcdistError, match="would count twice"):
        pcdist.update(store, frame[10:20])
    pcdist.update(store, frame[counted:])
    expected = pcdist.select(frame, weights="age")
    np.testing.assert_allclose(pcdist.select(store).z_min, expected.z_min, atol=1e-9)


def test_the_keys_of_rows_are_as_the_docs_define_them(tmp_path):
    def mixed(value):
        value = (value + 0x9E3779B97F4A7C15) % 2**64
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            value = (value ^ value >> shift) * factor % 2**64
        return value ^ value >> 31

    def key(row):
        bits = row.dropna().to_numpy().view(np.uint64).tolist()
        names = (mixed(zlib.crc32(name.encode())) for name in row.dropna().index)
        cells = (mixed(value ^ name) for value, name in zip(bits, names, strict=True))
        return (sum(cells) + mixed(zlib.crc32(b"7"))) % 2**64

    frame = table(9).assign(day=7.0, x1=lambda rows: rows.x1.mask(rows.x1 > 0))
    pcdist.stats(frame, tmp_path / "s", batch_by="day", missing="mean")
    root = zarr.open_group(tmp_path / "s", mode="r")
    page = root[root.attrs["pcdist_statistics"]["ledger"][0]["path"]][:].tobytes()
    (holding,) = json.loads(page)["holdings"]
    assert root[holding["keys"]["path"]][:].view(np.uint64).tolist() == [
        key(row) for _, row in frame.iterrows()
    ]
    text = (HERE.parents[1] / "docs/contributing/store-format.md").read_text()
    assert [name for name in holding if f"`{name}`" not in text] == []
