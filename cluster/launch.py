#!/usr/bin/env python
"""Run one pcdist command here, on workers that are jobs of Slurm, PBS, SGE or LSF.

\b
    launch.py slurm --jobs 8 --cores 16 --memory 64GB -- select DATA [FLAGS]

Run it from a folder that all nodes share. It needs the extra `cluster`.
"""

import logging
import os
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import click

_CLASSES = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster", "lsf": "LSFCluster"}
_GONE_SECONDS = 15  # A job with no worker for this long has ended: a restart takes less.


def private_settings(folder: Path) -> dict[str, str]:
    """Dask's settings, with a key for this run: whoever reaches a Dask port can run code."""
    from distributed import Security

    made, key, cert = Security.temporary(), folder / "key.pem", folder / "cert.pem"
    key.write_text(made.tls_client_key)
    cert.write_text(made.tls_client_cert)
    settings = {"COMM__REQUIRE_ENCRYPTION": "True", "COMM__TLS__CA_FILE": str(cert)}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        settings |= {f"COMM__TLS__{role}__KEY": str(key), f"COMM__TLS__{role}__CERT": str(cert)}
    # The memory manager would take the shared context from a worker that is idle for a moment.
    settings["SCHEDULER__ACTIVE_MEMORY_MANAGER__START"] = "False"
    return {f"DASK_DISTRIBUTED__{name}": value for name, value in settings.items()}


def keep_jobs(cluster: Any, jobs: int, client: subprocess.Popen[bytes]) -> None:
    """Until the client ends, submit a new job for each one that has run and ended."""
    from distributed import Status

    last_seen: dict[str, float] = {}

    async def submit() -> None:
        cluster.scale(jobs=jobs)
        try:
            await cluster  # `scale` alone would only log a refusal.
        except (OSError, RuntimeError):
            logging.getLogger("tornado.application").disabled = True  # It would repeat it.
            for job in cluster.workers.values():
                if job.job_id is None:  # Dask cannot close a job that never started.
                    job.status = Status.closed
            raise

    while client.poll() is None:
        names = {worker.name for worker in list(cluster.scheduler.workers.values())}
        for job, spec in list(cluster.worker_spec.items()):
            if names & {f"{job}{suffix}" for suffix in spec.get("group", [""])}:
                last_seen[job] = time.monotonic()
            elif job in last_seen and time.monotonic() > last_seen[job] + _GONE_SECONDS:
                del last_seen[job]
                cluster.sync(cluster.scale_down, [job])
        if len(cluster.worker_spec) < jobs:
            cluster.sync(submit)
        time.sleep(0.2)


@click.command(help=__doc__)
@click.argument("system", type=click.Choice(list(_CLASSES)))
@click.argument("command", nargs=-1, required=True)
@click.option("--jobs", type=click.IntRange(1), default=4, show_default=True, help="Jobs to keep.")
@click.option("--cores", type=click.IntRange(1), default=1, help="Workers in each job.")
@click.option("--memory", required=True, metavar="SIZE", help="Memory of each job.")
@click.option("--minutes", type=click.IntRange(1), default=60, help="Wall time of each job.")
@click.option("--queue", help="The queue or partition.")
@click.option("--account", help="The account or project to charge.")
@click.option("--interface", help="The network to use, such as ib0.  [default: the host name's]")
@click.option("--directive", multiple=True, help="A further directive for the job script.")
@click.option("--skip", multiple=True, help="Leave out directives with this text, such as --mem.")
@click.option("--wait", default=3600, show_default=True, help="Seconds to wait with no worker.")
@click.option("--dry-run", is_flag=True, help="Print the job script, and submit nothing.")
def main(system: str, command: tuple[str, ...], **given: Any) -> None:
    try:
        import cryptography  # noqa: F401
        import dask
        import dask_jobqueue
    except ImportError as error:
        raise click.UsageError(
            f"{error}. In pcdist's source, run: pip install '.[cluster]'"
        ) from error

    # Importing dask_jobqueue replaces the handler of Ctrl-C.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    hours, minutes = divmod(given["minutes"], 60)
    lifetime = 60 * given["minutes"] * 9 // 10  # Workers hand over their results before the end.
    network = {} if given["interface"] else {"host": socket.gethostname()}

    with tempfile.TemporaryDirectory(prefix=".pcdist-", dir=Path.cwd()) as folder:
        settings = private_settings(Path(folder))
        os.environ.update(settings)
        dask.config.refresh()
        with getattr(dask_jobqueue, _CLASSES[system])(
            cores=given["cores"],
            processes=given["cores"],
            memory=given["memory"],
            walltime=f"{hours:02}:{minutes:02}{'' if system == 'lsf' else ':00'}",
            queue=given["queue"],
            interface=given["interface"],
            protocol="tls://",
            python=shlex.quote(sys.executable),
            job_extra_directives=list(given["directive"]) or None,
            job_directives_skip=list(given["skip"]) or None,
            job_script_prologue=[
                *(dask.config.get(f"jobqueue.{system}.job-script-prologue", None) or ()),
                *(f"export {name}={shlex.quote(value)}" for name, value in settings.items()),
            ],
            worker_extra_args=[
                *("--lifetime", f"{lifetime}s", "--lifetime-stagger", f"{lifetime // 20}s"),
                *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
            ],
            scheduler_options={"dashboard_address": "127.0.0.1:0", **network},
            **{"project" if system in ("sge", "lsf") else "account": given["account"]},
        ) as cluster:
            if given["dry_run"]:
                click.echo(cluster.job_script())
                return
            port = cluster.scheduler.http_server.port
            click.echo(f"The dashboard is at http://127.0.0.1:{port}/status", err=True)
            place = ["--scheduler", cluster.scheduler_address, f"--worker-timeout={given['wait']}"]
            pcdist = [sys.executable, "-m", "pcdist", command[0], *place, *command[1:]]
            # In a session of its own, the client gets each signal once: from here.
            with subprocess.Popen(pcdist, start_new_session=True) as client:
                for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                    signal.signal(number, lambda number, _: client.send_signal(number))
                try:
                    keep_jobs(cluster, given["jobs"], client)
                except (OSError, RuntimeError) as error:
                    client.kill()
                    raise click.UsageError(f"The job was not accepted: {error}") from error
    sys.exit(client.returncode if client.returncode >= 0 else 128 - client.returncode)


if __name__ == "__main__":
    main()
