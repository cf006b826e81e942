"""Compiling during a wait. The workers of a machine share it out, as they share numba's cache."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle
from typing import Any

from helen_dask.engine.cluster import active_client
from helen_dask.kernels.ahead import compile_ahead


def start_compiling(parts: Sequence[Sequence[str]]) -> list[Any]:
    """Futures of that work; none without a cluster. What fails is compiled when it is called."""
    if (client := active_client()) is None:
        return []
    by_host = defaultdict(list)
    for address, worker in client.scheduler_info(n_workers=-1)["workers"].items():
        by_host[worker["host"]].append(address)
    return [
        client.submit(compile_ahead, part, workers=address, allow_other_workers=True, pure=False)
        for addresses in by_host.values()
        for part, address in zip(parts, cycle(addresses))
    ]


@contextlib.contextmanager
def compiling_here(names: Sequence[str]) -> Iterator[None]:
    """In a thread of this process, which would otherwise only wait for the block's tasks."""
    with ThreadPoolExecutor(1) as thread:
        thread.submit(compile_ahead, names)
        yield


def wait_for(futures: list[Any]) -> None:
    if futures:
        from distributed import wait

        wait(futures)
