import numpy as np
import pytest
import zarr

from helen_dask import LockLostError
from helen_dask.io.stores.output import claimed, remove
from helen_dask.io.stores.quick_writes import CODECS, small_store, write_block
from helen_dask.io.stores.strict_zarr import plain_store


def new_array(location, dtype="f4", fill=np.nan):
    layout = {"shape": (2, 3, 50, 70), "chunks": (1, 3, 40, 40), "compressors": CODECS}
    store = plain_store(location, False)
    return zarr.create_array(store, name="map", dtype=dtype, fill_value=fill, **layout)


@pytest.mark.parametrize(("dtype", "fill"), [("f4", np.nan), ("i2", -1)])
@pytest.mark.parametrize(("block", "shape"), [((0, 0), (40, 40)), ((1, 1), (10, 30))])
def test_a_block_is_stored_as_zarr_would_store_it(tmp_path, dtype, fill, block, shape):
    values = 100 * np.random.default_rng(0).random((*shape, 3)).transpose(2, 0, 1)
    ours, theirs = (new_array(str(tmp_path / name), dtype, fill) for name in "ab")
    write_block(ours, (1, 0, *block), values)
    theirs.set_block_selection((1, 0, *block), values[None])
    key = "map/c/1/0/{}/{}".format(*block)
    assert (tmp_path / "a" / key).read_bytes() == (tmp_path / "b" / key).read_bytes()


def test_a_small_store_replaces_the_earlier_one_only_once_it_is_built(tmp_path):
    new_array(location := str(tmp_path / "s"))
    with small_store(location) as store:
        zarr.create_group(store).create_array("other", data=np.arange(3))
        assert list(zarr.open_group(location)) == ["map"]
    assert list(group := zarr.open_group(location)) == ["other"]
    assert group["other"][:].tolist() == [0, 1, 2]


def test_neither_writes_once_the_lock_is_lost(tmp_path):
    with claimed(tmp_path / "r.zarr", "result") as claim:
        array = new_array(claim.draft)
        remove(claim.work)
        with pytest.raises(LockLostError):
            write_block(array, (0, 0, 0, 0), np.ones((3, 40, 40)))
        with pytest.raises(LockLostError), small_store(claim.draft) as store:
            zarr.create_group(store)
        assert not list(tmp_path.iterdir())
