"""However the rows are split, the store gives what one pass over all of them gives."""

import json
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings, strategies as st
from store_kit import (
    arrays,
    assert_holds,
    assert_moments,
    assert_same_selection,
    csv,
    run,
    table,
    write_zarr,
)

import pcdist

ROWS = 60
splits = st.lists(st.integers(1, ROWS - 1), max_size=4, unique=True).map(sorted)


def build(folder, frame, cuts, rng, merging, **options):
    """A store of the pieces between `cuts`, in a random order and with their columns shuffled."""
    pieces = [frame[a:b] for a, b in pairwise([0, *cuts, len(frame)])]
    pieces = [pieces[i][rng.permutation(frame.columns)] for i in rng.permutation(len(pieces))]
    store = Path(folder) / "store"
    if merging:
        for i, piece in enumerate(pieces):
            pcdist.stats(piece, Path(folder) / f"{i}", **options)
        pcdist.merge([Path(folder) / f"{i}" for i in range(len(pieces))], store)
    else:
        pcdist.stats(pieces[0], store, **options)
        for piece in pieces[1:]:
            pcdist.update(store, piece)
    return store


@settings(max_examples=12)
@given(splits, st.integers(0, 2**32), st.booleans())
def test_any_split_in_any_order(cuts, seed, merging):
    frame = table(ROWS, seed=seed)
    frame["x2"] *= 1e150
    frame["x3"] *= 1e-150
    frame["x4"] += 1e8
    frame["steps"] = np.arange(ROWS) // 20 * 0.1  # Constant within many batches.
    frame["same"] = 0.1
    with tempfile.TemporaryDirectory() as folder:
        store = build(folder, frame, cuts, np.random.default_rng(seed), merging)
        assert_holds(store, frame)
        assert pcdist.select(store).constants == ["same"]


@settings(max_examples=20)
@given(splits, st.integers(0, 2**32), st.booleans(), st.sampled_from(["mean", "drop"]))
def test_missing_values_with_covariates_and_several_responses(cuts, seed, merging, missing):
    rng, frame = np.random.default_rng(seed), table(ROWS, seed=seed)
    frame["age"] = frame["x2"] + np.linspace(0, 5, ROWS)  # Each batch has another mean.
    frame["z"], frame["w"] = frame["x3"] + rng.normal(size=ROWS), frame["x4"] + frame["y"]
    frame["x1"] *= 1e150
    frame["same"] = 0.3
    for name in ("x0", "x1", "age", "z", "same"):
        frame.loc[rng.choice(ROWS, 3), name] = np.nan
    frame.loc[: 20 if missing == "mean" else 4, "x5"] = (
        np.nan
    )  # Wholly missing from a short first piece.
    options = {"response": ["y", "z", "w"], "adjust": "age", "missing": missing}
    with tempfile.TemporaryDirectory() as folder:
        store = build(folder, frame, cuts, rng, merging, **options)
        found, expected = pcdist.select(store), pcdist.select(frame, **options)
        for response in ("y", "z", "w"):
            rows = frame.drop(columns=list({"y", "z", "w"} - {response})).dropna(subset=response)
            rows = rows.dropna() if missing == "drop" else rows.fillna({**rows.mean(), "same": 0.3})
            assert_moments(store, rows, response=response)
            assert_same_selection(found[response], expected[response])
            assert found[response].constants == ["same"]


def test_batches_of_one_row_across_pages_of_the_ledger(tmp_path, monkeypatch):
    monkeypatch.setattr("pcdist.saved.format.ledger.PAGE", 16)
    frame = table(40)
    frame["x2"] += 1e8
    x, y = arrays(frame)
    pcdist.stats(x[:1], tmp_path / "s", y[:1], keep_batches=True)
    for i in range(1, 40):
        assert pcdist.update(tmp_path / "s", x[i : i + 1], y[i : i + 1]).n == i + 1
    assert pcdist.update(tmp_path / "s", x[20:21], y[20:21]).added == 0
    assert_holds(tmp_path / "s", frame)
    pcdist.withdraw(tmp_path / "s", 17)
    assert_holds(tmp_path / "s", frame.drop(index=16))


def test_a_constant_response_in_each_batch(tmp_path):
    frame = table(120)
    frame["y"] = (frame["y"] > 0) * 1.0
    pcdist.stats(frame[frame["y"] == 0], tmp_path / "s")
    with pytest.raises(pcdist.PcdistError, match="constant"):
        pcdist.select(tmp_path / "s")
    pcdist.update(tmp_path / "s", frame[frame["y"] == 1])
    assert_holds(tmp_path / "s", frame)


def test_a_batch_whose_rows_are_all_dropped(tmp_path):
    frame = table(60)
    frame.loc[:4, "x3"] = frame.loc[5:9, "x4"] = np.nan
    assert "Dropped 10 of the 10 rows" in pcdist.stats(frame[:10], tmp_path / "s").warnings[0]
    assert pcdist.update(tmp_path / "s", frame[10:]).n == 50
    assert_moments(tmp_path / "s", frame[10:])
    assert pcdist.select(tmp_path / "s").rows_dropped == 10
    with pytest.raises(pcdist.PcdistError, match="lacks the rows in which x3"):
        pcdist.select(tmp_path / "s", ignore="x3")


def test_a_column_that_was_empty_is_not_passed_over_once_it_has_numbers(tmp_path):
    frame, store = table(60), tmp_path / "s"
    frame.loc[:39, "x3"] = np.nan
    pcdist.stats(csv(frame[:20], tmp_path / "a.csv"), store)
    pcdist.update(store, csv(frame[20:40], tmp_path / "b.csv"))
    with pytest.raises(pcdist.PcdistError, match="has numbers in x3"):
        pcdist.update(store, csv(frame[40:], tmp_path / "c.csv"))
    pcdist.update(store, tmp_path / "c.csv", ignore="x3")
    assert_holds(store, frame.drop(columns="x3"))
    assert "Set aside when the store was made: x3." in pcdist.select(store).warnings


def test_sparse_batches(tmp_path):
    frame = table(200)
    frame[frame.abs() < 0.7] = 0
    x, y = arrays(frame)
    pcdist.stats(scipy.sparse.csr_array(x[:90]), tmp_path / "s", y[:90])
    pcdist.update(tmp_path / "s", scipy.sparse.csc_array(x[90:]), y[90:])
    assert_holds(tmp_path / "s", frame)


def test_labels_keep_their_codes(tmp_path):
    frame = table(90)
    frame["sex"] = np.where(frame["y"] + frame["x3"] > 0, "male", "female")
    frame["site"] = np.resize(["a", "b", "c"], 90)
    late = frame[50:][(frame["sex"] == "male")[50:] & (frame["site"] != "a")[50:]]
    pcdist.stats(csv(frame[:50], tmp_path / "a.csv"), tmp_path / "s", adjust="site")
    pcdist.update(tmp_path / "s", csv(late, tmp_path / "b.csv"), adjust="site")
    expected = pcdist.select(pd.concat([frame[:50], late]), adjust="site")
    assert "sex" in expected.selected
    assert_same_selection(pcdist.select(tmp_path / "s", adjust="site"), expected)


def test_a_folder_whose_first_file_has_one_label(tmp_path):
    frame = table(90)
    frame["arm"] = np.where(np.arange(90) < 40, "control", "treated")
    frame["y"] += 3 * (frame["arm"] == "treated")
    (tmp_path / "in").mkdir()
    for i in range(3):
        csv(frame[30 * i : 30 * i + 30], tmp_path / "in" / f"{i}.csv")
    assert pcdist.stats(tmp_path / "in", tmp_path / "s").batches == ["0.csv", "1.csv", "2.csv"]
    assert "arm" in pcdist.select(tmp_path / "s").selected
    assert_same_selection(pcdist.select(tmp_path / "s"), pcdist.select(frame))


def test_each_batch_has_its_own_table_of_responses(tmp_path):
    frame = table(80)
    frame.insert(0, "id", [f"s{i}" for i in range(80)])
    for name, rows in (("a", frame[:50]), ("b", frame[50:])):
        csv(rows.drop(columns="y"), tmp_path / f"{name}.csv")
        csv(rows[["id", "y"]][::-1], tmp_path / f"{name}-y.csv")
    pcdist.stats(tmp_path / "a.csv", tmp_path / "s", tmp_path / "a-y.csv")
    with pytest.raises(pcdist.PcdistError, match="--y"):
        pcdist.update(tmp_path / "s", tmp_path / "b.csv")
    pcdist.update(tmp_path / "s", tmp_path / "b.csv", tmp_path / "b-y.csv")
    assert pcdist.update(tmp_path / "s", tmp_path / "b.csv").added == 0
    assert_holds(tmp_path / "s", frame.drop(columns="id"))


def test_adjust_and_ignore_at_selection(tmp_path):
    frame = table(100)
    pcdist.stats(frame[:40], tmp_path / "s")
    pcdist.update(tmp_path / "s", frame[40:])
    options = {"adjust": "x2,x3", "ignore": ["x1"]}
    assert_same_selection(pcdist.select(tmp_path / "s", **options), pcdist.select(frame, **options))
    for refused, message in (
        ({"response": "x0"}, "made for the response y"),
        ({"missing": "mean"}, "made with --missing drop"),
        ({"delimiter": ";"}, "Leave out --delimiter"),
        ({"window": 1}, "--keep-batches"),
        ({"ignore": "x9"}, "no column 'x9'"),
    ):
        with pytest.raises(pcdist.PcdistError, match=message):
            pcdist.select(tmp_path / "s", **refused)


@pytest.mark.parametrize("count", [3, 12])
def test_the_parts_of_a_job_array(tmp_path, count):
    frame = table(10 if count == 12 else 200)  # With more parts than rows, some are empty.
    write_zarr(tmp_path / "d.zarr", frame)
    parts = [tmp_path / f"part-{i}" for i in range(1, count + 1)]
    for i, part in enumerate(parts, 1):
        assert (
            run("stats", tmp_path / "d.zarr", "-o", part, "--part", f"{i}/{count}").exit_code == 0
        )
    merged = run("merge", *parts[::-1], "-o", tmp_path / "s")
    assert (merged.exit_code, merged.stderr) == (0, "")
    assert_holds(tmp_path / "s", frame)
    assert pcdist.update(tmp_path / "s", tmp_path / "d.zarr").added == 0


def test_a_missing_part_is_named_until_it_is_added(tmp_path):
    frame = table(90)
    data = csv(frame, tmp_path / "d.csv")
    for i in (1, 3):
        pcdist.stats(data, tmp_path / f"{i}", part=(i, 3))
    merged = pcdist.merge([tmp_path / "1", tmp_path / "3"], tmp_path / "s")
    assert "lacks part 2 of the 3" in merged.warnings[0]
    assert merged.warnings[0] in pcdist.select(tmp_path / "s").warnings
    assert pcdist.update(tmp_path / "s", data).batches == ["d.csv[30:60]"]
    assert pcdist.info(tmp_path / "s")["warnings"] == []
    assert_holds(tmp_path / "s", frame)


def test_parts_of_a_folder_share_out_its_files(tmp_path):
    frame = table(100)
    (tmp_path / "in").mkdir()
    for i in range(5):
        frame[20 * i : 20 * i + 20].to_parquet(tmp_path / "in" / f"{i}.parquet", index=False)
    made = [pcdist.stats(tmp_path / "in", tmp_path / f"p{i}", part=f"{i}/2") for i in (1, 2)]
    assert [len(each.batches) for each in made] == [2, 3]
    assert pcdist.merge([tmp_path / "p1", tmp_path / "p2"], tmp_path / "s").warnings == []
    assert_holds(tmp_path / "s", frame)


def test_window_and_withdraw_leave_no_trace_of_a_wild_batch(tmp_path):
    frame, store = table(160), tmp_path / "s"
    frame.iloc[40:80] *= 1e12  # Subtracting this batch would leave nothing of the others.
    pcdist.stats(frame[:40], store, keep_batches=True)
    for start, name in ((40, "wild"), (80, None), (120, None)):
        pcdist.update(store, frame[start : start + 40], name=name)
    assert_moments(store, frame[80:], window=2)
    assert_same_selection(pcdist.select(store, window=2), pcdist.select(frame[80:]))
    assert pcdist.withdraw(store, "wild").added == -40
    assert pcdist.withdraw(store, "wild").added == 0
    assert_holds(store, frame.drop(index=range(40, 80)))
    assert pcdist.select(store, window=3).n == 120
    assert "has 3" in pcdist.select(store, window=5).warnings[0]


def test_kept_batches_survive_a_merge(tmp_path):
    frame = table(90)
    frame.loc[[3, 40, 70], "x1"] = np.nan
    options = {"keep_batches": True, "missing": "mean"}
    pcdist.stats(frame[:30], tmp_path / "a", **options)
    pcdist.stats(frame[30:60][frame.columns[::-1]], tmp_path / "b", **options)
    pcdist.update(tmp_path / "b", frame[60:])
    pcdist.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "a", overwrite=True)
    pcdist.withdraw(tmp_path / "a", 3)
    assert_moments(tmp_path / "a", frame[:60].fillna(frame[:60].mean()))


def test_real_data_in_batches(tmp_path, shared):
    frame = pd.read_csv(shared / "data" / "eyedata.csv.gz")
    pcdist.stats(frame[:3], tmp_path / "s")
    for rows in (frame[3:70], frame[70:]):
        pcdist.update(tmp_path / "s", rows)
    assert_moments(tmp_path / "s", frame)
    found = json.loads(run("select", tmp_path / "s", "--rule", "pcalg", "--json").stdout)
    assert found["selected"] == pcdist.select(frame, rule="pcalg").selected
