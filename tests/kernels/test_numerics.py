import tempfile
import weakref

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from helen_dask.buffers import release_idle, reusable
from helen_dask.engine.chunks import pack
from helen_dask.inference.starts.least_squares import fcls, nnls
from helen_dask.io.cubes.source import valid_pixels
from helen_dask.kernels import ahead
from helen_dask.kernels import compile as compiling
from helen_dask.kernels.abundances import Abundances, ErrorModel, to_abundances
from helen_dask.kernels.lanes import WIDTH
from helen_dask.kernels.misfit import Misfit, Mixture, measure_misfit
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


@given(
    st.integers(1, 11), st.integers(1, 30), st.integers(0, 5), st.integers(0, 41), st.integers(1, 4)
)
def test_the_misfit_matches_numpy_at_any_size(pixels, bands, count, directions, step):
    rng = np.random.default_rng(0)
    shapes = (2, pixels, bands), (2, count, bands), (2, count, pixels), (bands, directions)
    values, spectra, amounts, axes = (rng.random(shape, "f4") for shape in shapes)
    values.flags.writeable = False
    residuals = (values - amounts.mT.astype(float) @ spectra)[:, ::step]
    shape = residuals.shape[:2]
    found = Misfit(np.empty(shape), np.empty((*shape, directions), "f4"))
    padded = np.pad(axes, [(0, 0), (0, -directions % WIDTH)])
    measure_misfit(Mixture(values, spectra, amounts), padded, step, found)
    np.testing.assert_allclose(found.squares, (residuals**2).sum(2), 1e-5, 1e-6)
    np.testing.assert_allclose(found.whitened, residuals @ axes, 1e-5, 1e-5)


def abundances_of(amounts, covariance, order, errors):
    """Of eleven like pixels, so that the last lanes lie beyond the row."""
    amounts, covariance = (each[None, ..., None].repeat(11, -1) for each in (amounts, covariance))
    found = Abundances(*np.empty((3, 1, 3, 11), "f4"))
    to_abundances(amounts.astype("f4"), covariance.astype("f4"), np.array(order), errors, found)
    return [each[0, :, -1] for each in found]


def test_the_abundances_error_bars_match_draws_of_amounts_and_spectra():
    rng, order, draws = np.random.default_rng(0), [2, 0, 1], 200_000
    amounts, roots, of_start = np.array([0.2, 0.5, 0.9]), *0.01 * rng.random((2, 3, 3))
    drawn = amounts + rng.standard_normal((draws, 3)) @ roots
    drawn /= drawn.sum(1, keepdims=True)
    # Each spectrum holds a little of each other one.
    moved = 0.01 * rng.standard_normal((draws, 3, 3)) * drawn[..., None]
    drawn += moved.sum(1) - moved.sum(2)
    start_errors = of_start[:, :, None] * of_start[:, None]
    where = rng.choice(3, draws, p=amounts / amounts.sum())
    drawn += of_start[where] * rng.standard_normal((draws, 1))
    errors = ErrorModel(True, 0.01**2, start_errors, 1.0)
    mean, std, pairs = abundances_of(amounts, roots.T @ roots, order, errors)
    covariance = np.cov(drawn[:, order].T)
    np.testing.assert_allclose(mean, drawn.mean(0)[order], atol=2e-4)
    np.testing.assert_allclose(std, np.sqrt(covariance.diagonal()), 0.01)
    np.testing.assert_allclose(pairs, covariance[np.triu_indices(3, 1)], atol=2e-6)


def test_unbounded_error_bars_are_capped_and_stay_a_covariance():
    covariance = np.array([[np.inf, -np.inf, 0], [-np.inf, np.nan, 0], [0, 0, 0.01]])
    errors = ErrorModel(False, 0.0, np.empty((0, 0, 0)), 0.25)
    _, std, pairs = abundances_of(np.ones(3), covariance, [0, 1, 2], errors)
    np.testing.assert_allclose([std, pairs], [[0.5, 0.5, 0.1], [-0.25, 0, 0]], 1e-6)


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
    assert not compiling.is_cached(compiled)


def test_a_kernel_is_known_to_be_cached_once_it_has_been_compiled(tmp_path, monkeypatch):
    def thrice(x):
        return 3 * x

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled = compiling.kernel(thrice)
    assert not compiling.is_cached(compiled)
    assert compiled(2) == 6 and compiling.is_cached(compiled)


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


def test_idle_buffers_can_be_given_back():
    memory = weakref.ref(reusable((600, 1000), np.float32).base.base.obj)
    assert memory() is not None
    release_idle()
    assert memory() is None
