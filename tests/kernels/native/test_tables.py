"""The passes for sparse rows, categories, intervals and beams, against float64 and each other."""

import numpy as np
import pytest
import scipy.sparse as sp

from emjax._base.records import Size
from emjax._base.rows import Rows
from emjax._inputs.arrays import as_rows
from emjax._kernels import native
from emjax._kernels.centers import prototypes
from emjax._kernels.centers.beam import best_pairs
from emjax._kernels.centers.intervals import best_means
from emjax._kernels.sparse import centers, products
from tests.helpers import assert_close, cloud, squared_distances
from tests.kernels.native.cases import SETS, assert_bodies_agree, needs_native, rows_of

pytestmark = [needs_native, pytest.mark.usefixtures("x64")]


@pytest.mark.parametrize(
    ("body", "dtype"), [*((own, "f4") for own in (*SETS, "jax")), ("native", "f8")]
)
@pytest.mark.slow_after(1)
def test_sparse_passes_match_float64_beside_a_column_that_is_far_from_0(body, dtype):
    rng = np.random.default_rng(0)
    x, labels = rng.poisson(0.2, (300, 70)).astype(dtype), np.int32(rng.integers(77, size=300))
    x[:, 5] = 1e4 + rng.standard_normal(300)
    table, shares = x[:77] + np.float32(rng.random((77, 70)) < 0.1) / 3, x.T[:11] % 1
    table[0], labels[0], wide = x[0], 0, np.float64(x)
    rows, exact = as_rows(sp.csr_array(x), sparse=True), squared_distances(x, table)
    offsets = np.eye(77)[labels].T @ np.column_stack([wide - table[labels], np.ones(300)])
    with native.REQUESTED(body):
        np.testing.assert_allclose(centers.distances(rows.x, table), exact, rtol=1e-4)
        own = centers.assigned_distances(rows, table, labels)
        np.testing.assert_allclose(own, exact[np.arange(300), labels], rtol=1e-4)
        np.testing.assert_array_equal(centers.nearest(rows, table), exact.argmin(1))
        assert_close(centers.sum_offsets(rows, table, labels), offsets, 1e-6)
        assert_close(products.product(rows.x, table), wide @ table.T, 1e-6)
        assert_close(products.weighted_sums(rows.x, shares), shares @ wide, 1e-5)
        assert_close(products.row_sizes(rows.x), (x.sum(1), (x**2).sum(1), x.max(1)), 1e-6)


@pytest.mark.parametrize("body", ["native", "jax"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_huge_column_that_a_sparse_row_shares_hides_no_other(body, dtype):
    for huge in (2.0**30, 1.234e9, 7.7e17):
        x = np.array([[huge, 0, 0, huge / 3], [huge, 4, 0, huge / 3]], dtype)
        table = np.array([[huge, 5.1, 0, huge / 3], [huge, 0, 1.1, huge / 3]], dtype)
        rows, exact = as_rows(sp.csr_array(x), sparse=True), squared_distances(x, table)
        with native.REQUESTED(body):
            np.testing.assert_allclose(centers.distances(rows.x, table), exact, rtol=1e-6)
            assert centers.nearest(rows, table).tolist() == [1, 0]


def test_a_sweep_of_k_prototypes():
    rng, sizes = np.random.default_rng(0), np.int32([0, 3, 40, 0, 1] * 4)
    x = np.where(
        sizes > 0, rng.integers(99, size=(500, 20)) % np.maximum(sizes, 1), cloud(500, 20, 3)
    )
    gaps = np.where(rng.random(x.shape) < 0.1, np.nan, x)
    rows, cost = Rows(gaps, np.arange(500.0) % 4), prototypes.Mismatch(sizes, np.float64(0.7), 256)

    def passes(rows):
        labels, _ = prototypes.nearest(rows, cost, x[:7])
        first = prototypes.prototypes_of(rows, cost, x[:7], labels)
        return labels, first, prototypes.move_rows_in_turn(rows, cost, first, labels)

    assert_bodies_agree(1e-12, passes, rows)


def test_the_best_intervals():
    rows, _ = rows_of(12_345, 1, 5, "float64", True)
    assert_bodies_agree(1e-12, best_means, rows, Size(5))


def test_a_beam_keeps_the_closest_pairs():
    residuals, book = cloud(45 * 7, 19, 2).reshape(45, 7, 19), cloud(3, 19, 1, seed=1)
    costs = squared_distances(residuals[:, :2].reshape(-1, 19), book).reshape(45, 6)
    for body in (*SETS, "jax"):
        with native.REQUESTED(body):
            found = best_pairs(residuals, np.int32(2), book)
        assert_close(found, np.column_stack([costs.argsort(1), np.full(45, -1)]))
