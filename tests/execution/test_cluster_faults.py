"""Lost workers cost time only. Other faults get a message, never a hang or a wrong answer."""

import shutil
import signal
import socket
import sys
import time

import pytest
import zarr
from cluster_kit import (
    PCDIST,
    ROOT,
    Cluster,
    answer,
    factor_data,
    hiding,
    in_background,
    needs,
    until,
    write_store,
)

import pcdist
from pcdist import PcdistError


@pytest.mark.parametrize(("stage", "after"), [("read", 2), ("search", 60)])
def test_a_killed_worker(cluster, study, expected, stage, after):
    cluster.probe.trap(stage, "kill", after)
    assert answer(pcdist.select(study, client=cluster.client)) == expected
    assert {worker.poll() for worker in cluster.workers} == {None, -signal.SIGKILL}


def test_a_late_worker_takes_over_from_the_last_one(cluster, study, expected):
    """The shared context dies with the first worker, and must be made again."""
    (first,) = cluster.resize(1).workers
    cluster.probe.trap("search", "kill", 60)
    run = in_background(pcdist.select, study, client=cluster.client)
    first.wait(60)
    late = cluster.add_worker()
    assert answer(run.result(90)) == expected
    assert cluster.probe.pids("search") == {first.pid, late.pid}


@pytest.mark.slow
def test_a_late_worker_shares_the_search(cluster, study, expected):
    cluster.resize(1).probe.trap("search", "hold", 60)
    run = in_background(pcdist.select, study, client=cluster.client)
    until(cluster.probe.sprung)
    cluster.resize(2)
    time.sleep(1)
    cluster.probe.release("search")
    assert answer(run.result(90)) == expected
    assert len(cluster.probe.pids("search")) == 2


@pytest.mark.slow
def test_a_task_that_kills_every_worker(cluster, study):
    cluster.resize(4).probe.trap("read", "kill-all")
    small = write_store(study.with_name("one-task.zarr"), *factor_data(100, 5, 2))
    with pytest.raises(PcdistError, match=r"when they died.*--memory-limit"):
        pcdist.select(small, client=cluster.client)


@pytest.mark.slow
def test_a_frozen_worker_does_not_hold_up_the_checks(cluster):
    x, y = factor_data(500, 5, 1)
    wanted, frozen = answer(pcdist.select(x, y, max_order=1)), cluster.workers[0]
    frozen.send_signal(signal.SIGSTOP)
    try:
        run = in_background(pcdist.select, x, y, max_order=1, client=cluster.client)
        assert answer(run.result(20)) == wanted
    finally:
        frozen.send_signal(signal.SIGCONT)


@pytest.mark.parametrize("listens", [False, True])
def test_a_scheduler_that_cannot_be_reached(study, listens):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if listens:
            held.listen()
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(PcdistError, match=f"Cannot reach the scheduler at {address}"):
            pcdist.select(study, scheduler=address, worker_timeout=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("listens", [False, True])
@pytest.mark.parametrize("protocol", ["tcp", "tls"])
def test_a_script_ends_cleanly_after_failing_to_connect(study, probe, launch, protocol, listens):
    script = """if True:
        import sys, pcdist
        try:
            pcdist.select(sys.argv[1], scheduler=sys.argv[2], worker_timeout=0.5)
        except pcdist.PcdistError as error:
            print(error, flush=True)
    """
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if listens:
            held.listen()
        address = f"{protocol}://127.0.0.1:{held.getsockname()[1]}"
        run = launch([sys.executable, "-c", script, study, address], probe)
        assert run.stdout.readline().startswith("Cannot reach")
        assert run.communicate(timeout=5) == ("", "")


@pytest.mark.parametrize("content", [None, "", "[1]"])
def test_a_scheduler_file_without_an_address(study, tmp_path, content):
    if content is not None:
        (tmp_path / "s.json").write_text(content)
    with pytest.raises(PcdistError, match=r"No scheduler wrote its address to .*s\.json"):
        pcdist.select(study, scheduler_file=tmp_path / "s.json", worker_timeout=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 2, "scheduler_file": "s.json"}, "only one of workers and scheduler_file"),
        ({"workers": 0}, "1 or more"),
        ({"workers": 1, "worker_timeout": "long"}, "number of seconds"),
        ({"client": "yes"}, "distributed.Client"),
        ({"scheduler": "bogus://127.0.0.1"}, "Cannot reach the scheduler"),
    ],
)
def test_bad_options(study, options, message):
    with pytest.raises(PcdistError, match=message):
        pcdist.select(study, **options)


def test_no_workers(study, tmp_path):
    with Cluster(tmp_path) as empty, pytest.raises(PcdistError, match=r"no worker for 0\.3 s"):
        pcdist.select(study, client=empty.client, worker_timeout=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("blow", "message"),
    [(signal.SIGKILL, "scheduler was lost"), (signal.SIGSTOP, "has not answered for 3 s")],
)
def test_a_scheduler_that_dies_or_freezes(endless, tmp_path, launch, blow, message):
    with Cluster(tmp_path) as cluster:
        flags = ["--search", "enumerate", "--scheduler", cluster.address, "--worker-timeout", "3"]
        run = launch([*PCDIST, "select", endless, *flags], cluster.resize(1).probe)
        until(lambda: cluster.probe.events("search"))
        cluster.client.close()
        cluster.scheduler.send_signal(blow)
        out, err = run.communicate(timeout=10)
    assert (run.returncode, out) == (2, "")
    assert message in err.splitlines()[-1] and "Traceback" not in err


@pytest.fixture
def other_version(tmp_path):
    shutil.copytree(ROOT / "pcdist", tmp_path / "other/pcdist")
    (tmp_path / "other/pcdist/version.py").write_text('__version__ = "0.0.0"\n')
    return {"PYTHONPATH": str(tmp_path / "other"), "DASK_DISTRIBUTED__WORKER__PRELOAD": "[]"}


@pytest.fixture
def no_pcdist(other_version, tmp_path):
    (tmp_path / "other/pcdist/__init__.py").write_text("raise ModuleNotFoundError('pcdist')\n")
    return other_version


def _with_odd_worker(cluster, study, late, **settings):
    """Run with a worker that is there from the start, or that takes over after the checks."""
    (first,) = cluster.resize(1).workers
    try:
        if late:
            cluster.probe.trap("read", "kill")
            run = in_background(pcdist.select, study, client=cluster.client, worker_timeout=20)
            first.wait(60)
            cluster.add_worker(**settings)
            return run.result(90)
        cluster.add_worker(**settings)
        return pcdist.select(study, client=cluster.resize(2).client)
    finally:
        cluster.workers[-1].kill()
        cluster.workers.pop().wait()


LATE = [False, pytest.param(True, marks=pytest.mark.slow)]


@pytest.mark.slow
@pytest.mark.parametrize("late", LATE)
def test_a_worker_with_another_version(cluster, study, other_version, late):
    with pytest.raises(PcdistError, match=r"worker tcp://\S+ has pcdist 0\.0\.0"):
        _with_odd_worker(cluster, study, late, **other_version)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("late", "message"),
    # Dask ends a worker that cannot load the task it is sent.
    [(False, r"worker tcp://\S+ cannot import pcdist"), (True, "Start workers that have pcdist")],
)
def test_a_worker_without_pcdist(cluster, study, no_pcdist, late, message):
    with pytest.raises(PcdistError, match=message):
        _with_odd_worker(cluster, study, late, **no_pcdist)


def test_a_worker_with_other_code_under_the_same_version(cluster, study, other_version, tmp_path):
    shutil.copy(ROOT / "pcdist/version.py", tmp_path / "other/pcdist")
    with (tmp_path / "other/pcdist/moments/sums.py").open("a") as module:
        module.write("# Edited.\n")
    with pytest.raises(PcdistError, match=r"has pcdist (\S+) \(code .*has \1 \(code "):
        _with_odd_worker(cluster, study, False, **other_version)


@pytest.mark.slow
@needs("unshare", "mount")
@pytest.mark.parametrize("late", LATE)
@pytest.mark.parametrize("hidden", ["..", "X/c/3"])
def test_a_worker_with_other_mounts(cluster, study, expected, late, hidden):
    prefix = hiding((study / hidden).resolve())
    assert answer(_with_odd_worker(cluster, study, late, prefix=prefix)) == expected


def test_a_chunk_that_cannot_be_decoded_is_named(cluster, tmp_path):
    path = write_store(tmp_path / "torn.zarr", *factor_data(20_000, 12, 3))
    (path / "X/c/2/0").write_bytes(b"torn")
    with pytest.raises(PcdistError, match="c/2/0"):
        pcdist.select(path, client=cluster.client)


def test_data_that_changes_between_two_passes(cluster, tmp_path):
    path = write_store(tmp_path / "wide.zarr", *factor_data(200, 3000, 3))
    pcdist.select(path, max_order=1, client=cluster.client)
    assert len(cluster.probe.events("read")) == 2
    cluster.probe.clear()
    cluster.probe.trap("read", "hold", 1)
    run = in_background(pcdist.select, path, max_order=1, client=cluster.client)
    until(cluster.probe.sprung)
    zarr.open_array(path / "X", mode="r+")[7] = 3
    cluster.probe.release("read")
    with pytest.raises(PcdistError, match="changed while it was being read"):
        run.result(60)
