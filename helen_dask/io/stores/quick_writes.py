"""Writing Zarr to a disk directly, which takes less time than going through Zarr's event loop."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numcodecs
import numpy as np
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import LocalStore, MemoryStore

from helen_dask.io.locations.paths import is_remote
from helen_dask.io.stores.guarded import remove
from helen_dask.io.stores.strict_zarr import plain_store

# With a checksum, since a fast codec can turn a damaged chunk into other numbers without an error.
CODECS = (BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"), Crc32cCodec())
_BLOSC, _CHECKSUM = numcodecs.Blosc("lz4", 3, numcodecs.Blosc.SHUFFLE), numcodecs.CRC32C("end")


def write_block(array: Any, block: tuple[int, ...], values: np.ndarray) -> None:
    """Write one chunk of an array that has `CODECS`. `values` may lack leading axes of length 1."""
    values = values.reshape((1,) * (array.ndim - values.ndim) + values.shape)
    if not isinstance(array.store, LocalStore):
        array.set_block_selection(block, values)
        return
    if values.shape != array.chunks:  # a chunk at the edge is stored whole too
        beyond = [(0, whole - size) for whole, size in zip(array.chunks, values.shape, strict=True)]
        values = np.pad(values, beyond, constant_values=array.fill_value)
    stored = np.ascontiguousarray(values, array.dtype.newbyteorder("<"))
    data = default_buffer_prototype().buffer.from_array_like(
        _CHECKSUM.encode(_BLOSC.encode(stored))
    )
    array.store.set_sync(f"{array.path}/{array.metadata.encode_chunk_key(block)}", data)


@contextlib.contextmanager
def small_store(location: str) -> Iterator[Any]:
    """A store that is to replace whatever is there. For a disk, it is built in memory first."""
    store, files = plain_store(location, False), dict[str, Any]()
    if is_remote(location):
        yield store
        return
    yield MemoryStore(files)
    remove(location)
    for key, data in files.items():
        store.set_sync(key, data)
