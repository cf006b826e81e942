"""The cluster or machine that a job runs on: its size, and whether its workers can do the job."""

import contextlib
import math
import pickle
import platform
import sys
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import dask
import psutil
from dask.system import CPU_COUNT

from helen_dask import __version__
from helen_dask.engine.waiting import running_workers, wake
from helen_dask.errors import InputError
from helen_dask.io.locations.outages import OutageError
from helen_dask.io.locations.paths import exists, is_remote, redact_url
from helen_dask.io.stores.strict_zarr import is_zarr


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


def _local_threads() -> int:
    return 1 if dask.base.get_scheduler() is dask.local.get_sync else CPU_COUNT


def _expected_workers(client: Any) -> int:
    """How many workers have been asked for, or 0 if nothing says.

    The Dask setting `helen.expected-workers` comes first, and then the client's cluster object: its
    adaptive maximum if that is finite, or else the size that it was scaled to.
    """
    if (stated := dask.config.get("helen.expected-workers", None)) is not None:
        if not str(stated).isdecimal():
            raise InputError(f"helen.expected-workers is {stated!r}; give a whole number.")
        return int(stated)
    adaptive: Any = getattr(client.cluster, "_adaptive", None)  # Dask has no public way to it
    if getattr(adaptive, "periodic_callback", None) and math.isfinite(adaptive.maximum):
        return int(adaptive.maximum)
    return len(getattr(client.cluster, "plan", ()))


def resources() -> Resources:
    """The cluster to plan for: the workers present or on their way, each like the smallest."""
    client = active_client()
    if client is None:
        return Resources(1, _local_threads(), machine_memory() // 2)
    workers = list(client.scheduler_info(n_workers=-1)["workers"].values())
    count = max(len(workers), _expected_workers(client), 1)
    if not workers:  # an adaptive cluster, as yet empty
        return Resources(count, 1, 2 << 30)
    least = min(workers, key=lambda w: (w["memory_limit"] or machine_memory()) / w["nthreads"])
    return Resources(count, least["nthreads"], least["memory_limit"] or machine_memory() // count)


def check_python(client: Any) -> None:
    """Refuse a cluster on another minor version of Python, which could not unpickle the tasks."""
    # This function is sent by its name, so that any version can run it.
    versions = {"The scheduler": client.run_on_scheduler(platform.python_version_tuple)}
    for address, found in client.run(platform.python_version_tuple, on_error="ignore").items():
        versions[f"Worker {redact_url(address)}"] = found
    ours = ".".join(platform.python_version_tuple()[:2])
    for who, version in versions.items():
        if (theirs := ".".join(version[:2])) != ours:
            raise InputError(
                f"{who} runs Python {theirs}, and the client runs Python {ours}. Dask needs the "
                "same version on both."
            )


def check_workers(locations: Iterable[str]) -> None:
    """Raise `InputError` unless the cluster has our versions, and its workers see `locations`."""
    if (client := active_client()) is None:
        return

    if not running_workers(client):  # an adaptive cluster, whose workers the plan must know too
        wake(client)
    check_python(client)

    # Defined here so that it is sent whole: where the package is missing it could not be imported.
    def inspect(packed: bytes, version: str) -> tuple[str | None, dict[str, Any]]:
        try:
            import helen_dask
        except ImportError:
            return None, {}
        if helen_dask.__version__ != version:
            return helen_dask.__version__, {}
        from helen_dask.engine.cluster import unreachable

        return version, unreachable(pickle.loads(packed))

    paths = list(locations)
    some = pickle.dumps(paths[:8] + paths[8:][-2:])
    answers = {"The scheduler": client.run_on_scheduler(inspect, pickle.dumps([]), __version__)}
    for address, answer in client.run(inspect, some, __version__, on_error="ignore").items():
        answers[f"Worker {redact_url(address)}"] = answer
    for who, (version, problems) in answers.items():
        if version != __version__:
            has = f"has helen-dask {version}" if version else "cannot import helen_dask"
            raise InputError(f"{who} {has}. Install version {__version__} there, as on the client.")
        for location, (reason, outage) in problems.items():
            if outage:
                raise OutageError(f"{who} cannot see {location}{reason}.")
            fix = (
                "Give workers the same credentials and extras, or pass storage_options"
                if is_remote(location)
                else "Use a shared disk or a bucket"
            )
            raise InputError(f"{who} cannot see {location}{reason}. {fix}.")


def unreachable(locations: list[str]) -> dict[str, tuple[str, bool]]:
    """The locations that this process cannot reach, with any reason and whether it is an outage."""
    problems = {}
    for location in locations:
        try:
            if not (exists(location) or is_zarr(location)):
                problems[redact_url(location)] = "", False
        except InputError as error:
            reason = f" ({str(error).rstrip('.')})"
            problems[redact_url(location)] = reason, isinstance(error, OutageError)
    return problems


@contextlib.contextmanager
def noting_a_lost_scheduler() -> Iterator[None]:
    """Add advice to the error that Dask raises for a lost scheduler, and keep its type."""
    client = active_client()
    first_stream = client and client.scheduler_comm
    try:
        yield
    except Exception as error:
        if client is not None and scheduler_is_lost(client, error, first_stream):
            error.add_note(
                "The connection to the scheduler was lost. With a new client, unmix goes on from "
                "the checkpoint of its output if it is called with resume=True."
            )
        raise


def scheduler_is_lost(client: Any, error: BaseException, first_stream: Any) -> bool:
    """Whether `error` came from losing the scheduler, even if the client has since reconnected.

    `first_stream` is the client's `scheduler_comm` of when the work began.
    """
    from distributed.comm import CommClosedError

    reason, stream = getattr(error, "reason", None), client.scheduler_comm
    # The scheduler drops a client's data with its connection, and later work then lacks that.
    if reason == "scheduler-connection-lost" or (
        reason == "lost dependencies" and stream is not first_stream
    ):
        return True
    # The client's status still says "running" for a moment.
    if client.status != "running" or stream is None or stream.closed():
        return True
    return isinstance(error, CommClosedError) and "Client->Scheduler" in str(error)
