"""Starting a local cluster on loopback, or joining one."""

import argparse
import contextlib
import logging
import os
import signal
from collections.abc import Iterator
from typing import Any

from helen_dask.cli.joining import TLS_OPTIONS, joined
from helen_dask.cli.workers import worker_allocation
from helen_dask.errors import InputError

_LEAST_MEMORY = 500 * 10**6
_USUAL_MEMORY = 1 << 30


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("cluster")
    group.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="local workers (default: one per core); with --scheduler, how many to wait for",
    )
    group.add_argument("--memory-limit", metavar="SIZE", help="for each local worker, as in 2GB")
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="join this cluster (default: DASK_SCHEDULER_ADDRESS)"
    )
    group.add_argument(
        "--wait",
        type=float,
        metavar="SECONDS",
        help="for its workers (default: 600), and for it to start",
    )
    for name, what in zip(TLS_OPTIONS, ("authority", "certificate", "key"), strict=True):
        group.add_argument(
            f"--{name.replace('_', '-')}", metavar="FILE", help=f"TLS {what}, as PEM"
        )


def local_resources(args: argparse.Namespace) -> tuple[int, int]:
    """The number of local workers, and the memory of each."""
    from dask.system import CPU_COUNT
    from dask.utils import parse_bytes
    from distributed.system import MEMORY_LIMIT

    if args.workers is not None and args.workers < 1:
        raise InputError(f"--workers is {args.workers}; give 1 or more.")
    try:
        memory = parse_bytes(args.memory_limit) if args.memory_limit else None
    except ValueError:
        memory = 0
    if memory is not None and memory < _LEAST_MEMORY:
        raise InputError(
            f"--memory-limit is {args.memory_limit!r}; give a size of 500MB or more, as in 2GB."
        )
    workers = args.workers or max(1, min(CPU_COUNT, MEMORY_LIMIT // (memory or _USUAL_MEMORY)))
    return workers, memory or MEMORY_LIMIT // workers


@contextlib.contextmanager
def connected(args: argparse.Namespace) -> Iterator[Any]:
    """Yield a client of the cluster that the flags name, or of a new local one."""
    import dask
    import distributed  # noqa: F401  (loads its configuration)

    address = args.scheduler or dask.config.get("scheduler-address", None)
    if not address and any(getattr(args, name) for name in TLS_OPTIONS):
        raise InputError("The TLS options are for joining a cluster. Give --scheduler too.")
    workers, memory = local_resources(args)
    with joined(address, args) if address else _local(workers, memory) as client:
        yield client


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextlib.contextmanager
def _local(workers: int, memory: int) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster

    # These measurements take the GIL from the tasks, and no dashboard is there to show them.
    quiet = {
        "distributed.admin.system-monitor.interval": "2s",
        "distributed.admin.tick.interval": "500ms",
        "distributed.worker.profile.enabled": False,
        "distributed.admin.system-monitor.gil.enabled": False,
    }
    with dask.config.set(quiet | worker_allocation()):
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.WARNING if os.environ.get("HELEN_TRACEBACK") else logging.CRITICAL,
        )
        with cluster, Client(cluster, direct_to_workers=True) as client:
            # Ctrl-C reaches the whole process group, and only this process should act on it.
            client.run(_ignore_interrupts)
            yield client
