"""Workers in a private mount, which cannot see the client's files, give the answer of threads."""

import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
import yaml
import zarr
from cluster_kit import ROOT, answer, factor_data, hiding, needs, write_store

import pcdist
from pcdist import PcdistError
from pcdist.execution.relay import OfferedFolder
from pcdist.execution.tasks import Sight
from tests.passes.test_read_plans import planned
from tests.plink_kit import cohort, write_bed

in_private_mounts = needs("unshare", "mount")


@pytest.fixture(scope="module")
def home(_cluster, tmp_path_factory):
    """A folder of the client. The cluster's one worker has an empty one in its place."""
    folder = tmp_path_factory.mktemp("home")
    if subprocess.run([*hiding(folder), "true"], capture_output=True).returncode:
        pytest.skip("this machine allows no private mount")
    write_store(folder / "d.zarr", *factor_data(300, 12, 4), rows=100)
    _cluster.resize(0).add_worker(prefix=hiding(folder))
    assert list(_cluster.resize(1).client.run(os.listdir, folder).values()) == [[]]
    yield folder
    _cluster.resize(0)


@pytest.fixture
def same(_cluster, home, eager):
    def same(data, where=None, **options):
        _cluster.probe.clear()
        where = {"scratch": home, **(where or {})}
        found = pcdist.select(data, client=_cluster.client, **where, **options)
        assert answer(found) == answer(pcdist.select(data, client=False, **options))
        return _cluster.probe

    return same


@in_private_mounts
@pytest.mark.parametrize("through", ["client", "bucket"])
@pytest.mark.parametrize("plan", ["tall", "wide", "tiled"])
def test_every_plan_with_a_checkpoint(same, home, s3, plan, through):
    root = home if through == "client" else "s3://lab"
    where = {"checkpoint": f"{root}/{plan}", "storage_options": s3.options}
    with planned(plan):
        probe = same(home / "d.zarr", where)
        assert probe.events("read") and probe.events("search")
        assert bool(probe.events("tile")) == (plan == "tiled")
        assert not same(home / "d.zarr", where).events("read")


@in_private_mounts
@pytest.mark.parametrize("through", ["client", pytest.param("bucket", marks=pytest.mark.slow)])
def test_ranks_and_refining(same, home, s3, through):
    where = (
        {"scratch": "s3://lab/tmp", "storage_options": s3.options} if through == "bucket" else {}
    )
    with planned("tiled"):
        assert same(home / "d.zarr", where, transform="rank", robust=True).events("tile")


@pytest.mark.slow
@in_private_mounts
def test_other_formats_and_convert(same, home, _cluster):
    x, y = factor_data(300, 12, 4)
    frame = pd.DataFrame(x).add_prefix("x").assign(y=y, arm=["drug", "placebo"] * 150)
    frame.to_parquet(home / "d.parquet")
    write_bed(home / "d", *cohort(missing=0.02))
    shutil.make_archive(home / "d", "zip", home / "d.zarr")
    with planned("wide"):
        for name in ("d.parquet", "d.bed", "d.zip"):
            assert same(home / name).events("read")
    pcdist.convert(home / "d.zarr", home / "c.zarr", client=_cluster.client)
    np.testing.assert_array_equal(*(zarr.open_array(home / f"{n}.zarr/X") for n in "cd"))
    (home / "c.zarr/X/c/0/0").write_bytes(b"torn")
    with pytest.raises(PcdistError, match="chunk c/0/0"):
        pcdist.select(home / "c.zarr", client=_cluster.client)


@in_private_mounts
def test_the_client_finds_the_labels_that_workers_cannot_see(same, home, monkeypatch):
    monkeypatch.setattr("pcdist.sources.wrappers.scan._READ_ROWS", 1)
    x, y = factor_data(300, 12, 4)
    frame = pd.DataFrame(x).add_prefix("x").assign(y=y, arm=np.where(y > 0, "drug", "placebo"))
    frame.to_parquet(home / "arms.parquet", row_group_size=100)
    assert same(home / "arms.parquet").events("read")


@in_private_mounts
def test_another_store_of_the_same_shape_at_the_path_is_not_believed(
    same, home, _cluster, tmp_path
):
    for path, seed in ((home / "twin.zarr", 0), (tmp_path / "theirs", 1)):
        write_store(path, *factor_data(300, 12, 4, seed), rows=100, compressors=None)
    shutil.copytree(home / "twin.zarr/y", tmp_path / "theirs/y", dirs_exist_ok=True)
    _cluster.client.run(shutil.copytree, tmp_path / "theirs", home / "twin.zarr")
    assert same(home / "twin.zarr").events("read")


def kubernetes():
    """The objects of the example by kind and name, and their pods by role."""
    found = list(yaml.safe_load_all((ROOT / "cluster/kubernetes.yaml").read_text()))
    pods = [each["spec"]["template"] for each in found if "template" in each["spec"]]
    objects = {(each["kind"], each["metadata"]["name"]): each["spec"] for each in found}
    return objects, {pod["metadata"]["labels"]["role"]: pod for pod in pods}


def test_the_objects_of_the_kubernetes_example_fit_together():
    objects, pods = kubernetes()
    service, policy = objects["Service", "pcdist-scheduler"], objects["NetworkPolicy", "pcdist"]
    port = service["ports"][0]["port"]
    assert service["selector"] == pods["scheduler"]["metadata"]["labels"]
    for role, pod in pods.items():
        command, labels = (
            " ".join(pod["spec"]["containers"][0]["command"]),
            pod["metadata"]["labels"],
        )
        assert (f"--port {port}" if role == "scheduler" else f"pcdist-scheduler:{port}") in command
        assert policy["podSelector"]["matchLabels"].items() <= labels.items()
        if role != "client":
            assert objects["Deployment", f"pcdist-{role}"]["selector"]["matchLabels"] == labels


@pytest.mark.slow
def test_the_commands_of_the_kubernetes_example_run(s3, tmp_path):
    store = write_store(s3.lab / "study.zarr", *factor_data(300, 12, 4), rows=100)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    secret = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy"}
    secret |= {"AWS_REGION": "us-east-1", "AWS_ENDPOINT_URL": s3.url}
    with ExitStack() as stack:
        for role, pod in kubernetes()[1].items():
            (container,) = pod["spec"]["containers"]
            words = [w.replace("pcdist-scheduler", "127.0.0.1") for w in container["command"]]
            words = [w.replace("8786", port) for w in words] + ["--host=127.0.0.1"] * (
                role != "client"
            )
            own = {each["name"]: each["value"] for each in container.get("env", ())}
            environment = {**os.environ, **own, **secret, "PYTHONPATH": str(ROOT)}
            process = subprocess.Popen(
                [sys.executable, "-m", *words], env=environment, cwd=tmp_path
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
        assert role == "client" and process.wait(200) == 0
    (written,) = (s3.lab / "results/study").glob("*.json")
    assert json.loads(written.read_text())["selected"] == pcdist.select(store, alpha=0.001).selected


def test_a_file_of_the_same_size_looks_different(tmp_path):
    (path := tmp_path / "d.npy").write_bytes(b"ours")
    before, after = Sight.of([str(path)]), Sight.of([str(path)])
    assert before.is_shared()
    os.utime(path, ns=(0, 0))
    assert not after.is_shared()


def test_workers_reach_only_the_folder_that_is_offered(tmp_path):
    (tmp_path / "private").write_text("mine")
    with pytest.raises(PermissionError):
        OfferedFolder(str(tmp_path / "scratch")).do("get", f"{tmp_path}/scratch/../private")
