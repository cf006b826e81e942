"""Zarr that cannot be listed, and the guard against lost chunks."""

import asyncio

import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.core.buffer import default_buffer_prototype

import helen_dask as hd
from helen_dask.io.stores.strict_zarr import StrictStore, plain_store
from tests.files import VALUES
from tests.scenes import mixture

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def write_store(path, values=VALUES, **options):
    data = xr.Dataset({"reflectance": (("y", "x", "band"), values)})
    data.to_zarr(path, encoding={"reflectance": {"chunks": (4, 9, 12)}}, **options)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_consolidated_metadata_stands_in_for_a_listing(folder, server, at, zarr_format):
    server.listing = False
    write_store(folder / "a.zarr", consolidated=True, zarr_format=zarr_format)
    write_store(folder / "bare.zarr", consolidated=False, zarr_format=zarr_format)
    cube = hd.open_cube(f"{at}/a.zarr/", storage_options=server.as_bucket)
    np.testing.assert_allclose(cube.reflectance, VALUES, 1e-6)
    with pytest.raises(hd.InputError, match="consolidate_metadata"):
        hd.open_cube(f"{at}/bare.zarr", storage_options=server.as_bucket)


def test_denied_means_missing_only_where_the_store_says_so_of_all_that_is(folder, server, at):
    values = VALUES.copy()
    values[4:] = np.nan
    write_store(folder / "a.zarr", values, consolidated=True)
    assert not (folder / "a.zarr/reflectance/c/1/0/0").exists()
    server.listing = False
    cube = hd.open_cube(f"{at}/a.zarr", storage_options=server.as_bucket)
    np.testing.assert_allclose(cube.reflectance, values, 1e-6)
    for server.listing, server.fault in (
        (False, lambda request: 403),  # the credentials have lapsed
        (True, lambda request: "/c/0" in request.path and 403),
    ):
        with pytest.raises(hd.InputError, match="credentials"):
            cube.reflectance.compute()


def test_results_and_models_open_without_a_listing(folder, server, at):
    cube, options = mixture()[0], {"storage_options": server.as_bucket}
    expected = hd.unmix(cube, 3, output=folder / "r.zarr", max_iter=3, tol=0)
    server.listing = False
    result = hd.open_result(f"{at}/r.zarr", **options)
    xr.testing.assert_equal(result, expected)
    np.testing.assert_array_equal(
        hd.load_model(f"{at}/r.zarr", **options).endmembers, expected.endmembers
    )
    (folder / "r.zarr/abundance/c/0/0/0").unlink()
    with pytest.raises(hd.InputError, match=r"Chunk .* is missing"):
        result.abundance.compute()
    with pytest.raises(hd.InputError, match="list" if at.startswith("s3") else "only be read"):
        hd.unmix(cube, 3, output=f"{at}/new.zarr", **options)


def test_no_way_of_reading_a_store_passes_over_a_lost_chunk(tmp_path):
    location, key = str(tmp_path / "a.zarr"), "c/1"
    zarr.create_array(location, data=np.arange(1, 5), chunks=(2,))
    (tmp_path / "a.zarr" / key).unlink()
    store, prototype = StrictStore(plain_store(location), location), default_buffer_prototype()

    async def many():
        return [found async for found in store._get_many([(key, prototype, None)])]

    ways = [
        lambda: zarr.open_array(store, mode="r")[:],
        lambda: asyncio.run(store.get_partial_values(prototype, [("c/0", None), (key, None)])),
        lambda: asyncio.run(many()),
    ]
    if hasattr(plain_store(location), "get_sync"):
        ways.append(lambda: store.get_sync(key, prototype=prototype))
    for way in ways:
        with pytest.raises(hd.InputError, match="Chunk c/1"):
            way()
