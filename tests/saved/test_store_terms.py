"""A store with factors, gaps and curves gives the answer of one read of the same rows."""

import json
import shutil
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pcdist
from pcdist.cli.main import cli
from pcdist.errors import PcdistError
from pcdist.saved.format.state import load
from pcdist.saved.ingest import choosing
from pcdist.saved.summary.terms import TermColumn
from pcdist.selection import terms as selecting
from pcdist.storage.location import Location
from pcdist.terms import catalogue

GAPS = {"factors": True, "missing": "indicate"}


def table(n=900, seed=0):
    """Numbers and labels with gaps. The later rows drift, and bring new labels and first gaps."""
    rng = np.random.default_rng(seed)
    late = np.arange(n) >= n // 2
    town = rng.choice(8, n, p=[0.3, 0.25, 0.2, 0.1, 0.12, 0.01, 0.01, 0.01]) + 8 * (
        late & (rng.random(n) < 0.1)
    )
    x = rng.normal(size=(n, 5)) + 0.3 * late[:, None]
    frame = pd.DataFrame(x, columns=["a", "b", "c", "d", "e"])
    frame["far"] = 1e9 + rng.normal(size=n)
    frame["town"] = [f"t{15 - k}" for k in town]
    frame["sex"] = rng.choice(["f", "m"], n)
    frame["plan"] = np.where(late, rng.choice(["basic", "plus", "max"], n), "plus")
    frame["site"] = np.where(late, rng.choice(["north", "east"], n), "south")
    frame["grade"] = rng.choice([2, 10, 30, 40], n)
    frame["w"] = rng.uniform(0.2, 3, n)
    frame["y"] = x[:, 0] + np.sin(2 * x[:, 1]) + 0.5 * (town % 3) + 0.6 * (frame.sex == "m")
    frame["y"] += 0.8 * (frame.plan == "max") + 0.5 * (frame.grade == 10) + rng.normal(size=n)
    frame["y"] += 0.3 * (frame.far - 1e9)
    for name, rows in (("a", late), ("c", True), ("town", late), ("sex", True), ("y", True)):
        gaps = rows & (rng.random(n) < 0.06)
        frame["y"] += gaps * (name == "c")
        frame[name] = frame[name].mask(gaps)
    return frame


def cut(frame, seed, first=100):
    """Cut the rows at random. One batch has a single row."""
    at = np.random.default_rng(seed).integers(first, len(frame) - 1, 3)
    edges = np.unique([0, *at, at[0] + 1, len(frame)])
    return [frame[start:stop] for start, stop in pairwise(edges)]


def stored(batches, path, **flags):
    pcdist.stats(batches[0], path, **flags)
    for batch in batches[1:]:
        pcdist.update(path, batch)
    return path


def use_knots_of(store, monkeypatch):
    """Make a run on the rows place the knots that a store has."""
    recipe, describe = load(Location.of(store, None)).columns.terms, catalogue.describe

    def knots(column, name):
        own = recipe.knots.get(name, ())
        ends = {"low": column.low, "high": column.high, "ends": recipe.ends and bool(own)}
        return TermColumn(1, 0, knots=own, **ends).curve

    def with_those(held, family, forms, *others):
        forms = replace(forms, codes=forms.codes and recipe.ends)
        described, data = describe(held, family, forms, *others), held.source.runner.data
        names = [*data.names, "", *data.covariates]
        own = {j: replace(c, knots=knots(c, names[j])) for j, c in described.described.items()}
        return replace(described, described=own)

    monkeypatch.setattr(selecting, "describe", with_those)


def assert_same(found, expected):
    assert expected.selected
    assert (found.n, list(found.names)) == (expected.n, list(expected.names))
    assert (found.covariates, found.rows_dropped) == (expected.covariates, expected.rows_dropped)
    assert found.selected == expected.selected
    np.testing.assert_allclose(found.z_min, expected.z_min, atol=1e-5)
    assert found.stand_ins.keys() == expected.stand_ins.keys()
    np.testing.assert_allclose(found.predictor.intercept, expected.predictor.intercept, atol=1e-5)
    for ours, theirs in zip(found.predictor.shapes, expected.predictor.shapes, strict=True):
        assert (ours.kind, ours.labels, ours.rows) == (theirs.kind, theirs.labels, theirs.rows)
        for key in ("values", "gap", "slope"):
            np.testing.assert_allclose(getattr(ours, key), getattr(theirs, key), atol=1e-5)


FLAGS = [
    GAPS,
    {"factors": True},
    {"factors": True, "missing": "mean", "weights": "w"},
    {"missing": "indicate", "ignore": "town"},
    {**GAPS, "categorical": "grade", "adjust": ["site", "c"]},
    {**GAPS, "adjust": ["town", "sex"], "weights": "w"},
]


@pytest.mark.parametrize(("seed", "flags"), list(enumerate(FLAGS)))
def test_updates_equal_one_read(tmp_path, seed, flags):
    frame = table(seed=seed)
    store = stored(cut(frame, seed), tmp_path / "s", **flags)
    found, expected = pcdist.select(store), pcdist.select(frame, **flags)
    assert_same(found, expected)
    assert sorted(map(str, found.set_aside)) == sorted(map(str, expected.set_aside))


def test_rows_set_aside_are_those_of_one_read(tmp_path):
    frame, flags = table(), {"factors": True, "holdout": 0.3, "adjust": "site"}
    store = stored([frame[:333], frame[333:]], tmp_path / "s", **flags)
    assert pcdist.update(store, frame[:333]).added == 0
    found, expected = pcdist.select(store), pcdist.select(frame, **flags)
    assert_same(found, expected)
    assert pcdist.info(store)["n"] == expected.n + expected.held_out == found.n + found.held_out
    for ours, theirs in zip(found.confirmed, expected.confirmed, strict=True):
        assert ours == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_merges_equal_one_read_in_any_order(tmp_path, seed):
    frame, flags = table(seed=seed), {**GAPS, "categorical": "grade", "adjust": "site"}
    parts = [frame[:200], frame[200:450], frame[450:][frame.columns[::-1]]]
    paths = [stored([part], tmp_path / f"{i}", **flags) for i, part in enumerate(parts)]
    pcdist.merge(paths, tmp_path / "forth")
    pcdist.merge([paths[1], paths[2], paths[0]], tmp_path / "back")
    for merged in ("forth", "back"):
        assert_same(pcdist.select(tmp_path / merged), pcdist.select(frame, **flags))


def test_curves_equal_one_read_with_the_same_knots(tmp_path, monkeypatch):
    frame = table(1500)
    batches = cut(frame, 1, first=700)
    store = stored(batches[:1], tmp_path / "s", auto=True, keep_batches=True)
    assert_same(pcdist.select(store), pcdist.select(batches[0], auto=True))
    for batch in batches[1:]:
        pcdist.update(store, batch)
    use_knots_of(store, monkeypatch)
    found, expected = pcdist.select(store), pcdist.select(frame, auto=True)
    assert_same(found, expected)
    assert found.shapes["b"]["kind"] == "curve"
    assert found.flags == expected.flags == "--refine --factors --curves --pairs --missing indicate"
    recent = pcdist.select(pd.concat(batches[1:]), auto=True)
    assert_same(pcdist.select(store, window=len(batches) - 1), recent)
    pcdist.withdraw(store, 1)
    assert_same(pcdist.select(store), recent)


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    frame, path = table(seed=7), tmp_path_factory.mktemp("terms") / "s"
    return frame, stored(
        [frame[:200], frame[200:450], frame[450:]], path, keep_batches=True, **GAPS
    )


@pytest.mark.parametrize(
    "options",
    [
        {"fdr": 0.2},
        {"anytime": True},
        {"min_gain": 0.02},
        {"adjust": ["town", "a"]},
        {"ignore": ["sex", "b"], "adjust": "site"},
    ],
)
def test_options_of_a_selection(kept, options):
    frame, store = kept
    assert_same(pcdist.select(store, **options), pcdist.select(frame, **GAPS, **options))


@pytest.mark.parametrize("ignore", [[], ["town", "plan", "site", "a", "c", "sex"]])
def test_a_model_from_a_store_knows_the_labels_of_all_batches(kept, tmp_path, ignore):
    (frame, store), rows = kept, table(seed=8)
    options = {"ignore": ignore, "adjust": [] if ignore else "site"}
    pcdist.fit(store, **options).save(tmp_path / "model.json")
    expected = pcdist.fit(frame, **GAPS, **options).predict(rows)
    np.testing.assert_allclose(
        pcdist.Model.load(tmp_path / "model.json").predict(rows), expected, atol=1e-5
    )


def test_candidates_beyond_one_pool_are_surveyed(kept, monkeypatch):
    monkeypatch.setattr("pcdist.refining.terms.refiner.POOL", 4)
    assert_same(pcdist.select(kept[1]), pcdist.select(kept[0], **GAPS))


def test_a_withdrawn_batch_takes_its_labels_along(kept, tmp_path):
    store = shutil.copytree(kept[1], tmp_path / "s")
    pcdist.withdraw(store, 3)
    assert pcdist.info(store)["terms"]["labels"]["plan"] == ["plus"]
    assert_same(pcdist.select(store), pcdist.select(kept[0][:450], **GAPS))
    for batch in (1, 2):
        pcdist.withdraw(store, batch)
    with pytest.raises(PcdistError, match="has no rows"):
        pcdist.select(store)


def test_rows_are_known_again_whatever_labels_come_with_them(tmp_path):
    frame, store = table(), tmp_path / "s"
    frame[:300].to_csv(tmp_path / "log.csv", index=False)
    pcdist.stats(tmp_path / "log.csv", store, **GAPS)
    frame.to_csv(tmp_path / "log.csv", index=False)
    assert pcdist.update(store, tmp_path / "log.csv").added == 600
    assert pcdist.update(store, frame[:300].sample(frac=1, random_state=0)).added == 0
    assert_same(pcdist.select(store), pcdist.select(tmp_path / "log.csv", **GAPS))
    frame.replace({"plan": {"plus": "extra"}}).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(PcdistError, match="have changed"):
        pcdist.update(store, tmp_path / "log.csv")


def test_a_batch_alone_would_be_read_otherwise(tmp_path):
    """Later batches have only the numbers among some labels, only None, or the first values."""
    frame, rng = table(), np.random.default_rng(1)
    frame["rooms"] = np.append(rng.choice(["1", "2", "3+"], 300), rng.choice(["1", "2"], 600))
    frame["veneer"] = np.append(rng.choice(["brick", "None", "stone"], 600), ["None"] * 300)
    frame["pool"] = [None] * 300 + [*rng.choice(["good", "fair", "poor"], 300)] + [None] * 300
    frame["late"], frame["never"] = np.append([np.nan] * 600, rng.normal(size=300)), np.nan
    frame["y"] += (frame.rooms == "2") + 1.0 * (frame.veneer == "None") + (frame.pool == "good")
    frame["grade"] = frame.grade.mask(frame.index < 300)
    flags = {**GAPS, "categorical": ["rooms", "grade"]}
    frame.to_csv(tmp_path / "all.csv", index=False)
    batches = [tmp_path / f"{i}.csv" for i in range(3)]
    for i, path in enumerate(batches):
        frame[300 * i : 300 * (i + 1)].to_csv(path, index=False)
    found = pcdist.select(stored(batches, tmp_path / "s", **flags))
    assert_same(found, pcdist.select(tmp_path / "all.csv", **flags))
    assert {"rooms", "veneer", "pool"} <= {*found.selected}
    assert found.set_aside == [{"name": "never", "reason": "a column with no values"}]


def test_genotypes_that_differ_in_case_stay_apart_whichever_batch_brings_them(tmp_path):
    frame, rng = table(), np.random.default_rng(2)
    early, late = rng.choice(["AA", "aa", "failed"], 300), rng.choice(["AA", "Aa", "failed"], 600)
    frame["call"] = np.append(early, late)
    frame["y"] += 2.0 * (frame.call == "aa")
    found = pcdist.select(stored([frame[:300], frame[300:]], tmp_path / "s", **GAPS))
    assert_same(found, pcdist.select(frame, **GAPS))
    assert "call" in found.selected


@pytest.mark.parametrize("later", [["male", "Female"], ["Male", "other"]])
def test_spellings_in_a_growing_file_are_read_as_in_all_its_rows(tmp_path, later):
    frame, rng, log = table(), np.random.default_rng(3), tmp_path / "log.csv"
    frame["sex"] = np.append(rng.choice(["Male", "male", "Female"], 300), rng.choice(later, 600))
    high = frame.y + 3.0 * (frame.sex == "Female") > frame.y.median() + 1
    frame["y"] = np.where(high, rng.choice(["Yes", "yes"], 900), "no")
    frame[:300].to_csv(log, index=False)
    pcdist.stats(log, tmp_path / "s", **GAPS)
    frame.to_csv(log, index=False)
    assert pcdist.update(tmp_path / "s", log).added == 600
    found = pcdist.select(tmp_path / "s")
    assert_same(found, pcdist.select(log, **GAPS))
    assert "sex" in found.selected


def test_several_responses_and_a_batch_without_one(tmp_path):
    frame = table()
    frame["z"] = (frame.e + (frame.site == "east") + frame.w).mask(frame.index < 300)
    flags = {**GAPS, "response": ["y", "z"], "ignore": "w"}
    found = pcdist.select(stored([frame[:300], frame[300:]], tmp_path / "s", **flags))
    for name, expected in pcdist.select(frame, **flags).items():
        assert_same(found[name], expected)


@pytest.mark.parametrize("run_rows", [2048, 5])
def test_parts_share_their_knots(tmp_path, monkeypatch, run_rows):
    monkeypatch.setattr(choosing, "_RUN_ROWS", run_rows)
    table().to_parquet(source := tmp_path / "all.parquet", row_group_size=200)
    for i in (1, 2):
        pcdist.stats(source, tmp_path / f"{i}", auto=True, part=(i, 2))
    pcdist.merge([tmp_path / "2", tmp_path / "1"], tmp_path / "s")
    use_knots_of(tmp_path / "s", monkeypatch)
    assert_same(pcdist.select(tmp_path / "s"), pcdist.select(source, auto=True))


def test_sites_take_the_knots_of_one(tmp_path, monkeypatch):
    frame, (north, south, both) = table(), (tmp_path / name for name in "nsb")
    pcdist.stats(frame[:450], north, auto=True)
    pcdist.stats(frame[450:], south, auto=True)
    with pytest.raises(PcdistError, match=f"different knots.* --knots {north}"):
        pcdist.merge([north, south], both)
    pcdist.stats(frame[450:], south, auto=True, knots=north, overwrite=True)
    pcdist.merge([north, south], both)
    use_knots_of(north, monkeypatch)
    assert_same(pcdist.select(both), pcdist.select(frame, auto=True))


def test_knots_that_do_not_serve_are_warned_of(tmp_path):
    frame, store = table(), tmp_path / "s"
    frame.loc[:199, "e"] = np.nan
    frame.loc[200:, "d"] += 50
    assert not pcdist.stats(frame[:200], store, auto=True).warnings
    (warning,) = pcdist.update(store, frame[200:]).warnings
    assert "most values of d lie beyond the knots" in warning
    said = " ".join(pcdist.select(store).warnings)
    assert "most values of d lie beyond" in said and "fewer than 60 values of e," in said
    assert "knots" not in " ".join(pcdist.select(store, ignore=["d", "e"]).warnings)


def test_a_response_of_two_values_can_be_regressed_as_a_number(tmp_path):
    frame = table().assign(y=lambda f: np.where(f.y > 1, "yes", "no"))
    pcdist.stats(frame, tmp_path / "s", auto=True, family="gaussian")
    found = pcdist.select(tmp_path / "s")
    assert_same(found, pcdist.select(frame, auto=True, family="gaussian", robust=False))
    assert any("regresses it as a number" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"family": "binomial"}, "takes a response of two values"),
        ({"event": "sex"}, "--event needs the rows"),
        ({"family": "poisson"}, "is negative"),
        ({"auto": True, "track": 3}, "Leave out --track"),
        ({"auto": True, "within": "site"}, "--within needs the rows"),
        ({"factors": True, "knots": "other"}, "--knots is for a store with curves"),
    ],
)
def test_stores_that_cannot_be_made(tmp_path, flags, message):
    with pytest.raises(PcdistError, match=message):
        pcdist.stats(table(), tmp_path / "s", **flags)
    assert not (tmp_path / "s").exists()


def test_what_a_store_cannot_do_is_refused(kept, tmp_path):
    (frame, store), plain = kept, tmp_path / "plain"
    pcdist.stats(table(seed=1)[["a", "b", "y"]], plain, missing="mean")
    for call, message in (
        (lambda: pcdist.select(store, curves=True), "made without --curves"),
        (lambda: pcdist.select(store, categorical="grade"), "without --categorical grade"),
        (lambda: pcdist.select(store, family="poisson"), "without --family poisson"),
        (lambda: pcdist.select(store, robust=True), "needs the rows"),
        (lambda: pcdist.select(store, holdout=0.2), "--holdout"),
        (lambda: pcdist.select(store, ignore="twon"), "town"),
        (lambda: pcdist.select(plain, auto=True), "made without --auto"),
        (lambda: pcdist.select(plain, missing="indicate"), "made with --missing mean"),
        (lambda: pcdist.update(plain, frame, factors=True), "made without --factors"),
        (lambda: pcdist.update(store, table(seed=2).assign(a="high")), "numbers in some batches"),
        (lambda: pcdist.merge([store, plain], tmp_path / "m"), "flags for terms"),
        (lambda: pcdist.Moments.from_arrays(store), "each column must be one number"),
        (lambda: pcdist.Moments.from_arrays(frame, factors=True), "--factors cannot be used"),
        (lambda: pcdist.convert(frame, tmp_path / "c.zarr", auto=True), "--auto cannot be used"),
    ):
        with pytest.raises(PcdistError, match=message):
            call()
    assert pcdist.info(store)["rows"] == len(frame)


def test_ignoring_a_column_whose_gaps_dropped_rows_is_refused(tmp_path):
    pcdist.stats(table(), tmp_path / "s", factors=True)
    with pytest.raises(PcdistError, match="lacks the rows in which town had no value"):
        pcdist.select(tmp_path / "s", ignore="town")


def test_labels_beyond_the_memory_limit_are_refused(tmp_path):
    frame, store = table(4000)[["a", "y"]].assign(shop="s0", till="t0"), tmp_path / "s"
    pcdist.stats(frame[:2000], store, **GAPS)
    many = [f"n{i % 900}" for i in range(2000)]
    with pytest.raises(PcdistError, match=r"needs --memory-limit.*shop \(902\)"):
        pcdist.update(store, frame[2000:].assign(shop=many, till=many), memory_limit="300MiB")
    assert pcdist.info(store)["rows"] == 2000


def test_a_checkpoint_serves_again(tmp_path, kept):
    kept[0].to_parquet(source := tmp_path / "all.parquet")
    for name in "ab":
        pcdist.stats(source, tmp_path / name, checkpoint=tmp_path / "work", **GAPS)
    assert_same(pcdist.select(tmp_path / "b"), pcdist.select(kept[1]))


def test_a_folder_of_tables_with_ids_by_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = table().assign(sample_id=[f"p{i}" for i in range(900)])
    (tmp_path / "in").mkdir()
    for i in range(3):
        frame[300 * i : 300 * (i + 1)].to_csv(f"in/{i}.csv", index=False)

    def run(line):
        result = CliRunner().invoke(cli, line.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    assert "from 3 batches" in run("stats in -o s --auto")
    assert "Added nothing" in run("update s in --auto")
    assert "--auto: 4 columns of labels, and 8 with knots" in run("info s")
    found, expected = json.loads(run("select s --json")), pcdist.select(frame, auto=True)
    assert [each["name"] for each in found["kept"]] == expected.selected
    assert found["set_aside"] == [{"name": "sample_id", "reason": "a column with IDs"}]
    steps = run("watch in --stats w --once --json --factors --missing indicate --out o")
    assert json.loads(steps.splitlines()[-1])["selected"] == pcdist.select(frame, **GAPS).selected
    assert "the one for a single effect" in Path("o/report.html").read_text()
    assert (pcdist.info("s")["format"], pcdist.info("w")["format"]) == (6, 5)


def test_the_committed_store_opens_knows_its_rows_and_takes_more(tmp_path, monkeypatch):
    """Never write `format-5.stats` again. It has the first 120 rows of `format-5.csv`."""
    store = shutil.copytree(Path(__file__).with_name("format-5.stats"), tmp_path / "s")
    frame = pd.read_csv(Path(__file__).with_name("format-5.csv"))
    use_knots_of(store, monkeypatch)
    assert_same(pcdist.select(store), pcdist.select(frame[:120], auto=True, robust=False))
    assert pcdist.update(store, frame).added == 60
    assert_same(pcdist.select(store), pcdist.select(frame, auto=True, robust=False))
