import numpy as np
import pytest
from sklearn import cluster, mixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from emjax import estimators, gmm, kmeans
from tests.helpers import IRIS, assert_close, assert_same_partition, blobs, slow

X = blobs([[0, 0], [4, 0], [0, 4]], 40, 0.5, dtype=np.float64)[0]
SHUFFLED = {"check_sample_weight_equivalence_on_dense_data": "The random start follows the order."}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("estimator", "excused"),
    [
        (estimators.AgglomerativeClustering(), {}),
        slow(estimators.KMeans(2, n_init=1), SHUFFLED),
        slow(estimators.GaussianMixture(2), SHUFFLED),
        slow(estimators.KMedoids(2, n_init=1), SHUFFLED),
        slow(estimators.DBSCAN(), {}),
        slow(estimators.SpectralClustering(2, n_init=1), {}),
    ],
    ids=lambda value: type(value).__name__,
)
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
        ("SpectralClustering", {"n_clusters": 3, "gamma": 2, "n_init": 1}, ""),
        (
            "GaussianMixture",
            {
                "n_components": 3,
                "means_init": X[::40],
                "weights_init": [0.2, 0.3, 0.5],
                "precisions_init": np.array([np.eye(2)] * 3),
            },
            "means_ covariances_ precisions_ precisions_cholesky_ n_iter_ lower_bounds_",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and value[:1].isupper() else "",
)
def test_attributes_are_scikit_learns(name, options, attributes):
    library = mixture if name == "GaussianMixture" else cluster
    ours, theirs = (getattr(module, name)(**options) for module in (estimators, library))
    assert_same_partition(ours.fit_predict(X), theirs.fit_predict(X))
    for attribute in attributes.split():
        assert_close(getattr(ours, attribute), getattr(theirs, attribute), 1e-9)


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
