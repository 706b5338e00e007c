"""The scripts in cluster/, under a real Slurm and across network namespaces."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from cluster_kit import ROOT, answer, needs

import pcdist

pytestmark = pytest.mark.slow
slurm = needs("slurmctld", "munged", "unshare", "ip", "openssl")
SCRIPTS = ROOT / "cluster"
AWKWARD = "a b; touch hacked $(touch hacked) 'c\".zarr"
DRAIN = "while [[ $(squeue --noheader) ]]; do sleep 0.3; done"


@pytest.fixture
def folder(tmp_path, study):
    """A working folder with the study under a name that a careless script would run."""
    folder = tmp_path / "my work"
    folder.mkdir()
    (folder / AWKWARD).symlink_to(study)
    yield folder
    assert not list(tmp_path.rglob("hacked")) and not list(folder.glob(".pcdist-*"))


@pytest.fixture
def run(folder, probe):
    path = os.pathsep.join([str(Path(sys.executable).parent), str(SCRIPTS), os.environ["PATH"]])
    environment = probe.environment | {"PATH": path, "SCRIPTS": str(SCRIPTS)}

    def run(*command):
        settings = {"cwd": folder, "env": environment, "text": True, "timeout": 240}
        done = subprocess.run(command, capture_output=True, **settings)
        print(done.stderr, *(log.read_text() for log in folder.glob("*.out")))
        return done

    return run


@pytest.fixture
def in_slurm(run):
    return lambda script, *words: run("private-slurm.sh", "bash", "-ec", script, "bash", *words)


@slurm
def test_one_allocation(in_slurm, folder, probe, expected):
    submit = 'sbatch --wait -n 2 -o answer -e log.out "$SCRIPTS/allocation.sbatch" "$@"'
    assert in_slurm(submit, "select", AWKWARD, "--json").returncode == 0
    assert answer((folder / "answer").read_text()) == expected
    assert probe.events("read") and "Traceback" not in (folder / "log.out").read_text()


@slurm
def test_an_allocation_that_is_signalled_resumes(in_slurm, folder, probe, study):
    script = """
        submit() { sbatch -n 2 -e log.out --open-mode append "$@"; }
        submit --wait -o first "$SCRIPTS/allocation.sbatch" "$@" &
        until [[ -e $PROBE/sprung ]]; do sleep 0.1; done
        scancel --batch --signal TERM --name pcdist
        wait $! || echo "status $?"
        rm "$PROBE"/*
        submit --wait -o second "$SCRIPTS/allocation.sbatch" "$@"
    """
    probe.trap("search", "hold", 40)
    done = in_slurm(script, "select", AWKWARD, "--json", "--search=enumerate", "--checkpoint=kept")
    assert done.returncode == 0 and "status 143" in done.stdout
    assert json.loads((folder / "first").read_text())["stopped"] == "interrupt"
    wanted = answer(pcdist.select(study, search="enumerate"))
    assert answer((folder / "second").read_text()) == wanted
    assert len(probe.pids("search")) == 2 and not probe.events("read")


@slurm
def test_a_job_array_and_its_rerun(in_slurm, folder, study):
    script = f"""
        array.sh "$@"; {DRAIN}
        if array.sh "$@"; then exit 1; fi
        rm -r -- "$2"
        job=$(array.sh "$@"); {DRAIN}
        cp "slurm-$job.out" answer
    """
    flags = ["--ignore", "x59", "--", "--json", "--alpha", "0.01"]
    assert in_slurm(script, AWKWARD, "all $(touch hacked).stats", "3", *flags).returncode == 0
    output = (folder / "answer").read_text()
    found, _ = json.JSONDecoder().raw_decode(output[output.index("{") :])
    wanted = pcdist.select(study, ignore=["x59"], alpha=0.01)
    assert (found["selected"], found["sizes"]) == (wanted.selected, wanted.sizes)
    assert (found["n"], found["p"]) == (100_000, 59)


@slurm
def test_the_launcher_replaces_a_job_and_leaves_none(in_slurm, probe, expected):
    script = f"""
        launch.py slurm --jobs 1 --cores 2 --memory 4GB --minutes 5 -- "$@" &
        until [[ -e $PROBE/sprung ]]; do kill -0 $!; sleep 0.1; done
        scancel --signal KILL --full --name dask-worker
        rm "$PROBE/read.trap"
        wait $!
        timeout 45 bash -c '{DRAIN}'
    """
    probe.trap("read", "hold", 2)
    done = in_slurm(script, "select", AWKWARD, "--json")
    assert done.returncode == 0 and answer(done.stdout) == expected


@slurm
def test_the_launcher_reports_a_refused_job(in_slurm):
    done = in_slurm('launch.py slurm --memory 1GB --queue absent -- select "$1"', AWKWARD)
    assert done.returncode == 2 and "invalid partition" in done.stderr.split("not accepted")[1]
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("system", "wall_time"),
    [("pbs", "#PBS -l walltime=01:30:00"), ("sge", "#$ -l h_rt=01:30:00"), ("lsf", "-W 01:30\n")],
)
@needs("unshare", "ip")
def test_the_launcher_writes_jobs_for_other_systems(run, system, wall_time):
    alone = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    flags = ["--memory=8GB", "--minutes=90", "--account=lab", "--interface=lo", "--dry-run"]
    script = run(*alone, "launch.py", system, *flags, "select").stdout
    assert wall_time in script and re.search(' "?lab"?\n', script) and "tls://127.0.0.1" in script


@needs("unshare", "ip")
@pytest.mark.parametrize("stage", ["read", "search"])
def test_a_link_cut_between_hosts(run, study, stage):
    done = run("cut-link.sh", stage, AWKWARD, "--json", "--search", "enumerate")
    assert done.returncode == 0 and "Cut the link" in done.stderr
    assert answer(done.stdout) == answer(pcdist.select(study, search="enumerate"))
