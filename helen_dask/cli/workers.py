"""How local worker processes start. Only the standard library is imported here."""

import contextlib
import gc
import os
import signal
import sys
from importlib import import_module

# Dask's own setting makes glibc map and clear fresh pages for every small temporary array, and a
# chunk that is read into small pages spends as long on page faults as on decoding.
ALLOCATION = {
    "MALLOC_TRIM_THRESHOLD_": 64 << 20,
    "MALLOC_MMAP_THRESHOLD_": 16 << 20,
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",
}
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), 1)
# Dask hashes with this seed. Semaphores of a stopped worker are cleaned up, and need no warning.
_INTERPRETER = {"PYTHONHASHSEED": 6640, "PYTHONWARNINGS": "ignore:resource_tracker"}
_METHOD = "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"


def worker_allocation() -> dict[str, object]:
    return {f"distributed.nanny.pre-spawn-environ.{name}": v for name, v in ALLOCATION.items()}


def import_engine() -> None:
    """Import what a job needs, with the garbage collector off: imports leave little garbage."""
    if "helen_dask.api" in sys.modules:
        return
    gc.disable()
    try:
        import_module("helen_dask.api")
        import_module("distributed")
        gc.freeze()
    finally:
        gc.enable()


def preload_workers() -> None:
    """Import what workers need, once and while this process imports too. They fork from that.

    Call it before Dask is imported. Elsewhere than on Linux, forking is not safe.
    """
    if sys.platform != "linux" or _METHOD in os.environ or "DASK_SCHEDULER_ADDRESS" in os.environ:
        return
    from multiprocessing import forkserver

    for name, value in (ALLOCATION | _ONE_THREAD | _INTERPRETER).items():
        os.environ.setdefault(name, str(value))
    forkserver.set_forkserver_preload(["helen_dask.cli.preloaded"])
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)  # inherited: Ctrl-C is for us alone
    with contextlib.suppress(OSError):  # no room for its socket; then each worker starts afresh
        forkserver.ensure_running()
        os.environ[_METHOD] = "forkserver"
    signal.signal(signal.SIGINT, handler)
