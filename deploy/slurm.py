"""Run `helen unmix` on SLURM workers. Whatever follows `--` goes to it.

python deploy/slurm.py --interface ib0 --jobs 8 -- --config job.toml --resume
"""

import argparse
import gc
import sys
import tempfile
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Security

from helen_dask.cli import main as helen


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--interface", required=True, help="the network that nodes share, such as ib0"
    )
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=16, help="for each job; one worker a core")
    parser.add_argument("--memory", default="32GB", help="for each job")
    parser.add_argument("--walltime", default="02:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--print-script", action="store_true", help="and submit nothing")
    parser.add_argument("unmix", nargs="*")
    return parser.parse_args(arguments)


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


def run(args: argparse.Namespace, private: str) -> int:
    # Other users share the network, so the cluster gets a certificate of its own for this run.
    security = Security.temporary()
    with SLURMCluster(
        job_name="helen",
        cores=args.cores,
        processes=args.cores,
        memory=args.memory,
        walltime=args.walltime,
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
        cluster.scale(jobs=args.jobs)
        joining = ["--scheduler", cluster.scheduler_address, "--wait", "86400"]
        return helen(["unmix", *args.unmix, *joining, *tls_flags(security, Path(private))])


def main(args: argparse.Namespace) -> int:
    with tempfile.TemporaryDirectory(prefix=".helen-tls-", dir=Path.cwd()) as private:
        code = run(args, private)
        gc.collect()  # dask-jobqueue removes its key files only now, and must still find them
    return code


if __name__ == "__main__":
    sys.exit(main(parse()))
