"""The command as a process: its ports, its children, and how it ends."""

import json
import os
import re
import signal
import subprocess
import sys
import time
import urllib.request

import distributed
import psutil
import pytest
from cluster_kit import PCDIST, PROBED, Cluster, alive, answer, listening, until

slow = pytest.mark.slow
# All that a stopped run may say.
_NOTES = re.compile(r"Stopped\.$|Warning: |Order \d+, |The dashboard is at |Compiling for ")


def stray(stderr):
    return [line for line in stderr.splitlines() if not _NOTES.match(line)]


def children(process):
    return psutil.Process(process.pid).children(recursive=True)


def test_threads_listen_on_no_port(endless, probe, launch):
    *python, program = PROBED
    program = f"from pcdist.search import jobs; jobs.SLICE = 1e6; {program}"  # It splits sooner.
    run = launch([*python, program, "select", endless, "--search", "enumerate"], probe)
    until(lambda: any("subtree" in detail for _, detail in probe.events("search")))
    assert listening(run) == [] and children(run) == []


@pytest.mark.parametrize("number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=slow)])
def test_local_workers_keep_to_loopback_and_stop_at_once(endless, probe, launch, tmp_path, number):
    (scratch := tmp_path / "scratch").mkdir()
    flags = ["--search", "enumerate", "--workers", "2", "--json"]
    run = launch([*PCDIST, "select", endless, *flags], probe, TMPDIR=str(scratch))
    link = until(lambda: re.search(r"dashboard is at (\S+)", run.stderr.readline()))[1]
    until(lambda: len(probe.pids("search")) == 2)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(link) as page:
        assert b"Dask" in page.read()
    family = children(run)
    assert set(listening(run)) == {"127.0.0.1"} and len(family) == 3
    os.killpg(run.pid, number)
    out, err = run.communicate(timeout=2)
    assert run.returncode == 128 + number and json.loads(out)["stopped"] == "interrupt"
    assert (stray(err), alive(family), list(scratch.iterdir())) == ([], [], [])


@pytest.mark.parametrize("delay", [0, *(pytest.param(s, marks=slow) for s in (0.5, 1, 1.5, 2, 3))])
def test_ctrl_c_while_workers_start(endless, probe, launch, delay):
    run = launch([*PCDIST, "select", endless, "--search", "enumerate", "--workers", "2"], probe)
    until(lambda: len(children(run)) == 3)
    time.sleep(delay)
    family = children(run)
    os.killpg(run.pid, signal.SIGINT)
    _, err = run.communicate(timeout=2)
    assert (run.returncode, stray(err)) == (130, [])
    until(lambda: not alive(family), 2)


@pytest.mark.parametrize("limit", [1, pytest.param(12, marks=slow)])
def test_a_time_limit_ends_local_workers(endless, probe, launch, limit):
    flags = ["--search", "enumerate", "--workers", "2", "--time-limit", str(limit)]
    run = launch([*PCDIST, "select", endless, *flags], probe)
    family = until(lambda: len(found := children(run)) == 3 and found)
    _, err = run.communicate(timeout=limit + 2)
    assert (run.returncode, alive(family)) == (3, [])
    assert all(line.startswith("Error: The time limit passed") for line in stray(err))


@slow
def test_local_workers_end_with_a_killed_client(endless, probe, launch, tmp_path):
    flags = ["--search", "enumerate", "--workers", "2", "--scratch", tmp_path]
    run = launch([*PCDIST, "select", endless, *flags], probe)
    until(lambda: probe.events("search"))
    family = children(run)
    run.kill()
    until(lambda: not alive(family), 2)


def test_sigterm_to_a_script_leaves_no_folder(endless, probe, launch, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    script = "import sys, pcdist; pcdist.select(sys.argv[1], search='enumerate', workers=1)"
    run = launch([sys.executable, "-c", script, endless], probe, TMPDIR=str(scratch))
    until(lambda: probe.pids("search"))
    family = children(run)
    run.terminate()
    run.communicate(timeout=30)
    assert (run.returncode, alive(family), list(scratch.iterdir())) == (-signal.SIGTERM, [], [])


def test_a_script_needs_no_guard_and_a_killed_worker_is_replaced(
    study, expected, probe, launch, tmp_path
):
    script = tmp_path / "unguarded.py"
    script.write_text(
        "import json, sys, pcdist\n"
        "print(json.dumps(pcdist.select(sys.argv[1], workers=1).to_dict()))\n"
    )
    probe.trap("read", "kill", 2)
    out, err = launch([sys.executable, script, study], probe).communicate(timeout=90)
    assert answer(out) == expected and len(probe.pids("read")) == 2
    assert "Traceback" not in err


@slow
def test_a_local_worker_that_cannot_start(study, probe, launch):
    broken = {"DASK_DISTRIBUTED__WORKER__PRELOAD": "['no_such_module']"}
    run = launch([*PCDIST, "select", study, "--workers", "1"], probe, **broken)
    _, err = run.communicate(timeout=40)
    assert run.returncode == 2 and re.match("Error: The local worker.*no_such_module", err)


@slow
def test_tls(study, expected, probe, launch, tmp_path):
    key, cert = str(tmp_path / "key.pem"), str(tmp_path / "cert.pem")
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -days 1"
    subprocess.run([*request.split(), "-keyout", key, "-out", cert], check=True)
    files = {"ca_file": cert}
    for role in ("scheduler", "worker", "client"):
        files |= {f"{role}__key": key, f"{role}__cert": cert}
    tls = {f"DASK_DISTRIBUTED__COMM__TLS__{name.upper()}": path for name, path in files.items()}
    tls["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] = "True"
    security = distributed.Security(tls_ca_file=cert, tls_client_key=key, tls_client_cert=cert)
    select = [*PCDIST, "select", study, "--json"]

    (tmp_path / "cluster").mkdir()
    with Cluster(tmp_path / "cluster", security, **tls) as cluster:
        assert cluster.resize(1).address.startswith("tls://")
        out, _ = launch([*select, "--scheduler-file", cluster.file], probe, **tls).communicate()
        assert answer(out) == expected and cluster.probe.events("read")
        for address in (cluster.address, cluster.address.replace("tls", "tcp")):
            run = launch([*select, "--scheduler", address, "--worker-timeout", "2"], probe)
            assert re.fullmatch(r"Error: Cannot reach .* TLS settings\.\n", run.communicate()[1])

    # With encryption required, Dask refuses to listen on or connect to a plain address.
    assert answer(launch([*select, "--workers", "1"], probe, **tls).communicate()[0]) == expected
