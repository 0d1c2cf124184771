import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from emjax import pairwise
from tests.helpers import assert_finite, blobs, cloud

METRICS = ["euclidean", "cityblock", "minkowski", "chebyshev", "cosine", "mahalanobis"]


@pytest.mark.parametrize("metric", METRICS)
def test_distances_are_scipys_and_have_a_finite_gradient_at_equal_rows(metric):
    x, options = cloud(90, 27, 3), {"p": 3} if metric == "minkowski" else {}
    x[1] = x[0]
    theirs = {"VI": np.linalg.inv(np.cov(x.T))} if metric == "mahalanobis" else options
    expected = cdist(np.float64(x), np.float64(x[:20]), metric, **theirs)
    np.testing.assert_allclose(
        pairwise.distances(x, x[:20], metric=metric, **options), expected, 1e-4, 1e-6
    )
    total = jax.grad(lambda x: pairwise.distances(x, metric=metric, **options).sum())
    assert_finite(jax.jit(total)(x[:9, :2]))


@pytest.mark.parametrize("d", [3, 40])
@pytest.mark.parametrize("gap", [0, 300])
def test_neighbours_are_exact_in_tight_clusters_far_apart(d, gap):
    x, _ = blobs([[-gap] * d, [gap] * d], 900, 0.01)
    x[7], weight = np.nan, np.arange(1800) != 7
    lengths, rows = (
        np.asarray(part)[weight] for part in pairwise.nearest_neighbors(x, 4, sample_weight=weight)
    )
    expected = cdist(np.float64(x), np.float64(x)) + np.diag(np.full(1800, np.inf))
    np.testing.assert_allclose(lengths, np.sort(expected[weight], 1)[:, :4], rtol=1e-4)
    np.testing.assert_allclose(lengths, np.take_along_axis(expected[weight], rows, 1), rtol=1e-5)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: pairwise.distances([[1, 1], [0, 0]], metric="cosine"), "all zeros at row 1"),
        (lambda: pairwise.distances([0, 1], [1, np.nan]), "y holds NaN at row 1"),
        (lambda: pairwise.distances([[0, 1], [1, 1]], metric="mahalanobis"), "constant"),
        (lambda: pairwise.distances(np.ones(30_000)), "max_memory.*nearest_neighbors"),
        (lambda: pairwise.nearest_neighbors([[1, 2], [2, 1]], 1, metric="precomputed"), "diagonal"),
        (lambda: pairwise.nearest_neighbors([0, 1], 2), "more than the 2 rows"),
    ],
)
def test_slips(slip, message):
    with pytest.raises(ValueError, match=message):
        slip()
