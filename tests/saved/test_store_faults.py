"""Kills, full disks, rival processes and damaged files."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from store_kit import assert_holds, contents, csv, run, table

import pcdist
from pcdist import PcdistError
from pcdist.saved.format import arrays

ROOT = Path(__file__).parents[2]


@pytest.fixture
def store(tmp_path):
    pcdist.stats(table(200)[:50], tmp_path / "s", keep_batches=True)
    return tmp_path / "s"


def test_killed_updates_and_failed_writes_leave_a_whole_store():
    script = [
        sys.executable,
        ROOT / "scripts/validation/crash_updates.py",
        "--kills=8",
        "--columns=40",
    ]
    done = subprocess.run(script, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    random, each_flush, limited = done.stdout.splitlines()
    assert "8 times" in random
    assert "after, with files left over" in each_flush and "before, with files" in each_flush
    assert limited.endswith("4 before.")


def test_a_writer_waits_for_the_lock_until_its_holder_is_killed(store):
    hold = "import sys, filelock\nwith filelock.FileLock(sys.argv[1]): print(); input()"
    command = [sys.executable, "-u", "-c", hold, store / ".lock"]
    with (
        ThreadPoolExecutor(1) as pool,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder,
    ):
        holder.stdout.readline()
        update = pool.submit(pcdist.update, store, table(200)[50:])
        time.sleep(0.5)
        assert not update.done()
        assert pcdist.select(store).n == 50  # A reader does not wait.
        os.kill(holder.pid, signal.SIGKILL)
        assert update.result(60).n == 200


def test_rival_writers_count_each_batch_once_and_readers_see_whole_states(store):
    frame, seen, done = table(200), set(), threading.Event()

    def write():
        return sum(pcdist.update(store, frame[i : i + 30]).added for i in range(50, 200, 30))

    def read():
        while not done.wait(0.005):
            facts = pcdist.info(store)
            seen.add((facts["n"], facts["rows"]))

    with ThreadPoolExecutor(3) as pool:
        reader, writers = pool.submit(read), [pool.submit(write) for _ in range(2)]
        try:
            assert sum(writer.result() for writer in writers) == 150
        finally:
            done.set()
        reader.result()
    assert seen and seen <= {(n, n) for n in range(50, 201, 30)}
    assert_holds(store, frame)


def test_a_reader_starts_again_when_a_writer_overtakes_it(store, monkeypatch):
    read_array = arrays.read_array

    def overtaken(root, record):
        monkeypatch.setattr(arrays, "read_array", read_array)
        pcdist.update(store, table(200)[50:])
        return read_array(root, record)

    monkeypatch.setattr(arrays, "read_array", overtaken)
    assert pcdist.select(store).n == 200


def test_every_damaged_or_missing_chunk_is_named(store):
    chunks = list(store.glob("*/*/c.*"))
    assert len(chunks) == 10
    for chunk in chunks:
        content, name = chunk.read_bytes(), chunk.relative_to(store).as_posix()
        chunk.write_bytes(bytes([content[0] ^ 1]) + content[1:])
        with pytest.raises(PcdistError, match=f"damaged: {name} fails its checksum"):
            pcdist.info(store)
        chunk.unlink()
        with pytest.raises(PcdistError, match=f"damaged: {name} is missing"):
            pcdist.select(store, window=1)
        chunk.write_bytes(content)


def test_damaged_metadata_is_refused_and_can_be_replaced(store):
    root = store / "zarr.json"
    text = root.read_text()
    for damaged in (text.replace('"n": 50', '"n": 51'), text[:300]):
        root.write_text(damaged)
        before = contents(store)
        with pytest.raises(PcdistError, match=r"damaged: zarr\.json"):
            pcdist.update(store, table(200)[50:])
        assert contents(store) == before
    assert pcdist.stats(table(200), store, overwrite=True).n == 200


def test_a_newer_format_is_refused(store):
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["pcdist_statistics"] = {"format": 99}
    (store / "zarr.json").write_text(json.dumps(metadata))
    for command in ("select", "info"):
        result = run(command, store)
        assert result.exit_code == 2
        assert "has store format 99" in result.stderr and "Upgrade pcdist" in result.stderr


def test_no_path_is_replaced_unasked(store, tmp_path):
    data = csv(table(30, seed=1), tmp_path / "d.csv")
    before = contents(tmp_path)
    assert "--overwrite" in run("stats", data, "-o", store).stderr
    assert "--overwrite" in run("merge", store, "-o", store).stderr
    for other in (data, tmp_path):
        assert "never replaced" in run("stats", data, "-o", other, "--overwrite").stderr
    assert run("stats", data, "-o", store, "--overwrite", "--response", "z").exit_code == 2
    assert run("stats", data, "-o", tmp_path / "new", "--response", "z").exit_code == 2
    assert contents(tmp_path) == before
    assert run("stats", data, "-o", store, "--overwrite").exit_code == 0
    assert pcdist.info(store)["n"] == 30


def test_the_draft_of_a_killed_first_run_is_cleared(store, tmp_path):
    shutil.copytree(store, tmp_path / ".new.partial")
    pcdist.stats(table(30), tmp_path / "new")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["new", "s"]
    assert len(list((tmp_path / "new").glob("*/*/c.*"))) == 6


def test_one_bad_file_in_a_folder_changes_nothing(store, tmp_path):
    frame = table(200)
    (tmp_path / "in").mkdir()
    csv(frame[50:100], tmp_path / "in" / "1.csv")
    csv(frame[100:].assign(x2=float("inf")), tmp_path / "in" / "2.csv")
    before = contents(store)
    with pytest.raises(PcdistError, match=r"'x2' of .*2\.csv is infinite"):
        pcdist.update(store, tmp_path / "in")
    assert contents(store) == before
