"""`--auto` and its parts as a user meets them: choices, hints and refusals."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pcdist
from pcdist.cli.main import cli
from pcdist.support.notices import gravest


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((800, 5)), columns=list("abcde"))
    frame["code"] = rng.choice([10, 20, 30, 40], 800)
    return frame.assign(y=frame.a + frame.code.isin([10, 40]) + rng.standard_normal(800))


@pytest.mark.parametrize(
    ("name", "flags", "family", "kept", "left"),
    [
        ("ames", "--response SalePrice", "gaussian", {"Neighborhood", "Gr Liv Area"}, {"PID"}),
        ("telco", "--response Churn", "binomial", {"Contract", "tenure"}, {"gender"}),
        ("bike", "--response count", "gaussian", {"hour", "date", "working_day"}, set()),
        ("pbc", "--response time --event status=2", "cox", {"bili", "age"}, {"alk.phos", "status"}),
        (
            "car",
            "--response numclaims --exposure exposure --ignore clm,claimcst0",
            "poisson",
            {"veh_body", "agecat"},
            {"gender"},
        ),
    ],
)
def test_one_command_finds_what_an_expert_expects(shared, name, flags, family, kept, left):
    path = str(shared / "data" / "tables" / f"{name}.csv.gz")
    done = CliRunner().invoke(cli, ["select", path, *flags.split(), "--auto", "--json"])
    result = json.loads(done.stdout)
    named = {each["name"] for own in result["stand_ins"].values() for each in own}
    assert result["family"] == family and kept <= named and not left & set(result["selected"])
    assert not any("--groups Neighborhood" in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    ("name", "keywords", "first", "never"),
    [
        ("telco", {"response": "Churn"}, "Set aside 10 columns", "--blocks"),
        ("ames", {"response": "SalePrice", "missing": "mean"}, "--auto", "--groups Neighborhood"),
        ("concrete", {"response": "compressive_strength"}, "is curved in", "--blocks"),
        ("pbc", {"response": "time"}, "--event status", "--blocks"),
        (
            "credit",
            {"response": "Status", "ignore": "Home,Marital,Job"},
            "gap in Income",
            "--blocks",
        ),
        (
            "car",
            {"response": "numclaims", "ignore": "veh_body,area"},
            "--family poisson",
            "--blocks",
        ),
    ],
)
def test_a_plain_run_says_first_what_it_did_not_look_at(shared, name, keywords, first, never):
    result = pcdist.select(shared / "data" / "tables" / f"{name}.csv.gz", refine=True, **keywords)
    assert first in result.warnings[0] and first in str(result)
    assert not any(never in warning for warning in result.warnings)
    assert any("clm alone explains" in each for each in result.warnings) == (name == "car")
    if name == "telco":
        assert {"Contract", "customerID"} <= {each["name"] for each in result.set_aside}
        assert len(result.set_aside) + result.p == 20


def test_numbers_that_are_labels_need_categorical(shared):
    folder = shared / "inputs" / "misread"
    classes = folder / "numbered-classes.csv"
    assert "--categorical y" in pcdist.select(classes, refine=True).warnings[0]
    assert pcdist.select(classes, categorical="y").selected == ["a"]
    centres = folder / "numbered-centres"
    given = centres / "panel.bed", centres / "pheno.tsv"
    keywords = {"covariates": centres / "covar.tsv", "refine": True}
    assert "--categorical centre" in pcdist.select(*given, **keywords).warnings[0]
    assert pcdist.select(*given, categorical="centre", **keywords).selected == ["rs1007"]


def test_a_categorical_candidate_is_one_term(frame):
    assert pcdist.select(frame, refine=True).selected == ["a"]
    result = pcdist.select(frame, categorical="code")
    assert result.selected == ["a", "code"] and result.to_dict()["kept"][1]["freedom"] == 3
    assert result.shapes["code"]["labels"] == ["10", "20", "30", "40"]


def test_no_row_with_a_response_is_lost_to_gaps(frame):
    frame.loc[::3, "b"] = frame.loc[1::7, "c"] = frame.loc[:4, "y"] = np.nan
    result = pcdist.select(frame.assign(y=frame.y + frame.b.isna()), missing="indicate", adjust="c")
    assert (result.n, result.selected) == (795, ["a", "b"])


def test_auto_on_a_wide_array_is_plain_refining():
    X = np.random.default_rng(1).standard_normal((80, 300))
    y = X[:, 3] + 0.3 * X[:, 200] + 0.1 * X[::-1, 0]
    result = pcdist.select(X, y, auto=True)
    assert not result.has_terms and result.flags == "--refine"
    assert result.to_dict()["kept"] == pcdist.select(X, y, refine=True).to_dict()["kept"]


@pytest.mark.parametrize(("given", "used"), [({}, 0.02), ({"alpha": 0.05}, 0.05)])
def test_auto_lowers_the_default_alpha_for_very_wide_data(given, used):
    X = np.random.default_rng(1).standard_normal((80, 51_000), np.float32)
    y = X[:, 3] + 0.1 * X[::-1, 0]
    result = pcdist.select(X, y, auto=True, **given)
    assert result.alpha == used and "x3" in result.selected
    assert result.selected == pcdist.select(X, y, refine=True, alpha=used).selected
    assert ("--refine --alpha 0.02" in result.flags) == (not given)


@pytest.fixture
def tailed():
    """One row of a small level of `g` has an extreme response. Only `a` acts on it."""
    rng = np.random.default_rng(0)
    labels = np.repeat(list("pqrst"), [400, 300, 200, 88, 12])
    frame = pd.DataFrame({"a": rng.standard_normal(1000), "g": labels})
    return frame.assign(y=frame.a + rng.standard_normal(1000) + 30 * (frame.index == 999))


def test_auto_turns_to_robust_tests_where_one_row_could_keep_a_term(tailed):
    result = pcdist.select(tailed, auto=True)
    assert result.selected == ["a"] and result.flags.endswith("--robust")
    assert pcdist.fit(tailed, auto=True, folds=3).selected == ["a"]
    assert not any("--transform" in warning for warning in result.warnings)
    assert "--robust" not in pcdist.select(tailed[:-1], auto=True).flags


@pytest.mark.parametrize("keywords", [{"auto": True, "robust": False}, {"factors": True}])
def test_without_robust_tests_a_term_in_doubt_is_named(tailed, keywords):
    result = pcdist.select(tailed, **keywords)
    assert result.selected == ["a", "g"]
    assert any("with g. Run again with --robust" in w for w in gravest(result.warnings))


def test_a_store_names_a_term_in_doubt_and_sends_the_user_to_the_rows(tailed, tmp_path):
    pcdist.stats(tailed, tmp_path / "s.stats", auto=True)
    warnings = gravest(pcdist.select(tmp_path / "s.stats").warnings)
    assert any("could keep g. Run `select --auto` on the rows" in w for w in warnings)


def test_auto_stays_with_the_usual_tests_where_robust_ones_would_lose_the_answer():
    rng = np.random.default_rng(1)
    size = np.append(rng.lognormal(size=299), 300)
    frame = pd.DataFrame(size[:, None] * rng.lognormal(0, 0.3, (300, 4)), columns=list("abcy"))
    assert pcdist.select(frame, auto=True, robust=True).r2 > 0.9  # A curve takes the wild row.
    assert pcdist.select(frame, auto=True, curves=False, robust=True).r2 < 0.5
    result = pcdist.select(frame, auto=True, curves=False)
    assert result.r2 > 0.9 and "--robust" not in result.flags
    assert any("Run again with --robust" in warning for warning in gravest(result.warnings))


def test_counts_that_a_few_rows_dominate_name_what_the_sandwich_leaves_out():
    rng = np.random.default_rng(0)
    size = np.append(rng.uniform(0.5, 1.5, 297), [40, 50, 60])
    frame = pd.DataFrame({"a": size, "b": rng.normal(size=300), "y": rng.poisson(size**1.5 / 9)})
    result = pcdist.select(frame, family="poisson")
    assert result.selected == [] and "The evidence for a rests" in " ".join(result.warnings)


def test_a_factor_of_rare_labels_is_tested_and_a_constant_is_not(frame):
    result = pcdist.select(
        frame.assign(town=[f"t{i // 4}" for i in frame.index], flat=1), auto=True
    )
    reasons = {each["name"]: each["reason"] for each in result.set_aside}
    assert (
        reasons == {"flat": "a constant column"}
        and 0 <= result.z_min[result.names.index("town")] < 3
    )
    assert "Constant, and so set aside: flat." in result.warnings


def test_watch_says_once_that_it_sets_a_column_aside(frame, tmp_path):
    (folder := tmp_path / "batches").mkdir()
    for k in range(2):
        frame.assign(id=[f"c{i}" for i in frame.index])[k::2].to_csv(
            folder / f"{k}.csv", index=False
        )
    command = ["watch", str(folder), "--stats", str(tmp_path / "s.stats"), "--once", "--auto"]
    assert CliRunner().invoke(cli, command).stderr.count(": id.") == 1


@pytest.mark.parametrize("suffix", ["csv", "parquet", None])
def test_labels_that_are_partly_numbers_need_no_flag(frame, tmp_path, suffix):
    data = frame = frame.assign(code=frame.code.map({10: "1", 20: "2", 30: "3+", 40: "other"}))
    if suffix:
        getattr(frame, f"to_{suffix}")(data := tmp_path / f"table.{suffix}", index=False)
    result = pcdist.select(data, auto=True)
    assert (
        result.to_dict()["kept"]
        == pcdist.select(data, auto=True, categorical="code").to_dict()["kept"]
    )
    assert result.selected == ["a", "code"] and "few numbers: code." in " ".join(result.warnings)
    model, numbers = pcdist.fit(data, auto=True), frame.code.isin(["1", "2"]).to_numpy()
    np.testing.assert_allclose(model.predict(frame[numbers]), model.predict(frame)[numbers])


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_groups_may_be_named_by_numbers_and_words(frame, tmp_path, suffix):
    numbers = frame.index // 4
    named = frame.assign(family=np.where(numbers == 150, "149A", numbers.astype(str)))
    getattr(named, f"to_{suffix}")(path := tmp_path / f"table.{suffix}", index=False)
    found, expected = (
        pcdist.select(data, groups="family").to_dict()["kept"]
        for data in (path, frame.assign(family=numbers))
    )
    assert [k["z_sandwich"] for k in found] == pytest.approx([k["z_sandwich"] for k in expected])


def test_many_words_in_a_measurement_are_refused(frame):
    frame["a"] = frame.a.astype(str).mask(frame.index < 200, "trace")
    with pytest.raises(pcdist.PcdistError, match=r"holds 'trace'.*--na.*--categorical"):
        pcdist.select(frame, auto=True)


def test_a_series_that_inherits_a_columns_name_does_not_hide_that_column(frame):
    X, noise = frame[list("abcde")], np.random.default_rng(2).standard_normal(len(frame))
    assert pcdist.select(X, X.c + noise, refine=True).selected == ["c"]
    assert "c" not in pcdist.select(X, np.exp(X.c)).names


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({}, {"family": "binomial"}, "two values"),
        ({}, {"family": "multinomial"}, "up to 30"),
        ({}, {"family": "poisson"}, "negative in row"),
        ({}, {"family": "cox"}, "needs --event"),
        ({}, {"family": "beta"}, "Choose gaussian"),
        ({"y": lambda f: f.y.abs()}, {"event": "code"}, "--event code=VALUE"),
        ({"y": lambda f: f.code}, {"exposure": "a"}, "exposure a is not positive"),
        ({}, {"event": "code", "family": "poisson"}, "goes with --family cox"),
        ({"a": lambda f: f.index % 3 + f.index * 0.01}, {"categorical": "q"}, "no column 'q'"),
    ],
)
def test_what_cannot_work_is_refused_with_the_fix(frame, change, keywords, message):
    with pytest.raises(pcdist.PcdistError, match=message):
        pcdist.select(frame.assign(**change), **keywords)


def test_an_event_may_be_a_label_and_rows_without_it_are_dropped(frame):
    frame = frame.assign(y=np.exp(frame.y), end=np.where(frame.e > -1, "died", "living"))
    frame.loc[:9, "end"] = None
    named = pcdist.select(frame, event="end", missing="mean", ignore="e")
    coded = pcdist.select(frame[10:].assign(end=frame.e > -1), event="end", ignore="e")
    assert named.n == 790 and named.ratios == pytest.approx(coded.ratios) and named.ratios["a"] < 1
