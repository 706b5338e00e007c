"""A killed run resumes without repeating finished work, and only the same run does."""

import gc
import signal
import subprocess
from functools import partial

import pytest
from cluster_kit import PROBED, answer, factor_data, until, write_store

import pcdist
from pcdist import PcdistError
from pcdist.execution.checkpoint import Checkpoint


def work(probe, stage):
    return [detail for _, detail in probe.events(stage)]


def saved(folder, stage):
    if stage == "read":
        return len(list(folder.glob("pieces-*/*.npz")))
    journal = folder / "search.log"
    return len(journal.read_text().split()) // 3 if journal.exists() else 0


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.usefixtures("no_collector")
@pytest.mark.parametrize(
    "call",  # Each alpha in each fold is a search, of which every job is sent.
    [pcdist.select, partial(pcdist.path, alphas=[0.05, 0.001], folds=3)],
    ids=["select", "path"],
)
def test_a_call_leaves_nothing_on_the_cluster(cluster, tmp_path, call):
    store = write_store(tmp_path / "small.zarr", *factor_data(20_000, 12, 6))
    result = call(store, client=cluster.client)
    assert result.selected and cluster.probe.events("read") and cluster.probe.events("search")
    until(lambda: cluster.tasks() == 0)


@pytest.mark.usefixtures("no_collector")
@pytest.mark.parametrize(("stage", "after"), [("read", 2), ("search", 80)])
def test_a_killed_client_resumes_on_the_cluster(cluster, study, expected, tmp_path, stage, after):
    probe, folder = cluster.probe, tmp_path / "checkpoint"
    probe.trap(stage, "hold", after)
    command = [*PROBED, "select", study, "--scheduler", cluster.address, "--checkpoint", folder]
    with subprocess.Popen(command, env=probe.environment) as run:
        try:
            until(lambda: probe.sprung() and saved(folder, stage) >= after // 2)
        finally:
            run.kill()
    until(lambda: cluster.tasks() == 0)
    finished = saved(folder, stage)
    probe.release(stage)
    cluster.settle()
    before = set(work(probe, stage))
    probe.clear()
    assert answer(pcdist.select(study, client=cluster.client, checkpoint=folder)) == expected
    assert len(before - set(work(probe, stage))) >= finished
    assert stage == "read" or not work(probe, "read")


@pytest.mark.parametrize(
    ("stage", "after", "number"),
    [
        ("search", 80, signal.SIGTERM),
        pytest.param("search", 80, signal.SIGKILL, marks=pytest.mark.slow),
        pytest.param("read", 2, signal.SIGTERM, marks=pytest.mark.slow),
    ],
)
def test_threads_resume_after_a_signal(
    study, expected, probe, launch, tmp_path, stage, after, number
):
    folder = tmp_path / "checkpoint"
    command = [*PROBED, "select", study, "--json", "--checkpoint", folder]
    probe.trap(stage, "hold", after)
    run = launch(command, probe)
    until(lambda: probe.sprung() and saved(folder, stage) >= after // 2)
    run.send_signal(number)
    _, err = run.communicate(timeout=2)
    assert run.returncode in (128 + number, -signal.SIGKILL) and "Traceback" not in err
    before, finished = set(work(probe, stage)), saved(folder, stage)
    probe.clear()
    assert answer(launch(command, probe).communicate()[0]) == expected
    assert work(probe, stage)
    assert len(before - set(work(probe, stage))) >= finished


@pytest.mark.parametrize("rule", ["stable", "pcalg", "ranked"])
def test_a_finished_checkpoint_leaves_no_work_and_damage_is_redone(cluster, study, tmp_path, rule):
    options = {"rule": rule, "checkpoint": tmp_path}
    wanted = answer(pcdist.select(study, **options))
    assert answer(pcdist.select(study, client=cluster.client, **options)) == wanted
    assert not cluster.probe.events("read") and not cluster.probe.events("search")

    for path in (*tmp_path.glob("pass-*.npz"), tmp_path / "search.log"):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    assert answer(pcdist.select(study, client=cluster.client, **options)) == wanted
    assert cluster.probe.events("read")


def test_a_checkpoint_of_another_run_is_refused(tmp_path):
    path, folder = write_store(tmp_path / "a.zarr", *factor_data(500, 8, 3)), tmp_path / "kept"
    pcdist.select(path, checkpoint=folder)
    others = {"alpha": 0.01, "rule": "pcalg", "max_order": 1, "missing": "mean"}
    for name, value in others.items():
        with pytest.raises(PcdistError, match=f"differs in: {name}"):
            pcdist.select(path, checkpoint=folder, **{name: value})
    for name in ("ignore", "adjust"):
        with pytest.raises(PcdistError, match="differs in: data"):
            pcdist.select(path, checkpoint=folder, **{name: ["x1"]})
    write_store(path, *factor_data(500, 8, 3, seed=1))
    with pytest.raises(PcdistError, match="differs in: data"):
        pcdist.select(path, checkpoint=folder)


def test_a_checkpoint_of_other_arrays_is_refused(tmp_path):
    x, y = factor_data(500, 8, 3)
    pcdist.select(x, y, checkpoint=tmp_path)
    for other in ((x, y[::-1]), (x[::-1], y)):
        with pytest.raises(PcdistError, match="differs in: data"):
            pcdist.select(*other, checkpoint=tmp_path)


def test_a_checkpoint_of_other_code_is_refused(tmp_path, monkeypatch):
    x, y = factor_data(500, 8, 3)
    pcdist.select(x, y, checkpoint=tmp_path)
    monkeypatch.setattr("pcdist.execution.checkpoint.code_version", lambda: "edited")
    with pytest.raises(PcdistError, match=r"written by version \S+ \(code \w+\).*this is edited"):
        pcdist.select(x, y, checkpoint=tmp_path)


def test_a_folder_with_other_files_is_left_alone(study, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(PcdistError, match="holds other files"):
        pcdist.select(study, checkpoint=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


@pytest.mark.slow
def test_two_runs_cannot_share_a_checkpoint(study, tmp_path):
    with (
        Checkpoint(tmp_path, {}).opened(),
        pytest.raises(PcdistError, match="Another run is using"),
    ):
        pcdist.select(study, checkpoint=tmp_path)
