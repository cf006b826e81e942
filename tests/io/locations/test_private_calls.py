"""The calls of other libraries that are not public, so that a change in one is named here.

fsspec's coroutines (`_cat_file`, `_info`, `_exists`, `_ls`) are not among them: their underscore
marks them as asynchronous, and its manual documents them.
"""

import asyncio
import inspect

import dask
import numpy as np
import pytest
import s3fs
from distributed import Client
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import LocalStore, WrapperStore

from helen_dask.kernels.compile import inline
from tests.processes import cluster_in_threads

CHANGES = ("set", "set_if_not_exists", "set_sync", "delete", "delete_sync", "delete_dir", "clear")


@pytest.mark.parametrize("name", CHANGES)
def test_zarr_asks_before_each_change_on_a_disk(tmp_path, name):
    """io/stores/strict_zarr.py checks the lock in `_check_writable`."""

    class Refusing(LocalStore):
        def _check_writable(self):
            raise PermissionError

    value = default_buffer_prototype().buffer.from_bytes(b"1")
    arguments = ("a", value) if "set" in name else () if name == "clear" else ("a",)
    with pytest.raises(PermissionError):
        if inspect.iscoroutine(pending := getattr(Refusing(tmp_path), name)(*arguments)):
            asyncio.run(pending)


def test_zarr_has_the_methods_that_the_strict_store_overrides():
    assert "_with_store" in vars(WrapperStore) and "_get_many" in vars(Store)


def test_s3fs_counts_its_rounds_of_retries_in_an_attribute():
    """io/locations/systems.py lowers it."""
    assert "self.retries" in inspect.getsource(s3fs.S3FileSystem._call_s3)


def test_what_the_engine_reads_from_dask():
    """All in engine/cluster.py."""
    with cluster_in_threads() as cluster, Client(cluster) as client:
        assert dask.base.get_scheduler().__self__ is client and not client.scheduler_comm.closed()
        adaptive = cluster.adapt(maximum=3, interval="1h")
        assert cluster._adaptive is adaptive and adaptive.periodic_callback
        adaptive.stop()
        assert not adaptive.periodic_callback


def test_numba_can_compile_a_function_without_its_reference_counts():
    """kernels/compile.py asks for that with `_nrt`. Making an array is then refused."""
    with pytest.raises(Exception, match="NRT required but not enabled"):
        inline(lambda size: np.empty(size).size).compile("(intp,)")
