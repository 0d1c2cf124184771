"""Calls that scikit-learn's own tests make, of which `upstream.py` runs all."""

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial import distance
from sklearn import cluster
from sklearn.metrics import pairwise_distances
from sklearn.neighbors import radius_neighbors_graph

from emjax import estimators
from tests.helpers import assert_close, assert_same_partition, blobs, slow

X = blobs([[0, 0], [4, 0], [0, 4]], 40, 0.5, dtype=np.float64)[0]
FLAGS = np.random.default_rng(0).random((120, 9)) < 0.4


def both(name, *args, **options):
    return (getattr(module, name)(*args, **options) for module in (estimators, cluster))


@pytest.mark.parametrize(
    ("x", "options"),
    [
        (X, {"metric": distance.minkowski, "metric_params": {"p": 3}, "eps": 0.3}),
        (FLAGS, {"metric": "rogerstanimoto", "eps": 0.21}),
        (FLAGS, {"metric": "sokalsneath", "eps": 0.41}),
        (X, {"metric": "nan_euclidean", "eps": 0.3}),
        slow(X, {"metric": "minkowski", "metric_params": {"p": np.inf}, "eps": 0.3}),
    ],
)
def test_dbscan_takes_scikit_learns_other_metrics(x, options):
    ours, theirs = both("DBSCAN", **options)
    assert ours.fit_predict(x).tolist() == theirs.fit_predict(x).tolist()
    assert ours.labels_.max() >= 0 > ours.labels_.min()


def test_the_matrix_of_a_numpy_metric_obeys_max_memory():
    with pytest.raises(ValueError, match=r"120 x 120 array.*jax\.numpy"):
        estimators.DBSCAN(metric=distance.euclidean, max_memory=1000).fit(X)


@pytest.mark.slow
def test_hdbscan_with_a_numpy_metric_finds_medoids_and_leaves_out_bad_rows():
    x = np.vstack([[np.nan, 0], X[1:]])
    found, expected = (
        estimators.HDBSCAN(15, 2, metric=metric, store_centers="medoid").fit(x)
        for metric in (distance.euclidean, "euclidean")
    )
    assert_close((found.labels_, found.medoids_), (expected.labels_, expected.medoids_))


@pytest.mark.parametrize(
    ("x", "metric"),
    [
        (X, "euclidean"),
        slow(pairwise_distances(X), "precomputed"),
        slow(radius_neighbors_graph(X, 1, mode="distance"), "precomputed"),
    ],
)
def test_a_negative_weight_keeps_its_neighbours_from_being_core_rows(x, metric):
    weight = np.where(np.arange(120) % 7, 1, -3)
    ours, theirs = (own.fit(x, None, weight) for own in both("DBSCAN", 0.4, metric=metric))
    assert ours.labels_.tolist() == theirs.labels_.tolist()
    assert ours.core_sample_indices_.tolist() == theirs.core_sample_indices_.tolist()
    assert ours.labels_.max() > 0
    assert (ours.fit_predict(x, None, -abs(weight)) == -1).all()


def test_agglomerative_clusters_have_scikit_learns_numbers():
    for k in (1, 2, 3, 17, 120):
        ours, theirs = both("AgglomerativeClustering", k)
        assert ours.fit_predict(X).tolist() == theirs.fit_predict(X).tolist()


@pytest.mark.slow
def test_an_agglomerative_metric_may_take_the_whole_table_or_two_rows():
    ours, theirs = both("AgglomerativeClustering", 5, metric=pairwise_distances, linkage="average")
    assert ours.fit_predict(X).tolist() == theirs.fit_predict(X).tolist()
    assert_close(ours.set_params(metric=distance.euclidean).fit_predict(X), theirs.labels_)


def test_spectral_clustering_makes_sparse_rows_dense_if_they_fit():
    x, model = scipy.sparse.csr_array(X), estimators.SpectralClustering(3, max_memory=100)
    with pytest.raises(ValueError, match=r"120 x 2 array.*affinity='precomputed'"):
        model.fit(x)


@pytest.mark.slow
def test_spectral_clustering_takes_sparse_rows():
    ours, theirs = both("SpectralClustering", 3, n_init=3, gamma=2)
    x = scipy.sparse.csr_array(X)
    assert_same_partition(ours.fit_predict(x), theirs.fit_predict(x))


def test_affinity_propagation_predicts_from_sparse_centres():
    model = estimators.AffinityPropagation()
    model.cluster_centers_ = scipy.sparse.csr_array(X[::40])
    assert_close(model.predict(X), pairwise_distances(X, X[::40]).argmin(1))


@pytest.mark.parametrize(
    ("model", "x", "category", "message"),
    [
        (estimators.KMeans(3, init=X[::40], n_init=5), X, RuntimeWarning, "one start"),
        (
            estimators.DBSCAN(metric="minkowski", p=1, metric_params={"p": 2}),
            X,
            SyntaxWarning,
            "p=1 is ignored",
        ),
        slow(estimators.OPTICS(max_eps=1e-6), X, UserWarning, "Raise max_eps"),
        slow(estimators.AffinityPropagation(preference=0), np.eye(3), UserWarning, "equal"),
    ],
)
def test_scikit_learns_warnings_are_given(model, x, category, message):
    with pytest.warns(category, match=message):
        model.fit(x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"means_init": X[:3]}, r"means_init has shape \(3, 2\).*need \(2, 2\)"),
        ({"weights_init": [1.0]}, "weights_init has shape"),
        ({"precisions_init": np.ones((3, 2, 2))}, "precisions_init has shape"),
        ({"precisions_init": np.ones((2, 2, 2))}, "precisions_init must be positive"),
        ({"precisions_init": [1, 0], "covariance_type": "spherical"}, "must be positive"),
    ],
)
def test_a_wrong_start_of_a_mixture_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        estimators.GaussianMixture(2, **options).fit(X)
