"""What the real odc-stac and stackstac make of local files."""

import datetime

import numpy as np
import odc.stac
import pystac
import pytest
import rasterio
import stackstac
from affine import Affine

import helen_dask as hd
from helen_dask.io.cubes.band_variables import bands_as_array
from helen_dask.io.cubes.in_memory import as_cube
from helen_dask.io.geometry.grid import grid_of
from tests.files import WAVELENGTH
from tests.io.cubes.made import COLUMNS, COUNTS, CUBE, ROWS, lies_at, warns, write_raster

GRID = Affine(30, 0, 500010, 0, -30, 4100010)
BANDS = [f"B{n}" for n in range(1, 7)]
EXPECTED = CUBE[..., :6].copy()
EXPECTED[0, 0, 2] = np.nan
DAY = np.datetime64("2024-05-01")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def items(tmp_path_factory):
    folder, assets = tmp_path_factory.mktemp("stac"), {}
    stored = np.dstack([COUNTS[..., :6] + 1000, np.full((ROWS, COLUMNS), 4)]).astype("u2")
    stored[0, 0, 2] = 0
    for n, name in enumerate([*BANDS, "SCL"]):
        path = write_raster(folder / f"{name}.tif", stored[..., n, None], transform=GRID, nodata=0)
        fields = {"raster:bands": [{"nodata": 0, "data_type": "uint16"}]}
        if name in BANDS:
            fields["raster:bands"][0] |= {"scale": 1e-4, "offset": -0.1}
            spectral = {
                "center_wavelength": float(WAVELENGTH[n] / 1e3),
                "full_width_half_max": 0.02,
            }
            fields["eo:bands"] = [{"name": name, **spectral}]
        assets[name] = pystac.Asset(str(path), None, None, pystac.MediaType.COG, ["data"], fields)
    ring = [[-117, 37], [-116.9, 37], [-116.9, 37.1], [-117, 37.1], [-117, 37]]
    return [
        pystac.Item(
            f"day-{day}",
            {"type": "Polygon", "coordinates": [ring]},
            [-117, 37, -116.9, 37.1],
            datetime.datetime(2024, 5, day),
            {"proj:epsg": 32611, "proj:shape": [ROWS, COLUMNS], "proj:transform": [*GRID[:6]]},
            stac_extensions=[
                f"https://stac-extensions.github.io/{name}/v1.1.0/schema.json"
                for name in ("projection", "raster", "eo")
            ],
            assets={name: asset.clone() for name, asset in assets.items()},
        )
        for day in (1, 9)
    ]


def stack(items, assets=BANDS, **options):
    return stackstac.stack([item.to_dict() for item in items], assets, **options)


@pytest.mark.parametrize("chunks", [None, {}])
def test_odc_stac(items, chunks):
    data = odc.stac.load(items, chunks=chunks)
    with warns("no spectral bands: SCL"):
        cube = as_cube(data.isel(time=0), probe=True)
    np.testing.assert_allclose(cube.reflectance, 1e4 * EXPECTED + 1000, 1e-6)
    assert cube.time == DAY and cube.band.values.tolist() == BANDS
    lies_at(cube, GRID)
    assert bands_as_array(data[BANDS]).dims == ("time", "y", "x", "band")
    lies_at(as_cube(data[BANDS].isel(time=[0]).to_dataarray(), probe=True), GRID)


@pytest.mark.parametrize("coordinates", ["topleft", "center", False])
def test_stackstac(items, coordinates):
    cube = as_cube(stack(items, xy_coords=coordinates).isel(time=0), probe=True)
    np.testing.assert_allclose(cube.reflectance, EXPECTED, atol=1e-6)
    np.testing.assert_allclose(cube.wavelength, WAVELENGTH[:6])
    np.testing.assert_allclose(cube.fwhm, 20)
    assert cube.time == DAY
    lies_at(cube, GRID)
    assert grid_of(cube).transform == GRID == grid_of(as_cube(cube, probe=False)).transform


@pytest.mark.parametrize(
    ("change", "move"),
    [
        (lambda a: a[0, :, 2:, 3:], Affine.translation(3, 2)),
        (lambda a: a[0, :, 2:3], Affine.translation(0, 2)),
        (lambda a: a[0].sortby("y"), Affine(1, 0, 0, 0, -1, ROWS)),
        (lambda a: a[0].rio.write_crs(32611), Affine.identity()),
        (lambda a: a.median("time", keep_attrs=True), Affine.identity()),
        (lambda a: a[0].drop_attrs(), Affine.identity()),
        (lambda a: a[0].rio.write_crs(32611).rio.write_transform(), Affine.identity()),
        (lambda a: a[0].coarsen(x=2, y=2).mean(), Affine.scale(2)),
        (lambda a: a[0].to_dataset("band"), Affine.identity()),
    ],
)
def test_stackstac_after_a_users_own_steps(items, change, move):
    cube = as_cube(change(stack(items)), probe=False)
    assert grid_of(cube)[2:] == (GRID @ move, rasterio.CRS.from_epsg(32611))


def test_a_quality_layer_among_stackstacs_bands(items):
    with warns("band 7"):
        cube = as_cube(stack(items, [*BANDS, "SCL"])[0], probe=False)
    assert cube.good_band.values.tolist() == [True] * 6 + [False]


def test_from_stac_to_a_map(items):
    for name, data in (("a.tif", stack(items)), ("b.tif", odc.stac.load(items, BANDS, chunks={}))):
        result = hd.unmix(data.isel(time=0), 3, tol=0, max_iter=2)
        assert result.time == DAY
        hd.export(result, name)
        with rasterio.open(name) as raster:
            assert (raster.crs.to_epsg(), raster.transform) == (32611, GRID)


@pytest.mark.parametrize("load", [lambda items: odc.stac.load(items, BANDS, chunks={}), stack])
def test_all_dates_of_a_search_share_one_model(items, tmp_path, load):
    result = hd.unmix(load(items), 3, tol=0, max_iter=2, output=tmp_path / "r.zarr")
    assert result.abundance.dims == ("time", "endmember", "y", "x") and result.time[0] == DAY
    assert result.abundance.rio.transform() == GRID and result.rio.crs.to_epsg() == 32611
    np.testing.assert_allclose(*result.abundance.values, atol=1e-6)
    assert result.brightness.isnull().sum() == 2
