import subprocess

import pytest
from cluster_kit import Cluster, Probe, answer, factor_data, write_store

import pcdist
from pcdist.execution.cluster import ClusterExecutor


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """A store of three reading tasks, whose enumeration takes seconds."""
    return write_store(tmp_path_factory.mktemp("study") / "study.zarr", *factor_data())


@pytest.fixture(scope="session")
def expected(study):
    """Its answer from threads. This also compiles the kernels, for workers to load."""
    return answer(pcdist.select(study))


@pytest.fixture(scope="session")
def endless(tmp_path_factory, expected):
    """A store whose enumeration would take days."""
    path = tmp_path_factory.mktemp("endless") / "endless.zarr"
    pcdist.simulate(path, n=50_000, p=40, true=40)
    return path


@pytest.fixture(scope="package")
def _cluster(tmp_path_factory, expected):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def eager(monkeypatch):
    """No work is too small to send."""
    monkeypatch.setattr(ClusterExecutor, "in_place_seconds", 0)


@pytest.fixture
def cluster(_cluster, eager):
    """The shared cluster, with two workers."""
    _cluster.resize(2).probe.clear()
    yield _cluster
    _cluster.probe.clear()
    _cluster.settle()


@pytest.fixture
def probe(tmp_path):
    return Probe(tmp_path / "probe")


@pytest.fixture
def launch():
    """Starts a command in a process group of its own, and ends it with the test."""
    started = []

    def start(command, probe, **environment):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        environment = probe.environment | environment
        started.append(subprocess.Popen(command, env=environment, start_new_session=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()
