"""Georeferencing is kept, or its loss is said; and a mask must lie on its cube."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio.control import GroundControlPoint

import helen_dask as hd
from tests.files import UTM, WAVELENGTH, write_envi
from tests.io.cubes.made import (
    COLUMNS,
    CUBE,
    ROWS,
    lies_at,
    reads,
    refused,
    warns,
    with_wavelengths,
    write_emit,
    write_netcdf,
    write_raster,
)  # fmt: skip

HERE = Path()
SOUTH_UP = UTM @ Affine.scale(1, -1)
DEGREES = Affine(0.001, 0, 10, 0, -0.001, 30)
DOWN, ACROSS = np.arange(ROWS) + 0.5, np.arange(COLUMNS) + 0.5
OBLONG = (
    Affine.translation(5e5, 4e6) @ Affine.scale(5, 3) @ Affine.rotation(30) @ Affine.scale(1, -1)
)
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.mark.parametrize("transform", [SOUTH_UP, UTM @ Affine.rotation(-70), OBLONG])
def test_envi_grids_as_gdal_wrote_them(transform):
    with rasterio.open(write_raster("a.img", CUBE, "ENVI", transform=transform)) as raster:
        assert raster.transform.almost_equals(transform)
    lies_at(reads("a.img"), transform)


@pytest.mark.parametrize("epsg", [23032, 25832, 3035, 28355, 26911, 2227])
@pytest.mark.parametrize("driver", ["ENVI", "HFA"])
def test_any_crs_as_gdal_wrote_it(driver, epsg):
    lies_at(reads(write_raster("a.img", CUBE, driver, crs=f"EPSG:{epsg}")), UTM, epsg)


@pytest.mark.parametrize(("driver", "turn"), [("netCDF", 0), ("netCDF", 20), ("Zarr", 0)])
def test_containers_as_gdal_wrote_them(driver, turn):
    transform = UTM @ Affine.rotation(turn)
    write_raster("a.tif", transform=transform, edit=with_wavelengths)
    rasterio.shutil.copy("a.tif", "b", driver=driver)
    lies_at(reads("b", CUBE, WAVELENGTH if driver == "netCDF" else None), transform)


def envi_at(rest, name="UTM", more=""):
    extra = f"map info = {{{name}, 1, 1, 500000, 4000000, 30, 30, {rest}}}\n{more}"
    return write_envi(HERE, CUBE, extra=extra)


@pytest.mark.parametrize(
    ("rest", "epsg"),
    [
        ("32, North, European 1950", 23032),
        ("32, North, ETRS-89, units=Meters", 25832),
        ("55, South, Geocentric Datum of Australia 1994", 28355),
        ("11, North, North America 1927", 26711),
        ("11, North, North America 1983", 26911),
        ("11, North, WGS-72", 32211),
    ],
)
def test_datums_by_their_envi_names(rest, epsg):
    lies_at(reads(envi_at(rest)), UTM, epsg)


def test_other_units_and_projections_of_envi():
    for unit, metres in (("Km", 1000), ("Feet", 0.3048)):
        crs = reads(envi_at(f"11, North, WGS-84, units={unit}")).rio.crs
        assert crs.linear_units_factor[1] == pytest.approx(metres)
    albers = "projection info = {9, 6378137, 6356752.3, 23, -96, 0, 0, 29.5, 45.5, WGS-84, A}"
    crs = reads(envi_at("WGS-84", "Albers Conical Equal Area", albers)).rio.crs
    assert (crs.to_dict()["proj"], crs.to_dict()["lon_0"]) == ("aea", -96)
    with warns("Adindan.*no CRS"):
        assert reads(envi_at("36, North, Adindan")).rio.transform() == UTM
    with warns("half turn"):
        lies_at(reads(envi_at("11, North, rotation=180.000")), UTM @ Affine.rotation(180))


@pytest.mark.parametrize("false_easting", [500, 500000])
def test_axes_in_kilometres(false_easting):
    mapping = {
        "grid_mapping_name": "transverse_mercator",
        "longitude_of_central_meridian": -117.0,
        "latitude_of_projection_origin": 0.0,
        "scale_factor_at_central_meridian": 0.9996,
        "false_easting": false_easting,
    }
    coords = {
        "y": ("y", 4000 - 0.03 * DOWN, {"units": "km"}),
        "x": ("x", 500 + 0.03 * ACROSS, {"units": "km"}),
        "tm": ((), 0, mapping),
    }
    cube = reads(write_netcdf("a.nc", coords=coords, grid_mapping="tm"))
    assert cube.rio.transform().almost_equals(UTM) and cube.rio.crs.to_dict()["zone"] == 11


def test_plain_latitudes_and_longitudes():
    north, east = 30 - 0.001 * DOWN, 10 + 0.001 * ACROSS
    dims = ("lat", "lon", "band")
    lies_at(reads(write_netcdf("a.nc", CUBE, dims, {"lat": north, "lon": east})), DEGREES, 4326)
    with warns("unevenly spaced"):
        reads(write_netcdf("b.nc", CUBE, dims, {"lat": north, "lon": east + 1e-4 * ACROSS**2}))
    lon, lat = np.meshgrid(east, north)
    planes = {"latitude": (("y", "x"), lat), "longitude": (("y", "x"), lon)}
    lies_at(reads(write_netcdf("c.nc", coords=planes)), DEGREES, 4326)
    planes["latitude"] = (("y", "x"), lat + 1e-4 * ACROSS**2)
    with warns("a latitude and a longitude for each pixel"):
        assert reads(write_netcdf("d.nc", coords=planes)).rio.crs is None
    with warns("grid mapping 'gone'"):
        reads(write_netcdf("e.nc", coords={"y": -30 * DOWN, "x": 30 * ACROSS}, grid_mapping="gone"))


@pytest.mark.parametrize("driver", ["GTiff", "ENVI"])
def test_control_points(driver):
    def through(name, bend):
        corners = [(row, column) for row in (0, ROWS) for column in (0, COLUMNS)]
        points = [GroundControlPoint(r, c, *UTM @ (c + bend * r * c, r)) for r, c in corners]
        return write_raster(name, CUBE, driver, transform=None, gcps=points)

    lies_at(reads(through("flat", 0)))
    with warns("control points"):
        assert reads(through("bent", 0.1)).rio.crs is None


def left_out(cube):
    return cube.reflectance.isnull().any("band").values


def test_masks_on_a_swath():
    west = np.zeros((ROWS, COLUMNS, 2), "u1")
    west[:, :5] = 1
    swath, flagged = write_emit("rfl.nc"), west[..., 0] > 0
    assert (left_out(hd.open_cube(swath, mask=write_emit("own.nc", mask=west))) == flagged).all()
    for start in (-100, 10.008):
        refused(swath, "another granule", mask=write_emit("other.nc", start, west))
    # The swath is its map mirrored.
    on_map = {"transform": DEGREES, "crs": "EPSG:4326"}
    finer = on_map | {"transform": DEGREES @ Affine.scale(0.5)}
    raster = write_raster("m.tif", west.repeat(2, 0).repeat(2, 1), **finer)
    assert (left_out(hd.open_cube(swath, mask=raster)) == flagged[:, ::-1]).all()
    placed = write_raster("ortho.tif", **on_map)
    assert (left_out(hd.open_cube(placed, mask="own.nc")) == flagged[:, ::-1]).all()
    refused(swath, "does not overlap", mask=write_raster("far.tif", west))
    refused("far.tif", "does not overlap", mask="own.nc")


def test_a_mask_by_its_envi_header():
    flags = np.zeros((ROWS, COLUMNS, 1), "u1")
    flags[3] = 1
    write_raster("m.img", flags, "ENVI")
    assert (left_out(hd.open_cube(write_raster("a.tif"), mask="m.hdr")) == flags[..., 0]).all()
