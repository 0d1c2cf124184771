"""Precomputed distances that are sparse or infinite, and sparse affinities."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.spatial.distance import cdist
from sklearn import cluster, neighbors

from emjax import dbscan, estimators, hdbscan, hierarchical, kmedoids, optics, spectral
from tests.helpers import KEY, assert_close, assert_same_partition, blobs

X = np.random.default_rng(0).permutation(blobs([[0, 0], [6, 0], [3, 5]], 50, dtype=float)[0])
GIVEN = {"metric": "precomputed"}


def within(radius, x=X):
    return neighbors.radius_neighbors_graph(x, radius, mode="distance")


def infinite_beyond(radius, x=X, y=X):
    distances = cdist(x, y)
    return np.where(distances <= radius, distances, np.inf)


@pytest.mark.slow
def test_dbscan_is_scikit_learns_on_any_graph_and_labels_new_rows():
    copies = np.vstack([X[:-3], X[:3]])  # their distances are stored zeros
    weight = 1 + np.arange(len(X)) % 2
    for graph in (within(1, copies), neighbors.kneighbors_graph(copies, 6, mode="distance")):
        expected = cluster.DBSCAN(0.7, min_samples=6, **GIVEN).fit(graph, sample_weight=weight)
        fit = dbscan.fit(graph, 0.7, 6, sample_weight=weight, **GIVEN)
        np.testing.assert_array_equal(fit.labels, expected.labels_)
    plain = dbscan.fit(X, 0.7, 6)
    fit = dbscan.fit(infinite_beyond(1), 0.7, 6, **GIVEN)
    np.testing.assert_array_equal(fit.labels, plain.labels)
    new = (
        neighbors.NearestNeighbors(radius=1).fit(X).radius_neighbors_graph(X + 0.3, mode="distance")
    )
    for distances in (new, infinite_beyond(1, X + 0.3)):
        assert_close(dbscan.assign(fit.model, distances), dbscan.assign(plain.model, X + 0.3))


def test_hdbscan_is_scikit_learns_on_a_connected_graph():
    graph = neighbors.kneighbors_graph(X, 40, mode="distance")
    graph = graph.maximum(graph.T)
    expected = cluster.HDBSCAN(10, 1, copy=True, **GIVEN).fit(graph)
    found = estimators.HDBSCAN(10, 1, **GIVEN).fit(graph)
    assert_same_partition(found.labels_, expected.labels_)
    np.testing.assert_allclose(found.probabilities_, expected.probabilities_, atol=1e-9)


@pytest.mark.slow
def test_hdbscan_takes_pieces_that_are_infinitely_far_apart():
    x = np.vstack([X, X[:60] + 100, [[50, 50], [50, 51], [70, 70]]])
    dense = infinite_beyond(9, x, x)
    stored = np.nonzero(dense < np.inf)
    graph = scipy.sparse.coo_array((dense[stored], stored), dense.shape)
    expected = hdbscan.fit(x, 8, 4)
    for distances in (dense, graph):
        fit = hdbscan.fit(distances, 8, 4, **GIVEN)
        assert_close(fit.labels, expected.labels)
        assert_close(hdbscan.assign(fit.model, distances), fit.labels)
        assert fit.outlier_scores[-3:].tolist() == [1, 1, 1]
        assert hdbscan.cut(fit, 2).labels.tolist() == 150 * [0] + 60 * [1] + 3 * [-1]
    traced = jax.jit(lambda graph: hdbscan.fit(graph, 8, 4, **GIVEN).labels)
    assert_close(traced(BCOO.from_scipy_sparse(graph)), expected.labels)


@pytest.mark.slow
def test_optics_is_scikit_learns():
    graph = within(3)
    expected = cluster.OPTICS(min_samples=4, max_eps=2.9, **GIVEN).fit(graph)
    for distances in (graph, infinite_beyond(3)):
        found = estimators.OPTICS(min_samples=4, max_eps=2.9, **GIVEN).fit(distances)
        np.testing.assert_array_equal(found.ordering_, expected.ordering_)
        np.testing.assert_allclose(found.reachability_, expected.reachability_)


def test_a_sparse_affinity_is_the_dense_one_and_a_hub_does_not_widen_it():
    affinity = neighbors.kneighbors_graph(X, 8).tolil()
    affinity[0, 1:] = 1e-3
    graph = spectral.graph(affinity, affinity="precomputed")
    assert graph.values.shape[1] <= 16
    assert_close(graph.dense(), np.float32((affinity + affinity.T).toarray()) / 2)


@pytest.mark.slow
def test_spectral_cuts_sparse_affinities_and_sparse_distances():
    affinity, options = neighbors.kneighbors_graph(X, 9), {"affinity": "precomputed"}
    expected = spectral.fit(KEY, affinity.toarray(), 3, **options).labels
    assert_close(spectral.fit(KEY, affinity, 3, **options).labels, expected)
    assert_same_partition(spectral.fit(KEY, within(5), 3, **GIVEN).labels, expected)
    for kind, graph in [("precomputed", affinity), ("precomputed_nearest_neighbors", within(5))]:
        found = estimators.SpectralClustering(3, affinity=kind, random_state=0).fit_predict(graph)
        assert_same_partition(found, expected)


@pytest.mark.slow
@pytest.mark.optimized
def test_memory_follows_the_entries():
    n = 200_000  # whose square would take 160 GB
    steps = np.where(np.arange(1, n) % 50_000, 1 + np.arange(1, n) % 7 / 100, 50)
    path = scipy.sparse.diags_array([steps, steps], offsets=[1, -1])
    for fit in (dbscan.fit(path, 2, 2, **GIVEN), hdbscan.fit(path, 40_000, 1, **GIVEN)):
        np.testing.assert_array_equal(fit.labels, np.arange(n) // 50_000)


def test_what_cannot_be_meant_is_refused():
    for call, message in [
        (lambda: kmedoids.fit(KEY, within(1), 2, **GIVEN), "every two rows.*missing ones 0"),
        (lambda: hierarchical.linkage(within(1), "average", **GIVEN), "every two rows"),
        (lambda: optics.fit(neighbors.kneighbors_graph(X, 3), 9, **GIVEN), "at most 3 neighbours"),
        (lambda: dbscan.fit(scipy.sparse.eye_array(9), 1, **GIVEN), "similarities"),
        (lambda: dbscan.fit(within(1)[:9], 1, **GIVEN), "square"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
