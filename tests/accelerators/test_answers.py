"""The accelerators' kernels, run on whatever device is here."""

import jax
import numpy as np
import pytest

from emjax import gmm, kmeans, spherical_kmeans
from emjax._base.linalg import matmul
from emjax._base.scaling import safe_scale
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.cholesky import cholesky_and_inverse
from emjax._kernels.pairs.graph import Graph, multiplier
from tests.helpers import KEY, assert_close, assert_nearest, cloud, item

pytestmark = pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")

# Under this tuning, a small table takes the way of a large one.
LARGE = {"direct_work": 0, "block_elements": 2**14}
SIZES = pytest.mark.parametrize("tuning", [{}, LARGE], ids=["small", "large"])


@pytest.mark.parametrize(("n", "k"), [(1, 3000), (31, 3000), (1024, 700), (40_001, 1500)])
def test_sums_by_sorting_are_those_of_float64_and_keep_nan_in_its_cluster(n, k, as_accelerator):
    rng = np.random.default_rng(n)
    values = np.float32(rng.uniform(size=(n, 3)))
    labels = np.int32(np.minimum(rng.zipf(1.3, n) - 2, k))  # from -1 to k, in sizes of every order
    values[(labels == -1) | (labels == k) | (labels == 4)] = np.nan
    expected = np.zeros((k + 1, 3))
    np.add.at(expected, labels, np.float64(values))
    with as_accelerator(**LARGE):
        np.testing.assert_allclose(sum_by_label(values, labels, k), expected[:k], rtol=1e-6)
        slopes = jax.grad(lambda own: (sum_by_label(own, labels, k) * values[:1]).sum())(values)
    counted = ((labels >= 0) & (labels < k))[:, None]
    np.testing.assert_array_equal(slopes, np.where(counted, values[:1], 0))


@SIZES
@pytest.mark.parametrize("module", [kmeans, spherical_kmeans], ids=["lloyd", "spherical"])
@pytest.mark.slow_after(1)
def test_empty_clusters_are_repaired_as_on_cpu(module, tuning, as_accelerator):
    x = np.repeat(cloud(200, 12, 4, spread=9), 2, axis=0)
    weight = np.float32(np.arange(400) % 7 > 0)
    start, x[::7] = x[[1, 1, 1, 1, 3, 3, 5]], np.nan

    def fits():
        options = {"init": start, "sample_weight": weight}
        traced = module.fit(KEY, x, 7, max_iter=20, history=True, **options)
        return traced, [module.fit(KEY, x, 7, max_iter=count, **options) for count in (1, 2)]

    expected = fits()
    assert (expected[1][0].model.counts > 0).all()
    with as_accelerator(**tuning):
        assert_close(fits(), expected)


@SIZES
def test_repairs_end_in_a_batch_with_too_few_distinct_rows_or_bad_ones(tuning, as_accelerator):
    x = cloud(60, 9, 3)
    batch = np.stack([x, x[np.arange(60) % 2], np.where(x > 2, np.nan, x)])
    fit = jax.vmap(lambda x: kmeans.fit(KEY, x, 4, init=np.zeros((4, 9), np.float32)))
    expected = fit(batch)
    with as_accelerator(**tuning):
        fits = fit(batch)
    assert fits.converged.tolist() == [True, True, False]
    assert np.count_nonzero(fits.model.counts[1]) == 2
    assert_close(item(fits, 0), item(expected, 0))


@pytest.mark.parametrize("block", [2**11, 2**16, 2**20], ids=["scanned", "cut once", "whole"])
def test_labels_are_exact_in_blocks_of_any_number(block, as_accelerator):
    x = cloud(3001, 12, 70)
    model = kmeans.KMeans(x[:70], np.ones(70, np.float32))
    with as_accelerator(direct_work=0, block_elements=block):
        for offset, unit in [(0, 1), (1e5, 1), (0, 1e36), (3, 1e-33)]:
            rows = np.float32((x + offset) * unit)
            labels = kmeans.assign(kmeans.KMeans(rows[:70], model.counts), rows)
            assert_nearest(labels, rows, rows[:70])
        fit = kmeans.fit(KEY, x + 1e3, 70, init=x[:70] + 1e3, max_iter=2)
    assert_nearest(fit.labels, x + 1e3, fit.model.centers)


@pytest.mark.parametrize("d", [1, 4, 5, 40])
def test_factors_match_lapack_and_an_indefinite_matrix_spoils_only_itself(d, as_accelerator, x64):
    roots = np.random.default_rng(d).standard_normal((3, d, 2 * d))
    matrices = roots @ roots.mT * np.array([1, 1, -1])[:, None, None]
    with as_accelerator():
        lower, inverse = cholesky_and_inverse(matrices)
    expected = np.linalg.cholesky(matrices[:2])
    assert_close((lower[:2], inverse[:2]), (expected, np.linalg.inv(expected)), 1e-11)
    assert not np.isfinite(inverse[2]).all()


@pytest.mark.parametrize("d", [3, 7])
def test_all_ridges_at_once_find_the_one_that_the_search_does(d, as_accelerator):
    x = cloud(300, d, 1) + np.float32(40 * (np.arange(300) % 3))[:, None]
    x[::3, -1] = x[::3, 0] - x[::3, 1]
    expected = gmm.fit(KEY, x, 3, init=x[:3])
    with as_accelerator():
        fit = gmm.fit(KEY, x, 3, init=x[:3])
    assert fit.collapsed.tolist() == [True, False, False]
    assert_close((fit.model, fit.labels), (expected.model, expected.labels))
    assert fit.log_likelihood == pytest.approx(float(expected.log_likelihood), rel=1e-2)


@pytest.mark.parametrize("m", [5, 40])
def test_a_sparse_graph_multiplies_as_its_matrix(m, as_accelerator):
    rng, n = np.random.default_rng(m), 90
    neighbors = np.int32(rng.random((n, n)).argsort(1)[:, :m])
    graph = Graph(np.float32(rng.random((n, m))), neighbors, np.ones(n, np.float32))
    vectors, multiply = cloud(n, 3, 1), jax.jit(lambda graph, own: multiplier(graph)(own))
    expected = np.float64(graph.dense()) @ vectors
    assert_close(multiply(graph, vectors), expected, 1e-5)
    with as_accelerator():
        assert_close(multiply(graph, vectors), expected, 1e-5)


def test_a_long_product_is_added_in_runs():
    a, b = cloud(2 * 3, 140_001, 1).reshape(2, 3, -1), cloud(140_001, 2, 1)
    assert_close(matmul(a, b), np.float64(a) @ b, 1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_safe_scale_is_the_least_power_of_two_that_serves(dtype, x64):
    info = np.finfo(dtype)
    powers = np.ldexp(dtype(1), np.arange(info.minexp, info.maxexp))
    sizes = np.r_[powers, np.nextafter(powers[1:], 0), info.max]
    exponents = np.frexp(sizes)[1]
    scales = jax.vmap(safe_scale)(np.r_[sizes, dtype([0, np.inf, np.nan])])
    np.testing.assert_array_equal(scales[:-3], 2.0 ** (exponents.clip(-20, 20) - exponents))
    np.testing.assert_array_equal(scales[-3:], [1, 1, np.nan])
