"""Compiling ahead of need. The workers of a machine share it out, as they share numba's cache."""

from collections import defaultdict
from collections.abc import Sequence
from importlib import import_module
from itertools import cycle
from typing import Any

from helen_dask.engine.cluster import active_client
from helen_dask.kernels.ahead import OF_THE_START, compile_ahead, compile_share


def load_for_start() -> None:
    """Load what the start needs. It is not imported with the package: workers seldom need it."""
    compile_ahead(OF_THE_START)
    import_module("scipy.optimize")


def start_compiling(parts: Sequence[Sequence[str]]) -> list[Any]:
    """Futures of that work; none without a cluster. What fails is compiled when it is called."""
    if (client := active_client()) is None:
        return []
    by_host = defaultdict(list)
    for address, worker in client.scheduler_info(n_workers=-1)["workers"].items():
        by_host[worker["host"]].append(address)
    return [
        client.submit(compile_share, part, workers=address, allow_other_workers=True, pure=False)
        for addresses in by_host.values()
        for part, address in zip(parts, cycle(addresses))
    ]


def wait_for(futures: list[Any]) -> None:
    if futures:
        from distributed import wait

        wait(futures)
