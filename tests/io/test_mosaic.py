import numpy as np
import pytest
import rasterio
from affine import Affine
from pyproj import Transformer

import helen_dask as hd
from helen_dask.io.cubes.lazy import source_of
from tests.files import UTM, VALUES, WAVELENGTH, write_tiff


def test_the_first_with_data_wins(tmp_path):
    first = VALUES.copy()
    first[6, 8] = np.nan
    write_tiff(tmp_path / "a.tif", first)
    write_tiff(tmp_path / "b.tif", 2 * VALUES, UTM @ Affine.translation(7, 5))
    cube = hd.open_cube(tmp_path / "*.tif")
    expected, source = np.full((12, 16, 12), np.nan), np.full((12, 16), -1)
    expected[5:, 7:], source[5:, 7:] = 2 * VALUES, 1
    expected[:7, :9], source[:7, :9] = VALUES, 0
    expected[6, 8], source[6, 8] = 2 * VALUES[1, 1], 1
    np.testing.assert_allclose(cube.reflectance, expected, 1e-6)
    np.testing.assert_array_equal(cube.source, source)
    assert source_of(cube.reflectance.data).narrowed(slice(8, 12), slice(0, 6)) is None
    result = hd.unmix(cube, 1, model="field", max_iter=2, tol=0, output=tmp_path / "r.zarr")
    np.testing.assert_array_equal(result.source, source)


def test_one_mask_over_a_glob_in_a_folder_with_brackets(tmp_path):
    (folder := tmp_path / "flights [2024]").mkdir()
    write_tiff(folder / "a.tif")
    write_tiff(folder / "b.tif", transform=UTM @ Affine.translation(9, 0))
    with rasterio.open(folder / "b.tif", "r+") as raster:
        raster.write_mask(np.arange(63).reshape(7, 9) >= 9)
    clouds = np.full((7, 9, 1), 255)
    clouds[2, :2], clouds[3] = 1, 0
    mask = write_tiff(tmp_path / "m.tif", clouds, dtype="uint8", nodata=255)
    cube = hd.open_cube(folder / "*.tif", mask=mask)
    missing = np.argwhere(cube.source.values < 0).tolist()
    assert missing == [*([0, column] for column in range(9, 18)), [2, 0], [2, 1]]


def test_rotations_and_zones_land_in_the_right_place_unmixed(tmp_path):
    east, north = Transformer.from_crs(32611, 32612).transform(500400, 4000000)
    turned = Affine.translation(east, north) @ Affine.rotation(25) @ Affine.scale(30, -30)
    cube = hd.open_cube(
        [
            write_tiff(tmp_path / "a.tif"),
            write_tiff(tmp_path / "b.tif", 2 * VALUES, turned, "EPSG:32612"),
        ]
    ).compute()
    rows, columns = np.nonzero(cube.source.values == 1)
    across, down = ~turned @ Transformer.from_crs(32611, 32612).transform(
        cube.x.values[columns], cube.y.values[rows]
    )
    assert len(rows) > 55 and cube.rio.resolution() == (30, -30)
    np.testing.assert_allclose(
        cube.reflectance.values[rows, columns],
        2 * VALUES[down.astype(int), across.astype(int)],
        1e-6,
    )


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"values": VALUES[..., 1:]}, r"b\.tif has 11 bands"),
        ({"wavelength": WAVELENGTH + 20}, r"b\.tif has other bands"),
        ({"crs": "EPSG:32633"}, "km apart"),
        ({"values": 1e4 * VALUES}, r"b\.tif has values of about .* units"),
        ({"crs": None}, "not georeferenced"),
    ],
)
def test_images_that_make_no_mosaic_are_refused_by_name(tmp_path, other, message):
    with pytest.raises(hd.InputError, match=message):
        hd.open_cube(
            [
                write_tiff(tmp_path / "a.tif", wavelength=WAVELENGTH),
                write_tiff(tmp_path / "b.tif", **other),
            ]
        )
