"""Times `select` on data in a bucket that answers after 50 ms, beside a local run and two peers.

    python -m scripts.benchmarks.buckets [speed] [larger] [workers] [transports] [--quick]

Every client is given the address of a server on loopback, a region and dummy keys.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zarr

from scripts.benchmarks.measuring import PCDIST, measured, row, together
from scripts.benchmarks.slow_bucket import in_process_of_its_own

DELAY = 0.05
KEYS = {"AWS_ACCESS_KEY_ID": "client", "AWS_SECRET_ACCESS_KEY": "dummy", "AWS_REGION": "us-east-1"}
os.environ.update(KEYS, AWS_EC2_METADATA_DISABLED="true")

TENSORSTORE = """
import sys, tensorstore
url, name = sys.argv[1:]
where = {"driver": "s3", "bucket": "lab", "path": f"{name}/X/", "endpoint": url,
         "aws_region": "us-east-1", "aws_credentials": {"type": "anonymous"}}
tensorstore.open({"driver": "zarr3", "kvstore": where}, read=True).result().read().result()
"""
POLARS = """
import sys, numpy, polars
url, path, kind = sys.argv[1:]
keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy", "aws_region": "us-east-1",
        "aws_endpoint_url": url, "aws_allow_http": "true"}
remote = {"storage_options": keys, "credential_provider": None} if "://" in path else {}
values = polars.read_parquet(f"{path}/*.parquet", **remote).to_numpy()
numpy.cov(values, rowvar=False, dtype=kind)
"""
TRANSPORT = """
import sys, time
from concurrent.futures import ThreadPoolExecutor
name, url = sys.argv[1:]
start = time.process_time()
if name == "obstore":
    from obstore.store import S3Store
    store = S3Store("lab", endpoint=url, region="us-east-1", access_key_id="dummy",
                    secret_access_key="dummy", client_options={"allow_http": True})
    get = lambda key: store.get(key).bytes()
elif name == "PyArrow":
    from pyarrow.fs import S3FileSystem
    store = S3FileSystem(access_key="dummy", secret_key="dummy", region="us-east-1",
                         endpoint_override=url)
    get = lambda key: store.open_input_file(f"lab/{key}").read_buffer()
else:
    from s3fs import S3FileSystem
    store = S3FileSystem(key="dummy", secret="dummy", endpoint_url=url,
                         client_kwargs={"region_name": "us-east-1"},
                         config_kwargs={"max_pool_connections": 64})
    get = lambda key: store.cat_file(f"lab/{key}", start=0, end=2**20)
with ThreadPoolExecutor(64) as pool:
    sum(map(len, pool.map(get, [f"tall-1.zarr/X/c/{i}/0" for i in range(400)])))
print(time.process_time() - start)
"""


def draw(n, p, seed=0):
    """Values of about 1.6 bytes each when compressed, and a response of five of the columns."""
    rng = np.random.default_rng(seed)
    x = rng.integers(-200, 201, (n, p), np.int16).astype(np.float32) / 128
    return x, x[:, :: p // 5].sum(axis=1) + 6 * rng.normal(size=n)


def write_zarr(path, n, p, chunks, shards, times):
    """A larger store repeats the chunks of X, as links, under a response with new noise."""
    x, y = draw(n, p)
    group = zarr.create_group(path)
    array = group.create_array("X", data=x, chunks=chunks, shards=shards)
    array.resize((times * n, p))
    down = n // (shards or chunks)[0]
    for file in list((path / "X/c").glob("*/*")):
        for copy in range(1, times):
            folder = path / f"X/c/{copy * down + int(file.parent.name)}"
            folder.mkdir(exist_ok=True)
            (folder / file.name).hardlink_to(file)
    noise = 6 * np.random.default_rng(1).normal(size=(times, n))
    y = (x[:, :: p // 5].sum(axis=1) + noise).ravel()
    group.create_array("y", data=y, chunks=(min(n, 50_000),))


def write_parquet(path, n, times):
    path.mkdir()
    for i in range(100):
        x, y = draw(n // 100, 100, i)
        columns = {f"x{j}": x[:, j] for j in range(100)}
        pq.write_table(pa.table({**columns, "y": y}), path / f"{i}.parquet")
        for copy in range(1, times):
            (path / f"{100 * copy + i}.parquet").hardlink_to(path / f"{i}.parquet")


def cases(lab, times, quick):
    """Yield each case's name, its number of chunks or files, and a level that keeps few columns."""
    n, p = (100_000, 5000) if quick else (1_000_000, 50_000)
    for kind, shape, chunks, shards, alpha in (
        ("tall", (n, 100), (n // 400, 100), None, 1e-12),
        ("sharded", (n, 100), (n // 400, 100), (n // 4, 100), 1e-12),
        ("wide", (2000, p), (2000, p // 400), None, 1e-6),
    ):
        if not (path := lab / f"{kind}-{times}.zarr").exists():
            write_zarr(path, *shape, chunks, shards, times)
        yield path.name, sum(zarr.open_array(path / a, mode="r").nchunks for a in "Xy"), alpha
    if not (path := lab / f"parquet-{times}").exists():
        write_parquet(path, n, times)
    yield path.name, 100 * times, 1e-12


def _compare(lab, server, given, times):
    row("data", "MB", "local", "bucket", "allowed", "MiB", "requests (each; at once)", "peer")
    row(*["---"] * 8)
    for name, units, alpha in cases(lab, times, given.quick):
        flags = ["--alpha", alpha, "--memory-limit", "1GiB", "--json"]
        local, remote, peer, polars = [], [], [], []
        cov = "float64" if times == 1 else "float32"  # At ten times the size it would take 16 GB.
        if times == 1:
            measured(*PCDIST, "select", lab / name, *flags)  # This compiles the kernels.
        for _ in range(1 if given.quick else 3):
            local.append(measured(*PCDIST, "select", lab / name, *flags))
            server.set(delay=DELAY, unchanging=True)
            remote.append(measured(*PCDIST, "select", f"s3://lab/{name}", *flags, *server.flags))
            counts = server.set(delay=DELAY, unchanging=True)
            if name.endswith(".zarr"):
                peer.append(measured(sys.executable, "-c", TENSORSTORE, server.url, name))
            else:
                command = sys.executable, "-c", POLARS, server.url
                peer.append(measured(*command, f"s3://lab/{name}", cov))
                polars.append(measured(*command, lab / name, cov))
            theirs = server.set()
        here, there = together(local), together(remote)
        answers = [json.loads(run.stdout)["selected"] for run in (here, there)]
        assert answers[0] == answers[1] != [], answers
        size = sum(file.stat().st_size for file in (lab / name).rglob("*") if file.is_file())
        row(
            name,
            size // 10**6,
            f"{here.seconds}" + (f"; Polars {together(polars).seconds}" if polars else ""),
            there.seconds,
            f"{1.3 * here.seconds + 1:.1f} s",
            round(there.mebibytes),
            f"{counts['requests']} ({counts['requests'] / units:.2f}; {counts['at once']})",
            f"{'Polars' if polars else 'TensorStore'} {together(peer).seconds}, "
            f"{theirs['requests']} requests",
        )


def speed(lab, server, given):
    _compare(lab, server, given, 1)


def larger(lab, server, given):
    _compare(lab, server, given, 10)


def transports(lab, server, given):
    next(cases(lab, 1, given.quick))
    row("library", "seconds", "of CPU", "requests", "at once")
    row(*["---"] * 5)
    for name in ("obstore", "PyArrow", "s3fs"):
        server.set(delay=DELAY)
        run, counts = measured(sys.executable, "-c", TRANSPORT, name, server.url), server.set()
        cpu = f"{float(run.stdout):.2f}"
        row(name, f"{run.seconds:.2f}", cpu, counts["requests"], counts["at once"])


def workers(lab, server, given):
    """Each worker has keys of its own, and the server caps the bandwidth of each key.

    The single worker reads only an eighth of the rows, in tasks of the same size, to save minutes.
    """
    import distributed

    import pcdist

    n, most = (320_000, 4) if given.quick else (3_000_000, 16)
    for name, rows in (("warm.zarr", 20_000), ("1.zarr", n // 8), (f"{most}.zarr", n)):
        x = np.random.default_rng(0).integers(-100, 100, (rows, 100), np.int8)
        group = zarr.create_group(lab / name, overwrite=True)
        group.create_array("X", data=x, chunks=(10_000, 100), compressors=None)
        group.create_array("y", data=x[:, 0] // 2 + x[::-1, 0] // 2, chunks=(100_000,))
    options = {"endpoint_url": server.url, "client_kwargs": {"region_name": "us-east-1"}}
    loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    dask, rates = [sys.executable, "-m", "dask"], {}
    with ExitStack() as stack, tempfile.TemporaryDirectory() as folder:
        shared = [*loopback, "--scheduler-file", f"{folder}/scheduler.json"]

        def start(*command, **more):
            environment = {**os.environ, "DASK_TEMPORARY_DIRECTORY": folder, **more}
            process = subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)

        start(*dask, "scheduler", "--port", "0", *shared)
        client = stack.enter_context(distributed.Client(scheduler_file=shared[-1], timeout=120))
        for count in (1, most):
            for i in range(len(client.nthreads()), count):
                flags = "--no-nanny", "--nthreads", "1", "--memory-limit", "0"
                start(*dask, "worker", *flags, *shared, AWS_ACCESS_KEY_ID=f"worker-{i}")
            client.wait_for_workers(count, timeout=300)
            run = {"client": client, "storage_options": options, "memory_limit": "1GiB"}
            server.set()
            warm = functools.partial(pcdist.select, "s3://lab/warm.zarr", storage_options=options)
            client.run(warm, client=False)  # Each process loads its libraries and kernels.
            warm(client=client)
            server.set(delay=DELAY, bandwidth=given.bandwidth * 1e6, unchanging=True)
            began = time.perf_counter()
            pcdist.select(f"s3://lab/{count}.zarr", **run)
            seconds, size = time.perf_counter() - began, server.set()["bytes"] / 1e6
            rates[count] = (n if count > 1 else n // 8) / seconds
            print(f"{count:2} workers: {size:.0f} MB in {seconds:.1f} s", flush=True)
        stack.close()
    print(f"At {given.bandwidth} MB/s each, {rates[most] / rates[1]:.1f} times the rows a second.")


def main():
    parts = {part.__name__: part for part in (speed, larger, workers, transports)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--bandwidth", type=float, default=1.0, help="MB/s for each worker")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="keep the data here")
    given = parser.parse_args()
    print(f"{os.cpu_count()} cores; load {os.getloadavg()[0]:.1f}")
    with tempfile.TemporaryDirectory() as temporary:
        lab = (
            (given.data or Path(temporary)).resolve() / ("quick" if given.quick else "full") / "lab"
        )
        lab.mkdir(parents=True, exist_ok=True)
        with in_process_of_its_own(lab.parent) as server:
            for name in given.parts or parts:
                print(f"\n## {name}", flush=True)
                parts[name](lab, server, given)


if __name__ == "__main__":
    main()
