"""Endmembers from points and polygons."""

import dask.array as da
import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

import helen_dask as hd
from helen_dask.io.geometry.grid import Grid, with_grid
from tests.files import UTM, VALUES, WAVELENGTH, write_tiff
from tests.scenes import mixture


def features(shapes, names, transform=UTM):
    """`shapes` are in columns and rows."""
    frame = geopandas.GeoDataFrame({"cover": names, "n": range(len(names))}, geometry=shapes)
    return frame.set_geometry(frame.affine_transform(transform.to_shapely())).set_crs(32611)


@pytest.mark.parametrize("transform", [UTM, UTM @ Affine.rotation(30)])
@pytest.mark.parametrize("ending", ["gpkg", "geojson", "shp", None])
def test_pixels_beneath_in_any_crs(tmp_path, transform, ending):
    cube = hd.open_cube(write_tiff(tmp_path / "c.tif", VALUES, transform, wavelength=WAVELENGTH))
    shapes = [shapely.box(1.2, 2.2, 3.2, 3.9), shapely.box(7.1, 0.1, 7.2, 0.2)]
    shapes += [shapely.box(8.1, 6.1, 20, 20) if ending == "shp" else shapely.Point(8.9, 6.1)]
    source = features(shapes, ["grès", "tiny", "corner"], transform).to_crs(4326)
    if ending:
        source.to_file(source := tmp_path / f"plots.{ending}")
    library = hd.open_library(source, class_column="Cover", cube=cube)
    assert list(library.material.values) == ["grès"] * 4 + ["tiny", "corner"]
    np.testing.assert_allclose(library, VALUES[[2, 2, 3, 3, 0, 6], [1, 2, 1, 2, 7, 8]], 1e-6)
    np.testing.assert_allclose(library.wavelength, WAVELENGTH)


def test_features_that_give_nothing_are_counted(tmp_path):
    values = VALUES.copy()
    values[0, 0] = np.nan
    cube = hd.open_cube(write_tiff(tmp_path / "c.tif", values))
    places = [(0.5, 0.5), (1.5, 0.5), (-0.5, 3), (9.5, 3), (2.5, 2.5)]
    given = features([*shapely.points(places), None], [1, 1, 2, 2, None, 1])
    message = r"5 of 6 .* 1 lie on no data, 3 lie off the cube, 1 have no class.*'2'"
    with pytest.warns(hd.HelenWarning, match=message):
        assert list(hd.open_library(given, class_column="cover", cube=cube).material) == ["1"]
    for source, options, message in [
        (given, {"class_column": "cover", "cube": None}, "Give the cube"),
        (given, {}, "Set class_column to one of 'cover', 'n'"),
        (given, {"class_column": "kind"}, "no column 'kind'"),
        (given[2:4], {"class_column": "cover"}, "None of the features"),
        (given.set_crs(4326, allow_override=True), {"class_column": "n"}, "None of the features"),
        (given[:1], {"class_column": "cover"}, "only on pixels with no data"),
        (given, {"class_column": "cover", "cube": VALUES}, "no CRS"),
        (tmp_path / "lost.gpkg", {}, "no file"),
    ]:
        with pytest.raises(hd.InputError, match=message):
            hd.open_library(source, **{"cube": cube} | options)
    (tmp_path / "bad.gpkg").write_text("not a database")
    with pytest.raises(hd.InputError, match="Cannot read"):
        hd.open_library(tmp_path / "bad.gpkg", cube=cube)


def test_large_polygons_are_thinned_and_only_their_chunks_are_read():
    read = set()

    def places(block_id):
        read.add(block_id[:2])
        rows, columns = np.mgrid[:200, :200] + 200 * np.array(block_id[:2])[:, None, None]
        return np.dstack([rows, columns, rows * 0 - 1]).astype("float32")

    chunks = ((200,) * 20, (200,) * 20, (3,))
    values = da.map_blocks(places, chunks=chunks, meta=np.empty((0, 0, 0), "float32"))
    cube = with_grid(
        xr.Dataset({"r": (("y", "x", "band"), values)}), Grid(4000, 4000, UTM, CRS.from_epsg(32611))
    )
    shapes = [shapely.box(0, 0, 400, 400), shapely.box(3000, 3000, 3003, 3003)]
    with pytest.warns(hd.HelenWarning, match="thinned"):
        library = hd.open_library(features(shapes, ["large", "small"]), cube=cube)
    large = library.values[library.material == "large"]
    assert (len(library), len(large)) == (1000, 991)
    assert large[:, :2].mean(0) == pytest.approx(200, abs=10)
    assert read == {(0, 0), (0, 1), (1, 0), (1, 1), (15, 15)}


def test_real_points_on_a_mosaic(real_file):
    cube = hd.open_cube(str(real_file("enmap") / "*.tif"))
    path = real_file("potsdam/landcover_potsdam_point.gpkg")
    with pytest.warns(hd.HelenWarning, match="of 120 features"):
        library = hd.open_library(path, class_column="level_2", cube=cube)
    points = (
        geopandas.read_file(path, layer=path.stem)
        .to_crs(cube.rio.crs)
        .clip(cube.rio.bounds())
        .sort_index()
    )
    at = {"x": points.geometry.x.to_xarray(), "y": points.geometry.y.to_xarray()}
    assert list(library.material.values) == list(points.level_2)
    np.testing.assert_array_equal(library, cube.reflectance.sel(at, method="nearest"))


def test_features_as_endmembers(tmp_path):
    cube, abundance, _ = mixture(concentration=0.1, noise=0.005)
    path = write_tiff(tmp_path / "c.tif", cube.values)
    rows, columns = np.unravel_index(abundance.reshape(3, -1).argmax(1), abundance.shape[1:])
    plots = features(shapely.points(columns + 0.5, rows + 0.5), ["a", "b", "c"])
    plots.to_file(tmp_path / "plots.gpkg")
    dated = xr.concat([hd.open_cube(path).reflectance] * 2, "time")
    assert list(hd.open_library(plots, cube=dated).material) == list("aabbcc")
    result = hd.unmix(path, endmembers=tmp_path / "plots.gpkg", fix_endmembers=True)
    assert list(result.endmember.values) == ["a", "b", "c"]
    assert float(abs(result.abundance - abundance).mean()) < 0.02
