import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sklearn import cluster, mixture
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from emjax import estimators, gmm, kmeans
from tests.helpers import IRIS, OLD_SKLEARN, assert_close, assert_same_partition, blobs, slow

X = blobs([[0, 0], [4, 0], [0, 4]], 40, 0.5, dtype=np.float64)[0]
SHUFFLED = {
    f"check_sample_weight_equivalence_on_{kind}_data": "The random start follows the order."
    for kind in ("dense", "sparse")
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("estimator", "excused"),
    [
        (estimators.AgglomerativeClustering(), {}),
        slow(estimators.KMeans(2, n_init=1), SHUFFLED),
        slow(estimators.GaussianMixture(2), SHUFFLED),
        slow(estimators.BayesianGaussianMixture(n_components=2), SHUFFLED),
        slow(estimators.MiniBatchKMeans(2, n_init=1), SHUFFLED),
        slow(estimators.BisectingKMeans(2), SHUFFLED),
        slow(estimators.KMedoids(2, n_init=1), SHUFFLED),
        slow(estimators.DBSCAN(), {}),
        slow(estimators.HDBSCAN(), {}),
        slow(estimators.Leiden(0.5), SHUFFLED),
        slow(estimators.KNeighborsTransformer(), {}),
        slow(estimators.OPTICS(), {}),
        slow(estimators.MeanShift(), {}),
        slow(estimators.AffinityPropagation(), {}),
        slow(estimators.SpectralClustering(2, n_init=1), {}),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.slow
def test_scikit_learns_own_checks(estimator, excused):
    results = check_estimator(estimator, expected_failed_checks=excused, on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


@pytest.mark.parametrize(
    ("name", "options", "attributes"),
    [
        ("KMeans", {"n_clusters": 3, "init": X[::40]}, "cluster_centers_ inertia_ n_iter_"),
        ("DBSCAN", {"eps": 0.5}, "labels_ core_sample_indices_ components_"),
        (
            "AgglomerativeClustering",
            {"n_clusters": None, "distance_threshold": 5},
            "children_ distances_",
        ),
        (
            "OPTICS",
            {"min_samples": 0.05},
            "ordering_ predecessor_ core_distances_ cluster_hierarchy_",
        ),
        ("MeanShift", {}, "cluster_centers_ labels_ n_iter_"),
        (
            "AgglomerativeClustering",
            {"connectivity": lambda x: kneighbors_graph(x, 45), "compute_distances": True},
            "distances_ n_connected_components_",
        ),
        ("DBSCAN", {"metric": "minkowski", "metric_params": {"p": 3, "w": [2, 9]}}, "labels_"),
        ("DBSCAN", {"metric": "mahalanobis", "metric_params": {"VI": np.diag([1, 9])}}, "labels_"),
        (
            "DBSCAN",
            {"metric": lambda a, b, unit: abs(a - b).sum() / unit, "metric_params": {"unit": 0.8}},
            "labels_",
        ),
        *(
            ("SpectralClustering", {"n_clusters": 3, "n_init": 3, **options}, "affinity_matrix_")
            for options in [
                {"gamma": 2},
                {"assign_labels": "cluster_qr", "gamma": 0.1},
                {"assign_labels": "discretize", "gamma": 0.2},
                {"n_components": 2, "n_clusters": 2, "affinity": "laplacian", "gamma": 2},
                {"n_components": 3, "n_clusters": 1},
                {"affinity": "poly", "degree": 2, "coef0": 0.5, "assign_labels": "cluster_qr"},
                {
                    "affinity": lambda a, b, rate: rate ** abs(a - b).sum(),
                    "kernel_params": {"rate": 0.1},
                },
            ]
        ),
        (
            "GaussianMixture",
            {
                "n_components": 3,
                "means_init": X[::40],
                "weights_init": [0.2, 0.3, 0.5],
                "precisions_init": np.array([np.eye(2)] * 3),
            },
            "means_ covariances_ precisions_ precisions_cholesky_ n_iter_ "
            + ("lower_bound_" if OLD_SKLEARN else "lower_bounds_"),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and value[:1].isupper() else "",
)
@pytest.mark.slow_after(1)
def test_attributes_are_scikit_learns(name, options, attributes):
    library = mixture if name == "GaussianMixture" else cluster
    ours, theirs = (getattr(module, name)(**options) for module in (estimators, library))
    assert_same_partition(ours.fit_predict(X), theirs.fit_predict(X))
    for attribute in attributes.split():
        assert_close(getattr(ours, attribute), getattr(theirs, attribute), 1e-9)


@pytest.mark.parametrize("kind", ["dirichlet_distribution", slow("dirichlet_process")])
@pytest.mark.slow
def test_the_bayesian_mixture_has_scikit_learns_fixed_point(kind):
    options = {"weight_concentration_prior_type": kind, "tol": 1e-9, "reg_covar": 0}
    ours, theirs = (
        module.BayesianGaussianMixture(n_components=3, random_state=0, **options).fit(X)
        for module in (estimators, mixture)
    )
    # The sticks are broken in the order of the components, which the random start sets.
    tol = 1e-5 if kind == "dirichlet_distribution" else 0.1
    mine, other = (np.argsort(own.means_ @ [1, 2]) for own in (ours, theirs))
    for name in ["weights_", "means_", "covariances_", "mean_precision_", "degrees_of_freedom_"]:
        assert_close(getattr(ours, name)[mine], getattr(theirs, name)[other], tol)
    assert_close(ours.score_samples(X), theirs.score_samples(X), tol)
    assert_close(ours.predict_proba(X)[:, mine], theirs.predict_proba(X)[:, other], tol)


def test_partial_fit_is_scikit_learns_and_revives_a_neglected_centre():
    batches = np.split(np.random.default_rng(0).permutation(X), 4)
    ours, theirs = (own.MiniBatchKMeans(3, init=X[::40], n_init=1) for own in (estimators, cluster))
    stranded = estimators.MiniBatchKMeans(3, init=[[0, 0], [4, 0], [99, 99]], random_state=0)
    for batch in batches:
        for model in (ours, theirs, stranded):
            model.partial_fit(batch)
    for name in ("cluster_centers_", "labels_", "inertia_", "n_steps_"):
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-9)
    assert stranded.cluster_centers_.max() < 9


@pytest.mark.parametrize("strategy", ["biggest_inertia", "largest_cluster"])
def test_bisecting_kmeans_splits_the_cluster_that_scikit_learn_does(strategy):
    x = np.vstack([blobs([[0, 0], [0, 2]], 60, 0.1)[0], blobs([[90, 0], [90, 30]], 20, 0.1)[0]])
    ours, theirs = (
        own.BisectingKMeans(3, n_init=5, random_state=0, bisecting_strategy=strategy).fit(x)
        for own in (estimators, cluster)
    )
    moved = x + np.float32([44, 0])
    assert_same_partition(ours.labels_, theirs.labels_)
    assert_same_partition(ours.predict(moved), theirs.predict(moved))
    assert ours.inertia_ == pytest.approx(theirs.inertia_, 1e-3)


def test_hdbscan_has_scikit_learns_centres_cuts_and_labels_for_bad_rows():
    x, options = X.copy(), {"min_samples": 2, "min_cluster_size": 15, "copy": True}
    ours, theirs = (
        own.HDBSCAN(store_centers="both", **options).fit(x) for own in (estimators, cluster)
    )
    for name in ("centroids_", "medoids_"):
        assert_close(*(np.sort(getattr(own, name), 0) for own in (ours, theirs)), 1e-9)
    assert_same_partition(ours.dbscan_clustering(0.25), theirs.dbscan_clustering(0.25))
    x[3, 0], x[50, 1] = np.nan, np.inf
    ours, theirs = (own.HDBSCAN(**options).fit(x) for own in (estimators, cluster))
    assert_same_partition(ours.labels_, theirs.labels_)
    assert ours.labels_[[3, 50]].tolist() == ours.dbscan_clustering(1)[[3, 50]].tolist() == [-3, -2]
    np.testing.assert_allclose(ours.probabilities_, theirs.probabilities_)


@pytest.mark.filterwarnings("ignore:The connectivity graph")
def test_a_low_bridge_between_components_lets_no_merge_pass_the_threshold():
    x, graph = np.c_[[0, 10, 20, 21, 31, 41]], np.diag([1, 1, 0, 1, 1], 1)
    model = estimators.AgglomerativeClustering(None, distance_threshold=5, connectivity=graph)
    assert (model.fit(x).n_clusters_, model.n_connected_components_) == (6, 2)


def test_a_grid_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), estimators.KMedoids(n_init=1, random_state=0))
    search = GridSearchCV(pipeline, {"kmedoids__n_clusters": [1, 3]}, cv=3, error_score="raise")
    assert search.fit(np.random.default_rng(0).permutation(X)).best_params_ == {
        "kmedoids__n_clusters": 3
    }


@pytest.mark.parametrize("covariance", ["full", "spherical"])
def test_models_convert_both_ways(covariance):
    theirs = mixture.GaussianMixture(3, covariance_type=covariance, random_state=0).fit(IRIS)
    model = estimators.from_sklearn(theirs)
    for scores in (gmm.log_prob(model, IRIS), estimators.to_sklearn(model).score_samples(IRIS)):
        assert_close(scores, theirs.score_samples(IRIS))
    theirs = cluster.KMeans(3, random_state=0).fit(IRIS)
    model = estimators.from_sklearn(theirs)
    for labels in (kmeans.assign(model, IRIS), estimators.to_sklearn(model).predict(IRIS)):
        np.testing.assert_array_equal(labels, theirs.labels_)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_warm_starts_of_one_step_converge_when_scikit_learns_do():
    options = {"means_init": X[:3], "weights_init": [0.2, 0.3, 0.5], "precisions_init": np.ones(3)}
    options |= {"covariance_type": "spherical", "warm_start": True, "max_iter": 1}
    ours, theirs = (module.GaussianMixture(3, **options) for module in (estimators, mixture))
    for _ in range(50):
        assert ours.fit(X).converged_ == theirs.fit(X).converged_
        if theirs.converged_:
            break
    assert ours.converged_
    assert_close(ours.means_, theirs.means_, 1e-9)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_given_means_leave_the_rest_of_the_start_to_init_params():
    x = X[20:]  # so that k-means finds the weights 0.2, 0.4 and 0.4
    fitted = estimators.GaussianMixture(3, means_init=x[:3], max_iter=0, n_init=2).fit(x)
    assert_close((fitted.means_, np.sort(fitted.weights_)), (x[:3], np.array([0.2, 0.4, 0.4])))


def test_a_function_makes_each_start_and_the_best_is_kept():
    starts = [np.array([[0, 0], [0, 0.5], [2, 2]]), X[::40], X[:3]]
    pending = list(starts)
    fitted = estimators.KMeans(3, init=lambda x, k, random_state: pending.pop(), n_init=3).fit(X)
    assert not pending
    assert_close(fitted.inertia_, min(cluster.KMeans(3, init=s).fit(X).inertia_ for s in starts))


def test_warnings_point_at_the_caller_and_threads_leave_the_filters_alone():
    with pytest.warns(ConvergenceWarning) as caught:
        estimators.KMeans(3, init=X[:3], max_iter=1).fit_predict(X)
    assert [each.filename for each in caught] == [__file__]
    fitted = estimators.KMeans(3).fit(X)
    before = list(warnings.filters), warnings.showwarning, warnings._showwarnmsg_impl
    with ThreadPoolExecutor(8) as threads:
        answers = list(threads.map(fitted.predict, [X] * 200))
    assert (warnings.filters, warnings.showwarning, warnings._showwarnmsg_impl) == before
    np.testing.assert_array_equal(answers, [fitted.labels_] * 200)


@pytest.mark.slow
def test_one_number_is_every_rows_weight():
    fitted = estimators.KMeans(3, init=X[::40]).fit(X, sample_weight=2)
    assert_close(fitted.inertia_, cluster.KMeans(3, init=X[::40]).fit(X, sample_weight=2).inertia_)
    assert_close(fitted.score(X, sample_weight=3), -1.5 * fitted.inertia_)
    bounds = [estimators.GaussianMixture().fit(X, sample_weight=w).lower_bound_ for w in (1, 2.5)]
    assert_close(*bounds)


def test_memory_keeps_the_tree_for_another_cut(tmp_path):
    for k in (2, 3):
        fitted = estimators.AgglomerativeClustering(k, memory=str(tmp_path)).fit(X)
        assert_same_partition(fitted.labels_, cluster.AgglomerativeClustering(k).fit_predict(X))
    assert len(list(tmp_path.rglob("output.pkl"))) == 1


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: estimators.from_sklearn(cluster.BisectingKMeans(3).fit(X)), "by its tree"),
        (
            lambda: estimators.AgglomerativeClustering(None, distance_threshold=-1).fit(X),
            "negative",
        ),
        (lambda: estimators.KMeans(2).fit(X).score(X, sample_weight=np.nan), "is nan at row 0"),
        (lambda: estimators.DBSCAN(metric_params={"w": 1}).fit(X), r"takes no \['w'\]"),
    ],
)
def test_slips(slip, message):
    with pytest.raises((ValueError, TypeError), match=message):
        slip()


def test_dbscan_labels_rows_of_weight_zero_as_scikit_learn_does():
    x, weight = np.c_[[0, 0, 1, 2, 2, 9]], [1, 1, 0, 1, 1, 0]
    ours, theirs = (
        own.DBSCAN(1.1, min_samples=2).fit(x, sample_weight=weight) for own in (estimators, cluster)
    )
    assert ours.labels_.tolist() == theirs.labels_.tolist() == [0, 0, 0, 0, 0, -1]
    assert ours.core_sample_indices_.tolist() == theirs.core_sample_indices_.tolist()
