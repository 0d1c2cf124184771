"""Neighbours of queries, approximate ones, and sharing them between methods and with SciPy."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn import neighbors as reference
from sklearn.metrics import adjusted_rand_score

from emjax import Status, dbscan, estimators, hdbscan, kmedoids, pairwise, spectral
from emjax._kernels import native
from tests.helpers import KEY, assert_same_partition, blobs, cloud, slow
from tests.kernels.native.cases import SETS

X, NEW = cloud(300, 12, 4, spread=9), cloud(40, 12, 4, spread=9, seed=1)


@pytest.mark.parametrize("metric", ["cosine", slow("cityblock"), slow("precomputed")])
def test_the_neighbours_of_queries_are_scipys(metric):
    weight = np.float32(np.arange(len(X)) % 3 > 0)
    is_given = metric == "precomputed"
    table = cdist(NEW, X, "euclidean" if is_given else metric)
    x, new = (np.float32(cdist(X, X)), np.float32(table)) if is_given else (X, NEW)
    found = pairwise.nearest_neighbors(x, 4, queries=new, metric=metric, sample_weight=weight)
    table[:, weight == 0] = np.inf
    np.testing.assert_array_equal(found[1], np.argsort(table)[:, :4])
    np.testing.assert_allclose(found[0], np.sort(table)[:, :4], rtol=1e-4)


@pytest.mark.slow
def test_queries_have_gradients_and_their_own_errors():
    def total(new):
        return pairwise.nearest_neighbors(X, 1, queries=new)[0].sum()

    gaps = NEW - X[cdist(NEW, X).argmin(1)]
    expected = gaps / np.linalg.norm(gaps, axis=1, keepdims=True)
    np.testing.assert_allclose(jax.grad(total)(NEW), expected, atol=1e-4)
    with pytest.raises(ValueError, match="queries holds NaN at row 2"):
        total(np.where(np.arange(40)[:, None] == 2, np.nan, NEW))
    with pytest.raises(ValueError, match="queries has 3 "):
        total(NEW[:, :3])


def hard_table(kind, n=26_000):
    rng = np.random.default_rng(0)
    x = cloud(n, 20, 30, spread=12)
    if kind == "tight and far":
        return np.float32(1e4 * rng.standard_normal((9, 20))[np.arange(n) % 9] + x / 10)
    if kind == "copies":
        return (
            x[np.minimum(np.arange(n), rng.integers(n // 2, size=n))]
            * (np.arange(n) % 9 > 0)[:, None]
        )
    return rng.standard_normal((n, 60), np.float32) if kind == "noise" else x


@pytest.mark.parametrize("kind", ["clusters", *map(slow, ["tight and far", "copies", "noise"])])
@pytest.mark.parametrize("asks", [False, slow(True)])
def test_approximate_neighbours_reach_their_recall_with_exact_distances(kind, asks):
    table = hard_table(kind)
    x, new = (table[::2], table[1::2]) if asks else (table[:13_000], None)
    distances, index = map(
        np.asarray, pairwise.nearest_neighbors(x, 10, queries=new, approximate=True)
    )
    some = np.arange(0, 13_000, 13)
    exact = cdist((new if asks else x)[some], x)
    exact[np.arange(len(some)), some] += 0 if asks else np.inf
    np.testing.assert_allclose(
        distances[some], np.take_along_axis(exact, index[some], 1), rtol=1e-4
    )
    assert (distances[some] <= np.partition(exact, 9)[:, 9:10] * (1 + 1e-5)).mean() > 0.98
    assert (np.diff(distances) >= 0).all()
    assert (np.diff(np.sort(index)) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("bodies", SETS)
def test_absent_rows_change_no_approximate_neighbour_in_any_body_or_type(bodies, x64):
    x, weight = np.float64(hard_table("clusters", 15_000)), np.arange(15_000) % 10 > 0
    with native.REQUESTED(bodies):
        _, index = pairwise.nearest_neighbors(x, 40, approximate=True, sample_weight=weight)
        _, alone = pairwise.nearest_neighbors(x[weight], 40, approximate=True)
    np.testing.assert_array_equal(index[weight], np.flatnonzero(weight)[alone])
    assert (index[~weight] == -1).all()
    exact = pairwise.nearest_neighbors(x[weight], 40)[1]
    assert (np.asarray(alone)[:, :, None] == np.asarray(exact)[:, None]).any(2).mean() > 0.98


@pytest.mark.slow
def test_approximate_hdbscan_and_spectral_find_what_the_exact_ones_do():
    x, truth = blobs(4 * np.random.default_rng(0).standard_normal((13, 16)), 1000)
    rough, exact = (hdbscan.fit(x, 30, 5, approximate=flag) for flag in (True, False))
    assert adjusted_rand_score(rough.labels, exact.labels) > 0.99
    heights = np.asarray(rough.tree)[:, 2], np.asarray(exact.tree)[:, 2]
    assert heights[1].sum() <= heights[0].sum() * (1 + 1e-6) < 1.01 * heights[1].sum()
    assert_same_partition(spectral.fit(KEY, x, 13, approximate=True).labels, truth)


@pytest.mark.slow
def test_one_search_serves_every_method_that_takes_sparse_distances():
    lists = pairwise.nearest_neighbors(X, 100)
    for fit in (
        lambda x: hdbscan.fit(x, 20, 5),
        lambda x: dbscan.fit(x, 3.5, 5),
        lambda x: spectral.fit(KEY, x, 4),
    ):
        assert_same_partition(fit(lists).labels, fit(X).labels)
    traced = jax.jit(lambda lists: hdbscan.fit(lists, 20, 5).labels)(lists)
    assert_same_partition(traced, hdbscan.fit(X, 20, 5).labels)
    with pytest.raises(ValueError, match="weigh more than 101"):
        hdbscan.fit(lists, 150, sample_weight=np.ones(len(X)))
    spoilt = jax.jit(lambda x: hdbscan.fit(pairwise.nearest_neighbors(x, 9)))(X * np.nan)
    assert spoilt.status == Status.INVALID_INPUT
    nothing = np.full((2, 1), np.inf, np.float32), np.full((2, 1), -1)
    assert dbscan.assign(dbscan.fit(lists, 9.0, 2).model, nothing).tolist() == [-1, -1]
    with pytest.raises(TypeError, match="lists of neighbours"):
        kmedoids.fit(KEY, lists, 2)
    with pytest.raises(ValueError, match="distances and then whole row numbers"):
        hdbscan.fit(lists[::-1])
    with pytest.raises(ValueError, match="found for queries"):
        hdbscan.fit(pairwise.nearest_neighbors(X, 9, queries=NEW))


def test_lists_and_graphs_go_to_scipy_and_back():
    x = np.vstack([X, X[:1]])
    lists = pairwise.nearest_neighbors(x, 5)
    matrix = pairwise.to_scipy(lists)
    assert matrix.nnz == 5 * len(x)  # the distance of 0 is stored
    np.testing.assert_allclose(pairwise.from_scipy(matrix)[0], lists[0])
    theirs = reference.kneighbors_graph(X, 6, mode="distance", include_self=True)
    np.testing.assert_array_equal(
        pairwise.from_scipy(theirs)[1], pairwise.nearest_neighbors(X, 5)[1]
    )
    graph = spectral.graph(X, affinity="exponential", n_neighbors=7)
    np.testing.assert_allclose(graph.to_scipy().toarray(), graph.dense())
    np.testing.assert_allclose(2 * graph.values.sum(1), np.log2(8), rtol=1e-3)


@pytest.mark.parametrize("mode", ["distance", slow("connectivity")])
def test_the_transformer_gives_scikit_learns_matrices(mode):
    ours, theirs = (
        module.KNeighborsTransformer(n_neighbors=4, mode=mode) for module in (estimators, reference)
    )
    x, new = np.float64(X), np.float64(NEW)
    for apply in (lambda each: each.fit_transform(x)), (lambda each: each.transform(new)):
        found, expected = apply(ours), apply(theirs)
        assert found.shape == expected.shape
        np.testing.assert_array_equal(found.indices, expected.indices)
        np.testing.assert_allclose(found.data, expected.data, atol=1e-6)
