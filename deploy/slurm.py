"""Run `helen unmix` on SLURM workers. Whatever follows `--` goes to it.

python deploy/slurm.py --interface ib0 --jobs 8 -- --config job.toml --resume
"""

import argparse
import gc
import getpass
import itertools
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from dask_jobqueue import SLURMCluster
from distributed import SchedulerPlugin, Security

from helen_dask.background import repeated
from helen_dask.cli import main as helen

POLL_SECONDS = 30.0
_MOST_FAILED_ROUNDS = 3
_MOST_MARGIN_SECONDS = 300


def walltime_seconds(text: str) -> int:
    """In any of sbatch's forms. No limit is 0."""
    if text.upper() in ("UNLIMITED", "INFINITE"):
        return 0
    if not (form := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 02:00:00 or 1-12")
    parts = [int(part) for part in form[2].split(":")]
    units = (3600, 60, 1) if form[1] or len(parts) == 3 else (60, 1)
    return 86400 * int(form[1] or 0) + sum(n * unit for n, unit in zip(parts, units, strict=False))


def _walltime(text: str) -> str:
    walltime_seconds(text)
    return text


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--interface", required=True, help="the network that nodes share, such as ib0"
    )
    parser.add_argument("--jobs", type=int, default=4, help="kept running or queued at all times")
    parser.add_argument("--cores", type=int, default=16, help="for each job; one worker a core")
    parser.add_argument("--memory", default="32GB", help="for each job")
    parser.add_argument("--walltime", type=_walltime, default="02:00:00", help="for each job")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--print-script", action="store_true", help="and submit nothing")
    parser.add_argument("unmix", nargs="*")
    args = parser.parse_args(arguments)
    if min(args.jobs, args.cores) < 1:
        parser.error("--jobs and --cores must be 1 or more")
    return args


def lifetime_flags(walltime: str) -> list[str]:
    """Workers hand over what they hold and leave, a little before SLURM would kill them."""
    if not (seconds := walltime_seconds(walltime)):
        return []
    margin = min(_MOST_MARGIN_SECONDS, seconds / 5)
    return ["--lifetime", f"{seconds - margin:g}s", "--lifetime-stagger", f"{margin / 4:g}s"]


def tls_flags(security: Security, folder: Path) -> list[str]:
    flags = []
    for flag, text in (
        ("ca", security.tls_ca_file),
        ("cert", security.tls_client_cert),
        ("key", security.tls_client_key),
    ):
        (folder / flag).write_text(str(text))
        flags += [f"--tls-{flag}", str(folder / flag)]
    return flags


def queued_ids() -> set[str] | None:
    """Of the user's jobs that wait or run. None if SLURM does not answer."""
    command = ["squeue", "--noheader", "--all", "--format=%i", f"--user={getpass.getuser()}"]
    try:
        return set(subprocess.check_output(command, text=True, timeout=60).split())
    except (OSError, subprocess.SubprocessError):
        return None


class Jobs(SchedulerPlugin):
    """Replaces the jobs that have left SLURM's queue.

    Dask's `scale` and `adapt` do not: they go on counting a job of several workers after its end.
    """

    def __init__(self, cluster: Any, count: int) -> None:
        self.cluster, self.count = cluster, count
        self.numbers, self.failures, self.given_up = itertools.count(), 0, False
        self.started: set[str] = set()
        cluster.scheduler.add_plugin(self)

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self.started.add(str(scheduler.workers[worker].name).partition("-")[0])
        self.failures = 0

    async def _replace(self, ended: list[str]) -> None:
        await self.cluster.scale_down(ended)
        while len(self.cluster.worker_spec) < self.count:
            # Under a name that was used before, Dask might cancel the job for its forerunner.
            self.cluster.worker_spec[f"helen{next(self.numbers)}"] = self.cluster.new_spec
        await self.cluster

    def submit(self, ended: list[str]) -> bool:
        try:
            self.cluster.sync(self._replace, ended)
            return True
        except (OSError, RuntimeError) as error:
            print(f"A job could not be submitted. {error}", file=sys.stderr)
        gc.collect()  # Dask fails on closing if the error still holds on to the job
        return False

    def check(self) -> None:
        jobs = {name: self.cluster.workers.get(name) for name in list(self.cluster.worker_spec)}
        if self.given_up or (queued := queued_ids()) is None:
            return
        ended = [name for name, job in jobs.items() if not job or job.job_id not in queued]
        self.failures += len(set(ended) - self.started)
        if self.failures >= _MOST_FAILED_ROUNDS * self.count and not self.cluster.scheduler.workers:
            self.given_up = True
            print(
                f"{self.failures} SLURM jobs in a row ended before a worker had joined. "
                "Their slurm-*.out files say why.",
                file=sys.stderr,
            )
            os.kill(os.getpid(), signal.SIGTERM)  # which helen takes as a request to stop
        elif ended:
            print(f"replacing {len(ended)} of {self.count} SLURM jobs", file=sys.stderr)
            self.submit(ended)


def run(args: argparse.Namespace, private: str) -> int:
    # Other users share the network, so the cluster gets a certificate of its own for this run.
    security = Security.temporary()
    with SLURMCluster(
        job_name="helen",
        cores=args.cores,
        processes=args.cores,
        memory=args.memory,
        walltime=args.walltime,
        worker_extra_args=lifetime_flags(args.walltime),
        queue=args.queue,
        account=args.account,
        interface=args.interface,
        security=security,
        shared_temp_directory=private,
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        if args.print_script:
            print(cluster.job_script())
            return 0
        jobs = Jobs(cluster, args.jobs)
        if not jobs.submit([]):
            return 2
        joining = ["--scheduler", cluster.scheduler_address, "--wait", "86400"]
        with repeated(jobs.check, POLL_SECONDS):
            return helen(["unmix", *args.unmix, *joining, *tls_flags(security, Path(private))])


def main(args: argparse.Namespace) -> int:
    with tempfile.TemporaryDirectory(prefix=".helen-tls-", dir=Path.cwd()) as private:
        code = run(args, private)
        gc.collect()  # dask-jobqueue removes its key files only now, and must still find them
    return code


if __name__ == "__main__":
    sys.exit(main(parse()))
