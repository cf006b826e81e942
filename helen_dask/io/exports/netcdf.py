"""NetCDF-4, written so that a full disk is an error and not a crash."""

import io
import os
import uuid
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from helen_dask.io.geometry.rotated import for_a_file
from helen_dask.io.stores.store import stamped


class _PatientFile(io.FileIO):
    """A file whose writes never fail, as far as HDF5 can tell.

    After a failed write HDF5 cannot close its file, and later crashes the process. So the first
    failure is only noted, and what comes after it is kept in memory until the file is closed.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, view = self.tell(), memoryview(data).cast("B")
        try:
            while not self.failure and (done := self.tell() - start) < len(view):
                super().write(view[done:])
        except OSError as error:
            self.failure = error
        if self.failure:
            self._unwritten.append((start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for offset, data in self._unwritten:
            low, high = max(offset, start), min(offset + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        self.seek(start + len(view))
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def passed(self, block: np.ndarray) -> np.ndarray:
        """Each chunk comes by here, so that the work stops at the first one after a failure."""
        if self.failure:
            raise self.failure
        return block


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    data = for_a_file(result).copy()
    data = data if "helen_format" in data.attrs else stamped(data)
    data = data.reset_index(
        [d for d in data.dims if isinstance(data.indexes.get(d), pd.MultiIndex)]
    )
    data.attrs = {
        key: int(value) if isinstance(value, bool) else value for key, value in data.attrs.items()
    }
    with _PatientFile(path) as file:
        for variable in data.variables.values():
            variable.attrs |= {
                key: value for key, value in variable.encoding.items() if key == "grid_mapping"
            }
            variable.encoding = {}
            if variable.chunks and variable.ndim > 1 and variable.size:
                lazy = variable.data
                variable.encoding = {"zlib": True, "complevel": 1, "chunksizes": lazy.chunksize}
                name = f"checked-{uuid.uuid4().hex}"
                variable.data = lazy.map_blocks(file.passed, meta=lazy._meta, name=name)
        with dask.config.set(scheduler="synchronous"):  # the file is on this machine only
            data.to_netcdf(file, engine="h5netcdf")
        if file.failure:
            raise file.failure
        os.fsync(file.fileno())  # a network disk may say only now that it is full
