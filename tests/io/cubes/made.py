"""A small mixed scene, ways to store it, and checks of what is read back."""

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.crs import CRS

import helen_dask as hd
from tests.files import UTM, WAVELENGTH

_RANDOM = np.random.default_rng(1)
ROWS, COLUMNS, BANDS = 14, 18, len(WAVELENGTH)
SPECTRA = _RANDOM.uniform(0.05, 0.6, (3, BANDS))
SHARES = _RANDOM.dirichlet([0.5] * 3, (ROWS, COLUMNS))
CUBE = (SHARES @ SPECTRA + _RANDOM.normal(0, 1e-3, (ROWS, COLUMNS, BANDS))).round(4)
COUNTS = np.round(CUBE * 1e4).astype("i2")
FIRST = CUBE.transpose(2, 0, 1)
IMAGE = ("y", "x", "band")


def reads(source, values=CUBE, wavelength=None, **options):
    cube = hd.open_cube(source, **options)
    np.testing.assert_allclose(cube.reflectance, values, 1e-5, 1e-4)
    np.testing.assert_allclose(cube.reflectance[3:9, 2:5], values[3:9, 2:5], 1e-5, 1e-4)
    if wavelength is not None:
        np.testing.assert_allclose(cube.wavelength, wavelength, 1e-6)
    return cube


def refused(source, message, **options):
    with pytest.raises(hd.InputError, match=message):
        hd.open_cube(source, **options)


def warns(message):
    return pytest.warns(hd.HelenWarning, match=message)


def lies_at(cube, transform=UTM, epsg=32611):
    assert cube.rio.crs.to_epsg() == epsg
    assert cube.rio.transform().almost_equals(transform, 1e-6 * abs(transform.determinant) ** 0.5)


def write_raster(path, values=CUBE, driver="GTiff", edit=None, **profile):
    height, width, count = values.shape
    profile = {"transform": UTM, "crs": "EPSG:32611", "dtype": values.dtype} | profile
    with rasterio.open(path, "w", driver, width, height, count, **profile) as raster:
        if edit:
            edit(raster)
        raster.write(values.transpose(2, 0, 1))
    return path


def with_wavelengths(raster, centres=WAVELENGTH):
    for band, centre in enumerate(centres, 1):
        raster.update_tags(band, wavelength=centre, wavelength_units="Nanometers")


def write_hdf5(path, arrays, **attrs):
    with h5py.File(path, "w") as file:
        file.update(arrays)
        file.attrs.update(attrs)
    return path


def write_netcdf(path, values=CUBE, dims=IMAGE, coords=None, engine="h5netcdf", **attrs):
    data = xr.Dataset({"rho": (dims, values, attrs)}, coords)
    if engine == "zarr":
        data.to_zarr(path, consolidated=False)
    else:
        data.to_netcdf(path, engine=engine)
    return path


def write_emit(path, west=10.0, mask=None):
    """A swath whose map is itself, mirrored from east to west."""
    rows, columns = np.mgrid[1 : ROWS + 1, COLUMNS:0:-1]
    arrays = {"location/glt_y": rows, "location/glt_x": columns}
    if mask is None:
        arrays |= {"reflectance": CUBE, "sensor_band_parameters/wavelengths": WAVELENGTH}
    else:
        arrays |= {"mask": mask, "sensor_band_parameters/mask_bands": ["Cloud flag", "Cirrus flag"]}
    place = [west, 0.001, 0, 30, 0, -0.001]
    return write_hdf5(path, arrays, geotransform=place, spatial_ref=CRS.from_epsg(4326).to_wkt())
