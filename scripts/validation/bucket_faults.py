"""Checks that faults of a bucket, and of its writers, change no answer.

    python -m scripts.validation.bucket_faults [PART...] [--seaweedfs] [--every N]

`kills` ends a writer with SIGKILL before and after each of its requests. `races` has four processes
add the same batches to one store. `outage` selects while 5% of requests fail and the server stops
for a minute. `overwrites` answers each request of `convert --overwrite` in turn with each kind of
failure. With `--seaweedfs` the first two run on SeaweedFS, whose `weed` must be on the PATH.
Servers listen on loopback, and clients get dummy keys.
"""

import argparse
import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd

import pcdist
from pcdist.storage.bucket import Bucket
from pcdist.storage.location import Location
from scripts.benchmarks.slow_bucket import in_process_of_its_own, options_for

WEED = shutil.which("weed")


def in_new_process(*arguments):
    """Run this script. It forks, which is safe only in a process that has made no request."""
    command = [sys.executable, "-m", "scripts.validation.bucket_faults", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def rows(n=600):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, 5))).add_prefix("x")
    return frame.assign(y=frame.x0 + rng.normal(size=n))


def require_holds(url, options, frame):
    """Check every checksum of a store, and that its statistics are those of these rows."""
    assert pcdist.info(url, storage_options=options)["n"] == len(frame)
    found = pcdist.select(url, storage_options=options, max_order=0)
    np.testing.assert_allclose(found.z_min, pcdist.select(frame, max_order=0).z_min, atol=1e-9)


def fork(work, *args):
    if (child := os.fork()) == 0:
        try:
            os._exit(work(*args) or 0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    return child


def status_of(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def die_at(moment):
    """Arrange to be killed. Each request has two moments: before it is sent, and after."""
    moments, ask = itertools.count(), Bucket._ask

    def tick():
        if next(moments) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    def asking(*args):
        tick()
        try:
            return ask(*args)
        finally:
            tick()

    Bucket._ask = asking


def kills(server, given):
    frame, options, outcomes = rows(), {"storage_options": server.options}, Counter()
    # The children inherit the modules and kernels that these steps load. They make no request.
    with tempfile.TemporaryDirectory() as folder:
        pcdist.stats(frame[:300], local := f"{folder}/local", keep_batches=True)
        pcdist.update(local, frame[300:])
        require_holds(local, None, frame)

    def write(url, first):
        if first:
            return pcdist.stats(frame[:300], url, keep_batches=True, **options)
        return pcdist.update(url, frame[300:], **options)

    def killed(url, first, moment):
        if not first:
            write(url, True)
        die_at(moment)
        write(url, first)

    def recover(url, first):
        """Return 10 if the store was as before, and 11 if the change was made."""
        before, after = (0, 300) if first else (300, 600)
        there = (Location.to_write(url, server.options) / "zarr.json").is_file()
        n = pcdist.info(url, **options)["n"] if there else 0
        assert n in (before, after)
        if n:
            require_holds(url, server.options, frame[:n])
        if not (first and n):
            assert write(url, first).added == after - n
        require_holds(url, server.options, frame[:after])
        return 10 + (n == after)

    for first in (True, False):
        for moment in range(0, 1000, given.every):
            url = f"s3://lab/killed-{first}-{moment}"
            status = status_of(fork(killed, url, first, moment))
            if status != -signal.SIGKILL:
                outcomes["faults"] += bool(status)
                break
            status = status_of(fork(recover, url, first))
            outcomes[{10: "before", 11: "after"}.get(status, "faults")] += 1
    print(
        f"Killed writers left the store as before {outcomes['before']} times and changed "
        f"{outcomes['after']} times: {outcomes['faults']} faults."
    )
    return outcomes["faults"] or not outcomes["before"]


def races(server, given):
    frame, options, rounds, faults = rows(900), {"storage_options": server.options}, 3, 0
    pcdist.select(frame, max_order=0)

    def writer(url, seed):
        """Return how many batches this writer was the one to add."""
        with suppress(pcdist.PcdistError):  # Another was the first to make the store.
            pcdist.stats(frame[:100], url, keep_batches=True, **options)
        starts = np.random.default_rng(seed).permutation(range(100, 900, 100))
        return 100 + sum(
            bool(pcdist.update(url, frame[i : i + 100], **options).added) for i in starts
        )

    for turn in range(rounds):
        url = f"s3://lab/raced-{turn}"
        added = [status_of(child) - 100 for child in [fork(writer, url, i) for i in range(4)]]
        whole = status_of(fork(require_holds, url, server.options, frame)) == 0
        faults += not (whole and min(added) >= 0 and sum(added) == 8)
        print(f"Four writers added {added} of the same 8 batches.")
    print(f"{rounds} races: {faults} faults.")
    return faults


def outage(server, given):
    with tempfile.TemporaryDirectory() as folder, in_process_of_its_own(folder) as own:
        import zarr

        frame, path = rows(400_000), Path(folder, "lab/d.zarr")
        group = zarr.create_group(path)
        group.create_array("X", data=frame.drop(columns="y").to_numpy(), chunks=(400, 5))
        group.create_array("y", data=frame.y.to_numpy(), chunks=(50_000,))
        answers = []
        for data in (path, "s3://lab/d.zarr"):
            own.set(delay=0.05, faults=0.05, down_after=500, down_for=given.seconds)
            began = time.monotonic()
            command = [sys.executable, "-m", "pcdist", "select", data, "--json", *own.flags]
            found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
            answers.append({**found, "seconds": None})
        seconds, counts = time.monotonic() - began, own.set()
    print(
        f"{counts['faults']} of {counts['requests']} requests failed, and the server stopped for "
        f"{given.seconds:g} s. After {seconds:.0f} s the answer was "
        f"{'the same' if answers[0] == answers[1] else 'DIFFERENT'}."
    )
    return answers[0] != answers[1]


# The scheme, the answer, and how many requests in a row get it.
ANSWERS = [
    ("s3", "200 InternalError", 1),
    ("s3", "200 ServiceUnavailable", 1),  # obstore takes this one for a success.
    ("s3", "lost", 1),
    ("s3", "403 AccessDenied", 10**6),
    ("gs", "lost", 1),
    ("gs", "503 SlowDown", 1),
]


def overwrite_with_faults(server, lab, scheme, answer, answers, every=1):
    """Fail each request of an overwrite in turn. Count which store was left: old, new or neither.

    `lab` is the folder of the server's bucket.
    """
    old, new = rows(40), rows(60).drop(columns=["x3", "x4"])
    google = {"endpoint_url": server.url, "bearer_token": "dummy"}
    options = {"storage_options": server.options if scheme == "s3" else google}
    url, absent, outcomes = f"{scheme}://lab/c.zarr", 204 if scheme == "s3" else 404, Counter()
    pcdist.convert(old, lab / "old.zarr", adjust="x1", overwrite=True)
    pcdist.convert(new, lab / "new.zarr", overwrite=True)

    def content(name):
        files = (path for path in (lab / name).rglob("*") if path.is_file())
        named = {path.relative_to(lab / name).as_posix(): path.read_bytes() for path in files}
        return {name: named[name] for name in named if not name.startswith(".partial")}

    for at in itertools.count(1, every):
        shutil.rmtree(lab / "c.zarr", ignore_errors=True)
        shutil.copytree(lab / "old.zarr", lab / "c.zarr")
        server.set(answer=answer, answer_at=at, answers=answers, absent=absent)
        try:
            succeeded = pcdist.convert(new, url, overwrite=True, **options)
        except pcdist.PcdistError:
            succeeded = None
        if (counts := server.set(absent=absent))["requests"] < at:
            break
        if not counts["faults"]:
            continue
        if content("c.zarr") == content("new.zarr"):
            outcomes["new"] += 1
        elif succeeded or answers == 1:  # One failure must not end the run.
            outcomes["neither"] += 1
        elif content("c.zarr") == content("old.zarr"):
            outcomes["old"] += 1
        else:  # pcdist must read the new store, and write it into place.
            pcdist.convert(url, url, overwrite=True, **options)
            outcomes["moving" if content("c.zarr") == content("new.zarr") else "neither"] += 1
    return outcomes


def overwrites(server, given):
    faults = 0
    with tempfile.TemporaryDirectory() as folder, in_process_of_its_own(folder) as own:
        (lab := Path(folder, "lab")).mkdir()
        for fault in ANSWERS:
            outcomes = overwrite_with_faults(own, lab, *fault, given.every)
            print(f"{fault[0]}, {fault[1]}: {dict(outcomes)}")
            faults += outcomes["neither"]
    print(f"Overwrites: {faults} faults.")
    return faults


@contextmanager
def seaweedfs(folder):
    """Run SeaweedFS on free loopback ports, with one user and the bucket `lab`."""
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(8)]
        ports = iter([each.getsockname()[1] for each in sockets])
    flags = {
        f"-{part}.port{kind}": next(ports)
        for part in ("master", "volume", "filer", "s3")
        for kind in ("", ".grpc")
    }
    user = {"accessKey": "dummy", "secretKey": "dummy-secret"}
    identity = {"name": "tests", "credentials": [user], "actions": ["Admin"]}
    Path(folder, "s3.json").write_text(json.dumps({"identities": [identity]}))
    flags |= {"-dir": folder, "-s3.config": f"{folder}/s3.json", "-master.telemetry": "false"}
    flags |= dict.fromkeys(("-ip", "-ip.bind", "-s3.ip.bind"), "127.0.0.1")
    flags |= {"-master.volumeSizeLimitMB": 64, "-volume.max": 32}
    usage = subprocess.run([WEED, "server", "-h"], capture_output=True, text=True).stderr
    flags |= {flag: 0 for flag in ("-s3.port.iceberg", "-s3.port.lance") if flag in usage}
    command = [WEED, "server", "-s3", *(f"{flag}={value}" for flag, value in flags.items())]
    url = f"http://127.0.0.1:{flags['-s3.port']}"

    def make_bucket():
        import boto3
        from botocore.exceptions import BotoCoreError, ClientError

        keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy-secret"}
        client = boto3.client("s3", endpoint_url=url, region_name="us-east-1", **keys)
        for _ in range(60):
            with suppress(BotoCoreError, ClientError):
                client.create_bucket(Bucket="lab")
                return 0
            time.sleep(1)
        return 1

    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=folder, **quiet) as server:
        try:
            if status_of(fork(make_bucket)):
                raise SystemExit("SeaweedFS did not start.")
            yield argparse.Namespace(url=url, options=options_for(url))
        finally:
            server.kill()


def main():
    parts = {part.__name__: part for part in (kills, races, outage, overwrites)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--seaweedfs", action="store_true")
    parser.add_argument("--every", type=int, default=1, help="fail only at every N-th moment")
    parser.add_argument("--seconds", type=float, default=60, help="the length of the outage")
    given = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "lab").mkdir()
        with (seaweedfs if given.seaweedfs else in_process_of_its_own)(folder) as server:
            sys.exit(any([parts[name](server, given) for name in given.parts or parts]))  # noqa: C419


if __name__ == "__main__":
    main()
