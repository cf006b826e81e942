"""One file for each sensor, known by what only that sensor has. A new one is a line in a table."""

from helen_dask.io.cubes.readers.sensors import (
    aviris,
    emit,
    enmap_desis,
    neon,
    pace,
    prisma,
    tanager,
)

# Each takes an open HDF5 file and its location, and returns None if the file is not its own.
HDF5_PRODUCTS = (
    emit.read,
    aviris.read,
    neon.read,
    pace.read,
    prisma.read,
    tanager.read,
)
# Each takes an image's location and its count of bands, and returns None without its metadata.
METADATA_BESIDE = (enmap_desis.read,)
