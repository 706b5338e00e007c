"""A cluster gives the answer that threads give, and its workers do the work."""

import os
from collections import Counter

import dask.array as da
import distributed
import numpy as np
import pytest
from cluster_kit import answer, factor_data, until, write_store

import pcdist
from pcdist.execution.cluster import ClusterExecutor
from pcdist.selection import problems

RULES = ("stable", "pcalg", "ranked")


@pytest.mark.parametrize("workers", [4, 1])
def test_every_rule_gives_the_json_of_threads(cluster, study, workers):
    cluster.resize(workers)
    found = {}
    for rule in RULES:
        cluster.probe.clear()
        found[rule] = answer(pcdist.select(study, rule=rule, client=cluster.client))
        assert found[rule] == answer(pcdist.select(study, rule=rule))
        assert max(len(column["witness"]) for column in found[rule]["dropped"]) > 5
        for stage in ("read", "search"):
            pids = cluster.probe.pids(stage)
            assert len(pids) >= min(workers, 3), stage
            assert pids <= {worker.pid for worker in cluster.workers}
    assert len({str(one["dropped"]) for one in found.values()}) == len(RULES)


@pytest.mark.parametrize(
    "rule", ["pcalg", *(pytest.param(r, marks=pytest.mark.slow) for r in ("stable", "ranked"))]
)
def test_a_hard_column_is_split_among_workers(cluster, study, rule):
    def set_slice(work):
        from pcdist.search import jobs

        before, jobs.SLICE = jobs.SLICE, work
        return before

    options = {"rule": rule, "search": "enumerate", "max_order": 5}
    whole = answer(pcdist.select(study, **options))
    usual, *_ = cluster.client.run(set_slice, 5e5).values()
    try:
        assert answer(pcdist.select(study, client=cluster.client, **options)) == whole
    finally:
        cluster.client.run(set_slice, usual)
    events = cluster.probe.events("search")
    subtrees = {(pid, *detail.split()[1:3]) for pid, detail in events if "subtree" in detail}
    assert max(Counter(subtree[1:] for subtree in subtrees).values()) == 2


def test_the_context_reaches_each_worker_once_and_nothing_stays(cluster, study):
    pcdist.select(study, client=cluster.client)
    arrivals = Counter(pid for pid, _ in cluster.probe.events("context"))
    assert arrivals == {worker.pid: 1 for worker in cluster.workers}
    assert len(cluster.probe.events("pool")) > 50  # A small pool travels with each task.
    until(lambda: cluster.tasks() == 0, 10)


def test_a_large_pool_reaches_each_worker_once_in_an_order(cluster, study, expected, monkeypatch):
    monkeypatch.setattr("pcdist.search.scatter._SMALL_POOL", 0)
    assert answer(pcdist.select(study, client=cluster.client)) == expected
    cluster.probe.clear()
    pcdist.select(study, client=cluster.client, max_order=2)
    assert sorted(Counter(pid for pid, _ in cluster.probe.events("pool")).values()) == [1, 1]


def test_a_time_limit_withdraws_the_tasks(cluster, endless):
    result = pcdist.select(endless, search="enumerate", time_limit=2, client=cluster.client)
    assert result.stopped == "time_limit" and cluster.probe.events("search")
    until(lambda: cluster.tasks() == 0, 10)


def test_small_work_stays_in_place(cluster, monkeypatch):
    monkeypatch.undo()
    x, y = factor_data(500, 5, 3)
    result = pcdist.select(x, y, client=cluster.client)
    assert result.m_reach > 2 and not cluster.probe.events("search")


def test_the_active_client_is_used_unless_refused(cluster, study, expected):
    with distributed.Client(cluster.address):
        assert answer(pcdist.select(study, client=False)) == expected
        assert not cluster.probe.events("read")
        assert answer(pcdist.select(study)) == expected
        assert cluster.probe.events("read")


@pytest.mark.slow
def test_joining_by_address_or_file_with_a_relative_path(cluster, study, expected, monkeypatch):
    monkeypatch.chdir(study.parent)
    for place in ({"scheduler": cluster.address}, {"scheduler_file": cluster.file}):
        cluster.probe.clear()
        assert answer(pcdist.select(study.name, **place)) == expected
        assert cluster.probe.events("read")


@pytest.mark.parametrize("persist", [False, True])
def test_dask_arrays_are_computed_on_workers(cluster, study, persist):
    client = os.getpid()

    def not_on_the_client(block):
        assert os.getpid() != client
        return block

    x, y = da.from_zarr(study / "X"), da.from_zarr(study / "y")
    wanted = answer(pcdist.select(x, y))
    x = x.map_blocks(not_on_the_client, meta=x._meta)
    if persist:
        x, y = cluster.client.persist([x, y])
    assert answer(pcdist.select(x, y, client=cluster.client)) == wanted
    assert cluster.probe.events("read")


def test_an_overwritten_store_gives_the_new_answer(cluster, tmp_path):
    path, found = tmp_path / "reused.zarr", []
    for true in (3, 6):
        write_store(path, *factor_data(20_000, 12, true))
        found.append(answer(pcdist.select(path, client=cluster.client)))
        assert found[-1] == answer(pcdist.select(path))
    assert found[0]["selected"] != found[1]["selected"]


def test_workers_tile_survivors_that_exceed_their_memory(cluster, tmp_path):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(1200, 1000))
    x[:, 20:] += x[:, :1]  # They all pass order 0, and most leave at order 1.
    y = 3 * x[:, 0] + x[:, 1:8].sum(1) + rng.normal(size=1200)
    path = write_store(tmp_path / "wide.zarr", x, y, 300)
    options = {"memory_limit": "64MiB", "scratch": tmp_path, "alpha": 0.001}
    found = pcdist.select(path, client=cluster.client, **options)
    assert len(cluster.probe.pids("tile")) == 2 and cluster.probe.events("search")
    assert found.selected == pcdist.select(path, alpha=0.001).selected
    assert answer(found)["dropped"] == answer(pcdist.select(path, **options))["dropped"]
    assert list(tmp_path.iterdir()) == [path]


def test_a_statistics_store_is_made_by_workers(cluster, study, expected, tmp_path):
    pcdist.stats(study, tmp_path / "study.stats", client=cluster.client)
    assert cluster.probe.events("read")
    assert pcdist.select(tmp_path / "study.stats").selected == expected["selected"]


@pytest.mark.slow
def test_workers_read_from_s3(cluster, study, expected, monkeypatch):
    import s3fs
    from moto.server import ThreadedMotoServer

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        options = {"key": "dummy", "secret": "dummy", "endpoint_url": url}
        options["client_kwargs"] = {"region_name": "eu-west-1"}
        system = s3fs.S3FileSystem(**options)
        system.mkdir("cluster")
        system.put(str(study), "cluster/study.zarr", recursive=True)
        found = pcdist.select(
            "s3://cluster/study.zarr", storage_options=options, client=cluster.client
        )
    finally:
        server.stop()
    assert answer(found) == expected and cluster.probe.events("read")


def test_responses_are_searched_side_by_side_though_a_worker_dies(cluster, monkeypatch):
    x, y = factor_data(n=2000, p=30, true=6)
    responses = y[:, None] + 3 * x[:, 6:26]
    expected = pcdist.select(x, responses, client=False)
    monkeypatch.setattr(problems, "_WORTH_SENDING", -1)
    monkeypatch.setattr(problems, "_BATCH_SECONDS", 0)
    monkeypatch.setattr(ClusterExecutor, "in_place_seconds", 1e9)  # Only whole searches are sent.
    cluster.probe.trap("search", "kill", after=5)
    results = pcdist.select(x, responses, scheduler=cluster.address)
    assert list(map(answer, results.values())) == list(map(answer, expected.values()))
    assert cluster.probe.sprung()


def test_workers_log_real_failures_and_not_the_gaps_of_a_normal_run(cluster, tmp_path):
    def failures():
        return "".join(log.read_text() for log in cluster.folder.glob("*.log")).count(
            "Compute Fail"
        )

    x, y = factor_data(5000, 12, 6)
    x[::7, 3] = np.nan
    store, before = write_store(tmp_path / "gaps.zarr", x, y, rows=1000), failures()
    assert pcdist.select(store, missing="mean", client=cluster.client).n == 5000
    cluster.client.submit(divmod, 1, 0).exception()
    until(lambda: failures() > before)
    assert failures() == before + 1
