"""Any NetCDF or HDF5 file with a 3-D variable."""

from collections.abc import Iterator
from contextlib import contextmanager

import h5py
import numpy as np
import xarray as xr

from helen_dask.io.cubes.readers.choice import choose_variable
from helen_dask.io.cubes.readers.hdf5 import Hdf5Values
from helen_dask.io.cubes.readers.labelled import label
from helen_dask.io.cubes.source import AxesValues, Source
from helen_dask.io.locations.files import open_file
from helen_dask.io.locations.paths import filesystem, is_remote, shown


@contextmanager
def _opened(location: str, **options: str) -> Iterator[xr.Dataset]:
    _, path = filesystem(location)
    with open_file(location) as stream:
        # By path, SciPy maps a classic file; from a stream it would read it whole.
        by_path = options["engine"] == "scipy" and not is_remote(location)
        with xr.open_dataset(path if by_path else stream, decode_cf=False, **options) as data:  # type: ignore[arg-type]
            yield data


def read_netcdf4(file: h5py.File, location: str, variable: str | None) -> Source:
    cubes: list[str] = []
    file.visititems(
        lambda name, item: cubes.append(name) if getattr(item, "ndim", 0) == 3 else None
    )
    path = choose_variable(cubes, variable, location)
    group, _, name = path.rpartition("/")
    with _opened(location, engine="h5netcdf", group=group or "/", phony_dims="access") as data:
        labels = label(data, name, shown(location))
    return Source(
        "NetCDF", Hdf5Values(location, file[path], labels.axes), files=(location,), **labels.facts
    )


class ClassicValues(AxesValues):
    name: str

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        with _opened(self.location, engine="scipy") as data:
            return data.variables[self.name][index].values


def read_netcdf3(location: str, variable: str | None) -> Source:
    with _opened(location, engine="scipy") as data:
        labels = label(data, variable, shown(location))
        values = ClassicValues(location, data[labels.name].shape, labels.axes)
    values.name = labels.name
    return Source("NetCDF", values, files=(location,), **labels.facts)
