"""`select`, `simulate` and `example`, as a user runs them."""

import csv
import json
import os
import pty
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import zarr
from click.testing import CliRunner

import pcdist
from pcdist.cli.main import cli
from tests import reference

COMMAND = [sys.executable, "-m", "pcdist"]


def run(*arguments):
    return CliRunner().invoke(cli, [str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def endless(tmp_path_factory):
    """A store whose enumeration would take years."""
    path = tmp_path_factory.mktemp("endless") / "data.zarr"
    true = pcdist.simulate(path, n=30_000, p=70, true=60)
    pcdist.select(path, alpha=1e-6)  # Compile here, so that a child process does not.
    return path, true


def test_the_example_finds_its_truth():
    done = run("example")
    assert done.exit_code == 0
    assert re.findall(r"That is (\d) of the 6 true columns, and 0", done.stdout) == ["4", "6"]


@pytest.mark.parametrize("design", ["independent", "toeplitz", "equicorrelated", "genotypes"])
def test_simulated_data_has_its_design_and_its_truth(tmp_path, monkeypatch, design):
    monkeypatch.setattr("pcdist.simulation.write._CHUNK_CELLS", 2000 * 7)
    monkeypatch.setattr("pcdist.sources.base.limits.TALL", 0)
    path = tmp_path / "s.zarr"
    flags = ["--design", design, "--n", 30_000, "--p", 20, "--true", 4, "--r2", 0.6]
    assert run("simulate", path, *flags).exit_code == 0
    group = zarr.open_group(path, mode="r")
    X, truth = group["X"][:].astype(float), group.attrs["truth"]
    apart = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    expected = {"toeplitz": 0.5**apart, "equicorrelated": np.where(apart, 0.5, 1)}
    np.testing.assert_allclose(np.corrcoef(X.T), expected.get(design, np.eye(20)), atol=0.03)
    assert 1 - truth["noise"] ** 2 / group["y"][:].var() == pytest.approx(0.6, abs=0.02)
    result = json.loads(run("select", path, "--alpha", 1e-4, "--json").stdout)
    assert result["selected"] == truth["selected"]
    assert "exists already" in run("simulate", path).stderr


def test_json_and_files_agree_and_names_stay_text(tmp_path):
    X, y = reference.sample(0, p=5, mixing=0)
    names = ["=1+1", "[bold]b", "c\x1b[31m", "@d", "-e"]
    pd.DataFrame(X, columns=names).assign(y=y).to_csv(tmp_path / "t.csv", index=False)
    printed = run("select", tmp_path / "t.csv", "--json", "--out", tmp_path / "out")
    result = json.loads(printed.stdout)
    assert result["selected"] == names
    assert [result[key] for key in ("n", "p", "alpha", "rule", "complete", "m_reach")] == [
        150, 5, 0.05, "stable", True, 5,
    ]  # fmt: skip
    assert json.loads((tmp_path / "out" / "result.json").read_text()) == result
    with (tmp_path / "out" / "columns.csv").open(newline="") as file:
        written = [row["name"] for row in csv.DictReader(file)]
    assert written == ["'=1+1", "[bold]b", r"c\x1b[31m", "'@d", "'-e"]
    text = run("select", tmp_path / "t.csv").stdout
    assert "[bold]b" in text
    assert r"c\x1b[31m" in text


@pytest.mark.parametrize(
    ("file", "flags", "words"),
    [
        ("infinite.csv", [], ["'b'", "data row 17 (line 18)"]),
        ("constant-response.csv", [], ["'y' is constant"]),
        ("three-rows.csv", [], ["at least four rows"]),
        ("clean.csv", ["--alpha", 1], ["alpha", "between 0 and 1"]),
        ("clean.csv", ["--alpha", "nan"], ["alpha", "between 0 and 1"]),
        ("clean.csv", ["--max-order", -1], ["max_order"]),
        ("clean.csv", ["--time-limit", -1], ["time_limit"]),
        ("clean.csv", ["--memory-limit", "lots"], ["'lots'", "2GiB"]),
        ("clean.csv", ["--response", "height"], ["'height'", "a, b, c"]),
        ("clean.csv", ["--window", 2], ["statistics store"]),
    ],
)
def test_bad_input_gets_one_message_and_status_2(shared, file, flags, words):
    done = run("select", shared / "inputs" / file, *flags)
    assert (done.exit_code, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert all(word in done.stderr for word in words), done.stderr


def test_bad_stores_are_explained_and_nothing_is_created(tmp_path):
    done = run("select", tmp_path / "typo.zarr", "--out", tmp_path / "out")
    assert (done.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert "typo.zarr" in done.stderr
    group = zarr.create_group(tmp_path / "s.zarr")
    group["X"], group["weight"] = np.ones((9, 2)), np.ones(8)
    assert "weight" in run("select", tmp_path / "s.zarr").stderr
    mismatch = run("select", tmp_path / "s.zarr", "--y", "weight")
    assert mismatch.exit_code == 2
    assert "9" in mismatch.stderr
    assert "8" in mismatch.stderr


def test_the_time_limit_prints_a_superset_and_exits_with_3(endless):
    path, true = endless
    done = run("select", path, "--search", "enumerate", "--time-limit", 1.5, "--json")
    result = json.loads(done.stdout)
    assert (done.exit_code, result["complete"], result["m_reach"]) == (3, False, None)
    assert set(true) <= set(result["undecided"]) <= set(result["selected"])
    assert "--refine" in done.stderr


def test_a_time_limit_that_passes_in_the_read_rules_nothing_out(endless):
    result = pcdist.select(endless[0], time_limit=0)
    assert (len(result.undecided), result.sizes, result.complete) == (70, [], False)
    assert json.dumps(result.to_dict(), allow_nan=False)
    assert "at most 70 of 70" in str(result)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_long_search_says_where_it_is_and_a_signal_prints_what_it_has(endless, number):
    path, true = endless
    arguments = [*COMMAND, "select", path, "--search", "enumerate", "--json"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        status = next(line for line in process.stderr if line.startswith(b"Order"))
        process.send_signal(number)
        out, err = process.communicate(timeout=30)
    assert b"column 'x" in status
    assert b"are left" in status
    assert (process.returncode, b"Traceback" in err) == (128 + number, False)
    assert json.loads(out)["stopped"] == "interrupt"
    assert set(true) <= set(json.loads(out)["selected"])


def test_progress_is_drawn_on_a_terminal(endless):
    ours, theirs = pty.openpty()
    arguments = [*COMMAND, "select", endless[0], "--search", "enumerate"]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=theirs) as process:
        os.close(theirs)
        seen, end = b"", time.monotonic() + 60
        while b"are left" not in seen and time.monotonic() < end:
            seen += os.read(ours, 4096)
        process.kill()
    os.close(ours)
    assert b"are left" in seen
    assert b"\x1b[" in seen


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numpy"}),
        (["select", "t.csv"], {"dask", "distributed", "sklearn", "pandas", "zarr", "matplotlib"}),
    ],
)
def test_heavy_libraries_load_only_when_needed(tmp_path, arguments, unwanted):
    X, y = reference.sample(0)
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv(tmp_path / "t.csv", index=False)
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & unwanted


@pytest.mark.parametrize(
    ("line", "message"),
    [("select absent.csv", "absent.csv does not exist."), ("update a b --nwe", "--nwe")],
)
def test_an_error_is_a_json_object_too(line, message):
    done = run(*line.split(), "--json")
    error = json.loads(done.stdout)
    assert message in error["error"] and message in done.stderr
    assert error["status"] == done.exit_code == 2
    assert run(*line.split()).stdout == ""


def test_without_a_terminal_a_long_run_logs_its_progress_and_that_it_resumes(
    tmp_path, caplog, monkeypatch
):
    data = np.random.default_rng(0).normal(size=(2, 100, 3))

    def lines(**options):
        caplog.clear()
        with caplog.at_level("INFO", "pcdist"):
            pcdist.select(data[0], data[1, :, 0], **options)
        return [line for line in caplog.messages if line.startswith(("Reading", "Resuming"))]

    monkeypatch.setattr("pcdist.execution.progress._FIRST_LINE_AFTER", 0)
    assert lines(progress=False) == []
    assert lines(checkpoint=tmp_path) == ["Reading: 100%"]
    assert lines(checkpoint=tmp_path)[0] == f"Resuming from the checkpoint {tmp_path}."
