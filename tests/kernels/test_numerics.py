import tempfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from helen_dask.buffers import reusable
from helen_dask.engine.chunks import pack
from helen_dask.inference.starts.least_squares import fcls, nnls
from helen_dask.io.cubes.source import valid_pixels
from helen_dask.kernels import ahead
from helen_dask.kernels import compile as compiling
from helen_dask.kernels.products import accumulate, project
from helen_dask.kernels.special import gamma_functions
from tests.scenes import mixture, quietly


def test_gamma_functions_match_scipy():
    x, found = np.logspace(-4, 9, 203), np.empty((3, 203))
    gamma_functions(x, found)
    np.testing.assert_allclose(
        found, [special.gammaln(x), special.psi(x), special.polygamma(1, x)], 1e-8, 1e-9
    )


@given(st.integers(1, 30), st.integers(1, 70), st.integers(1, 9))
def test_products_match_matmul_at_any_size(pixels, bands, count):
    rng = np.random.default_rng(0)
    values, filters = rng.random((2, pixels, bands), "f4"), rng.random((2, count, bands), "f4")
    values.flags.writeable = False
    projected, summed = np.empty((2, count, pixels), "f4"), np.empty_like(filters)
    project(values, filters, projected)
    accumulate(values, projected, summed)
    np.testing.assert_allclose(projected, filters @ values.mT, 1e-5)
    np.testing.assert_allclose(summed, projected @ values, 1e-5)


@pytest.mark.parametrize("count", [1, 3, 12])
def test_least_squares_match_scipy(count):
    rng = np.random.default_rng(count)
    matrix, pixels = rng.random((count, 20)), rng.random((37, 20)) - 0.2
    np.testing.assert_allclose(
        nnls(pixels, matrix), [optimize.nnls(matrix.T, y)[0] for y in pixels], atol=1e-6
    )
    heavy = np.vstack([matrix.T, np.full(count, 1e4)])
    np.testing.assert_allclose(
        fcls(pixels, matrix), [optimize.nnls(heavy, [*y, 1e4])[0] for y in pixels], atol=1e-4
    )


@given(
    st.integers(1, 12),
    st.integers(1, 12),
    st.integers(1, 5),
    st.lists(st.booleans(), min_size=2, max_size=30).filter(any),
)
def test_packing_keeps_exactly_the_valid_pixels(height, width, side, good):
    rng, good = np.random.default_rng(1), np.array(good)
    image = rng.random((height, width, len(good)), "f4")
    image[rng.random(image.shape) < 0.01] = np.nan
    image[rng.random(image.shape) < 0.01] = np.inf
    image[rng.random(image.shape[:2]) < 0.3] = -0.005
    (pixels, valid), positions, _ = pack(image, good, side)
    k, p = np.nonzero(valid)
    y, x = positions[k, 0] * side + p // side, positions[k, 1] * side + p % side
    assert sorted(zip(y, x, strict=True)) == list(
        zip(*np.nonzero(valid_pixels(image, good)), strict=True)
    )
    np.testing.assert_array_equal(pixels[k, p], image[y, x][:, good])
    assert not pixels[~valid].any() and valid.any(1).all()


def test_kernels_release_the_gil_and_are_cached():
    assert project.targetoptions["nogil"] and project.stats.cache_path


def test_a_kernel_works_where_no_cache_can_be_written(monkeypatch):
    def refuse(*args, **options):
        raise PermissionError

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)  # how numba tries a folder

    def twice(x):
        return 2 * x

    compiled = compiling.kernel(twice)
    assert compiled(2) == 4 and compiled.stats.cache_path is None


def test_kernels_are_compiled_ahead_for_the_types_that_a_job_calls_them_with():
    quietly(mixture()[0], 3, model="field", max_iter=2, sample_pixels=300)
    parts = ahead.OF_THE_START, *ahead.OF_EVERY_METHOD, *ahead.OF_LOW_RANK
    listed = {name for part in parts for name in part}
    assert listed == set(ahead.signatures())
    assert all(types in kernel.signatures for kernel, types in ahead.signatures().values())


def test_a_large_array_is_used_again_only_once_its_last_view_is_gone():
    view = reusable((600, 1000), np.float32)[5:].T
    address, other = view.base.ctypes.data, reusable((600, 1000), np.float32)
    assert not np.shares_memory(view, other)
    del view
    again = [reusable((500, 1000), np.float32) for _ in range(5)]
    assert address in [each.ctypes.data for each in again]
