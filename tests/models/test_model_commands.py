"""`pcdist path`, `stability`, `fit` and `predict`, as a user runs them."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import pcdist
from pcdist.cli.main import cli

ROLES = ("--response", "outcome", "--adjust", "site")
KEYWORDS = {"response": "outcome", "adjust": "site"}


def run(*arguments, status=0):
    result = CliRunner().invoke(cli, [str(word) for word in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture
def table(patients, tmp_path):
    patients.to_csv(tmp_path / "patients.csv", index=False)
    return tmp_path / "patients.csv"


@pytest.mark.parametrize(
    ("command", "flags", "keywords", "stem"),
    [
        ("path", "--alphas 0.05,0.001 --folds 3", {"alphas": [0.001, 0.05], "folds": 3}, "path"),
        (
            "stability",
            "--pairs 2 --expected-false 2",
            {"pairs": 2, "expected_false": 2},
            "stability",
        ),
        ("fit", "--method lasso --penalty 0.1", {"method": "lasso", "penalty": 0.1}, "model"),
    ],
)
def test_a_command_prints_and_writes_what_python_gives(table, command, flags, keywords, stem):
    out, expected = table.parent / "out", getattr(pcdist, command)(table, **keywords, **KEYWORDS)
    printed = run(command, table, *ROLES, *flags.split(), "--json", "--out", out)
    assert json.loads(printed.stdout) == expected.to_dict()
    assert expected.selected == ["a", "c", "smoker"]
    assert "Warning: Coded 1 column" in printed.stderr
    files = {f"{stem}.json", f"{stem}.csv", "result.json", "columns.csv", "report.html"}
    files |= {"effects.csv", "effects.svg"}
    assert {file.name for file in out.iterdir()} == files
    assert json.loads((out / f"{stem}.json").read_text()) == expected.to_dict()
    assert list(pd.read_csv(out / f"{stem}.csv", index_col=0)) == list(expected.to_frame())
    assert run(command, table, *ROLES, *flags.split()).stdout == f"{expected}\n"


def test_fit_then_predict(table, patients, tmp_path):
    model, new = tmp_path / "model.json", tmp_path / "new.csv"
    run("fit", table, *ROLES, "-o", model)
    rows = patients[:4].drop(columns="outcome").assign(code=["k1", "=1+1", "k3", "k4"])
    rows.loc[2, "a"] = np.nan
    rows.to_csv(new, index=False)
    printed = run("predict", model, new)
    found = pd.read_csv(io.StringIO(printed.stdout))
    assert found.row.tolist() == [0, 1, 2, 3]
    assert_allclose(found.prediction, pcdist.fit(patients, **KEYWORDS).predict(rows))
    assert "No prediction for 1 row" in printed.stderr
    run("predict", model, new, "--sample-id", "code", "--missing", "mean", "-o", tmp_path / "p.csv")
    found = pd.read_csv(tmp_path / "p.csv")
    assert found.code.tolist() == ["k1", "'=1+1", "k3", "k4"]
    assert found.prediction.notna().all()


def test_predictions_have_the_format_that_their_name_says(table, patients, tmp_path):
    model, new = tmp_path / "model.json", tmp_path / "new.csv"
    run("fit", table, *ROLES, "-o", model)
    rows = patients[:3].assign(code=["007", "k2", "k3"], a=[0.5, np.nan, 1])
    rows.to_csv(new, index=False)
    expected = pd.DataFrame(
        {"code": rows.code, "prediction": pcdist.Model.load(model).predict(rows)}
    )
    for name, read in {
        "p.parquet": pd.read_parquet,
        "p.TSV": pd.read_table,
        "p.tsv.xz": pd.read_table,
        "p.csv.gz": pd.read_csv,
        "p.csv.bz2": pd.read_csv,
        "p": pd.read_csv,
    }.items():
        run("predict", model, new, "--sample-id", "code", "-o", tmp_path / name)
        pd.testing.assert_frame_equal(read(tmp_path / name), expected)
    for name in ("p.xlsx", "p.jsonl.gz", "p.csv.zst", "p.parquet.gz"):
        assert (
            "does not write" in run("predict", model, new, "-o", tmp_path / name, status=2).stderr
        )


def test_a_failed_prediction_leaves_no_file(table, patients, tmp_path):
    run("fit", table, *ROLES, "--out", tmp_path / "out")
    patients.loc[199, "a"] = np.inf
    patients.to_csv(table, index=False)
    failed = run("predict", tmp_path / "out", table, "-o", tmp_path / "p.csv", status=2)
    assert "line 201" in failed.stderr
    assert {file.name for file in tmp_path.iterdir()} == {"out", "patients.csv"}


def test_mistakes_exit_with_status_2(table):
    before = table.read_bytes()
    for arguments, message in [
        (("path", table, "--alphas", "small"), "list numbers"),
        (("fit", table, "--penalty", "big"), "cv, ebic or a number"),
        (("fit", table, "-o", table), "would overwrite"),
        (("fit", table, "-o", table.parent / "no" / "model.json"), "not a folder"),
        (("predict", table, table), "is not a model"),
    ]:
        assert message in run(*arguments, status=2).stderr
    assert table.read_bytes() == before


def test_the_commands_import_nothing_heavy_until_they_run():
    code = (
        "import sys, pcdist.cli.path, pcdist.cli.stability, pcdist.cli.fit, pcdist.cli.predict;"
        "print('numpy' in sys.modules);"
        "import pcdist.report.files, pcdist.report.html;"
        "print({'matplotlib', 'sklearn'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\nset()\n"
