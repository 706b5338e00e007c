"""The commands as a user meets them, and `watch`."""

import json
import os
import signal
import subprocess
import sys
import threading

import fsspec
import pytest
from store_kit import append, assert_holds, contents, csv, run, table, write_zarr

import pcdist
from pcdist import PcdistError

QUICK = {"interval": 0.01}


def shifting():
    """y depends on x0 and x1 in the first 100 rows, and on x4 in the next 200."""
    frame = table(300)
    frame.loc[100:, "y"] = frame["x4"][100:] + 0.5 * table(300, seed=1)["x5"][100:]
    return frame


def test_a_session(tmp_path):
    frame, store = table(100), tmp_path / "s"
    a, b = csv(frame[:60], tmp_path / "a.csv"), csv(frame[60:], tmp_path / "b.csv")
    assert run("stats", a, "-o", store, "--keep-batches").stdout.startswith("Added 60 rows: a.csv.")
    added = json.loads(run("update", store, b, "--name", "\x1b[2Jmay", "--json").stdout)
    assert (added["added"], added["n"], added["batches"]) == (40, 100, ["\x1b[2Jmay"])
    assert run("update", store, b).stdout.startswith("Added nothing. Already counted: 40 rows")
    assert "\\x1b[2Jmay" in run("info", store).stdout
    assert json.loads(run("select", store, "--window", "1", "--json").stdout)["n"] == 40
    assert "Did you mean 'a.csv'" in run("withdraw", store, "a.cvs").stderr
    assert run("withdraw", store, "1").stdout.startswith("Withdrew 60 rows: batch 1 (a.csv).")
    facts = json.loads(run("info", store, "--json").stdout)
    assert (facts["n"], facts["p"], facts["responses"]) == (40, 6, ["y"])
    assert [(each["source"], each["withdrawn"]) for each in facts["batches"]] == [
        (str(a), True),
        (str(b), False),
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("stats d.csv -o t --part 0/4", "i from 1 to N"),
        ("stats d.csv -o t --part 5/4", "i from 1 to N"),
        ("stats d.csv -o memory://t", "is a URL"),
        ("stats s -o t", "is a statistics store"),
        ("update d.csv s", "d.csv is not a statistics store"),
        ("update t d.csv", "t does not exist"),
        ("update s e.csv", "e.csv does not exist"),
        ("update s d.csv --name 7", "not a batch's number"),
        ("merge s d.csv -o t", "d.csv is not a statistics store"),
        ("withdraw s 1", "--keep-batches"),
        ("select s --window 0", "1 or more"),
        ("watch d.csv --stats s --window 2", "--keep-batches"),
        ("watch nowhere --stats s", "nowhere does not exist"),
        ("watch d.csv --stats s --alpha 2", "alpha"),
    ],
)
def test_mistakes_get_a_message(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    pcdist.stats(csv(table(20), "d.csv"), "s")
    before = contents(tmp_path)
    result = run(*arguments.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert contents(tmp_path) == before


def test_urls_are_read_and_no_credential_is_stored(tmp_path):
    frame, store, remote = table(100), tmp_path / "s", fsspec.filesystem("memory")
    url = f"memory://{tmp_path.name}"
    remote.pipe(f"{url}/in/a.csv", frame[:60].to_csv(index=False).encode())
    pcdist.stats(f"{url}/in", store, storage_options={"token": "hunter2"})
    remote.pipe(f"{url}/in/b.csv", frame[60:].to_csv(index=False).encode())
    assert pcdist.update(store, f"{url}/in", storage_options={"token": "hunter2"}).added == 40
    assert not any(b"hunter2" in path.read_bytes() for path in store.rglob("*") if path.is_file())
    remote.put(str(store), f"{url}/s", recursive=True)
    assert pcdist.info(f"{url}/s") == pcdist.info(store)
    assert_holds(f"{url}/s", frame)


def test_the_models_take_a_store(tmp_path):
    frame = table(120)
    pcdist.stats(frame[:60], tmp_path / "s")
    pcdist.update(tmp_path / "s", frame[60:])
    found, expected = (pcdist.path(data, criterion="ebic") for data in (tmp_path / "s", frame))
    assert [each.selected for each in found.selections] == [
        each.selected for each in expected.selections
    ]


def test_watch_follows_a_folder_through_a_bad_batch_and_a_restart(tmp_path):
    frame, folder = shifting(), tmp_path / "in"
    folder.mkdir()
    store = folder / "stats"  # It is no batch, even here.
    csv(frame[:100], folder / "1.csv")
    steps = pcdist.watch(folder, store, window=1, alpha=0.001, **QUICK)
    first = next(steps)
    assert (first.added, first.entered, first.left) == (100, ["x0", "x1"], [])
    csv(frame[100:200].drop(columns="x3"), folder / "2.csv")
    write_zarr(folder / "10.zarr", frame[200:])
    bad, second = next(steps), next(steps)
    assert bad.source.endswith("2.csv") and "lacks x3" in bad.error
    assert (second.n, second.entered, second.left) == (100, ["x4"], ["x0", "x1"])
    steps.close()

    csv(frame[100:200], folder / "2.csv")
    start, mended = pcdist.watch(folder, store, once=True, **QUICK)
    assert (start.source, start.n, start.entered) == (None, 200, [])
    assert (mended.added, mended.n) == (100, 300)
    assert_holds(store, frame)


def test_watch_goes_on_while_there_are_too_few_rows(tmp_path):
    frame, data = table(60), tmp_path / "d.csv"
    steps = pcdist.watch(csv(frame[:2], data), tmp_path / "s", **QUICK)
    early = next(steps)
    assert (early.n, early.selected, early.error) == (2, None, None)
    assert "at least four rows" in early.warnings[0]
    csv(frame, data)
    assert next(steps).entered == pcdist.select(frame).selected


def test_watch_keeps_up_with_a_live_writer(tmp_path):
    frame, data = table(430), tmp_path / "d.zarr"
    group = write_zarr(data, frame[:30], chunk=16)
    pcdist.stats(data, tmp_path / "s")

    def write():
        for start in range(30, 430, 10):
            append(group, frame[start : start + 10])

    writer = threading.Thread(target=write)
    writer.start()
    for step in pcdist.watch(data, tmp_path / "s", **QUICK):
        assert step.error is None or "while a writer appends" in step.error
        if step.n == 430:
            break
    writer.join()
    assert_holds(tmp_path / "s", frame)


def test_watch_once_reports_a_bad_batch_and_takes_the_others(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = table(100)
    csv(frame[:50], "1.csv"), csv(frame[50:].drop(columns="y"), "2.csv"), csv(frame[50:], "3.csv")
    result = run(
        "watch", "*.csv", "--stats", "s", "--once", "--interval", "0.01", "--alpha", "0.01"
    )
    assert result.exit_code == 2
    assert "Not added: 2.csv has no column 'y'" in result.stderr
    assert result.stdout.splitlines() == [
        "1.csv: added 50 rows, n = 50, 2 selected for y. Entered: x0, x1.",
        "3.csv: added 50 rows, n = 100, 2 selected for y. No change.",
    ]
    with pytest.raises(PcdistError, match="follows a path"):
        pcdist.watch(frame, "s")


def test_watch_prints_json_lines_as_they_come_and_stops_at_a_signal(tmp_path):
    frame, data = table(100), tmp_path / "d.zarr"
    group = write_zarr(data, frame[:60])
    command = [
        "-m",
        "pcdist",
        "watch",
        data,
        "--stats",
        tmp_path / "s",
        "--json",
        "--interval=0.05",
    ]
    with subprocess.Popen([sys.executable, *command], stdout=subprocess.PIPE, text=True) as process:
        try:
            counts = (json.loads(line)["n"] for line in process.stdout)
            assert next(counts) == 60
            append(group, frame[60:])
            assert next(filter(None, counts)) == 100
        finally:
            os.kill(process.pid, signal.SIGTERM)
    assert process.returncode == 128 + signal.SIGTERM
    assert_holds(tmp_path / "s", frame)


@pytest.mark.parametrize("window", [0, 1.5, "2"])
def test_watch_refuses_a_window_that_is_no_number_of_batches(tmp_path, window):
    with pytest.raises(pcdist.PcdistError, match="--window must be a number of batches"):
        pcdist.watch(tmp_path, tmp_path / "s", window=window, once=True)
