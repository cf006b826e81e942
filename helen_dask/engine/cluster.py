"""What the engine needs to know of wherever it runs."""

import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import dask
import psutil
from dask.system import CPU_COUNT

from helen_dask import __version__
from helen_dask.errors import InputError
from helen_dask.io.locations.paths import is_remote, shown


class Resources(NamedTuple):
    workers: int
    threads: int  # of each worker
    memory: int  # of each worker, in bytes


def active_client() -> Any:
    """The client that Dask would compute on, or None. It never starts one."""
    if "distributed" not in sys.modules:
        return None
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if isinstance(client, sys.modules["distributed"].Client) else None


def machine_memory() -> int:
    if "distributed" in sys.modules:  # it knows a container's limit too
        from distributed.system import MEMORY_LIMIT

        return int(MEMORY_LIMIT)
    return int(psutil.virtual_memory().total)


def resources() -> Resources:
    client = active_client()
    if client is None:
        alone = dask.base.get_scheduler() is dask.local.get_sync
        return Resources(1, 1 if alone else CPU_COUNT, machine_memory() // 2)
    workers = list(client.scheduler_info(n_workers=-1)["workers"].values())
    if not workers:  # an adaptive cluster, as yet empty
        return Resources(1, 1, 2 << 30)
    least = min(workers, key=lambda w: (w["memory_limit"] or machine_memory()) / w["nthreads"])
    return Resources(
        len(workers), least["nthreads"], least["memory_limit"] or machine_memory() // len(workers)
    )


def check_workers(locations: Iterable[str]) -> None:
    """Say now, and plainly, what would otherwise be a traceback from some task."""
    if (client := active_client()) is None:
        return

    # Defined here so that it is sent whole: where the package is missing it could not be imported.
    def inspect(locations: list[str]) -> tuple[str | None, list[str]]:
        try:
            import fsspec

            import helen_dask
        except ImportError:
            return None, []

        def visible(location: str) -> bool:
            try:
                files, path = fsspec.core.url_to_fs(location, skip_instance_cache=True)
                return bool(files.exists(path))
            except Exception:
                return False

        return helen_dask.__version__, [location for location in locations if not visible(location)]

    answers = {"The scheduler": client.run_on_scheduler(inspect, [])}
    paths = list(locations)
    for address, answer in client.run(
        inspect, paths[:8] + paths[8:][-2:], on_error="ignore"
    ).items():
        answers[f"Worker {shown(address)}"] = answer
    for who, (version, unseen) in answers.items():
        if version != __version__:
            has = f"has helen-dask {version}" if version else "cannot import helen_dask"
            raise InputError(f"{who} {has}. Install version {__version__} there, as on the client.")
        if unseen:
            fix = (
                "Give workers the same credentials and extras"
                if is_remote(unseen[0])
                else "Use a shared disk or a bucket"
            )
            raise InputError(f"{who} cannot see {shown(unseen[0])}. {fix}.")
