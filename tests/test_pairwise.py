import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn.cluster import DBSCAN
from sklearn.metrics import pairwise_distances, silhouette_score

from emjax import PrecisionWarning, dbscan, hierarchical, kmedoids, metrics, pairwise, spectral
from tests.helpers import KEY, assert_close, assert_finite, blobs, cloud, slow

METRICS = ["euclidean", "cityblock", "minkowski", "chebyshev", "cosine", "mahalanobis"]
METRICS += ["sqeuclidean", "correlation", slow("braycurtis"), slow("canberra"), slow("seuclidean")]
PLACES = np.radians(np.random.default_rng(0).uniform([-90, -180], [90, 180], (200, 2)))
FLAGS = np.float32(
    np.random.default_rng(0).integers(0, 3, (200, 10)) * (np.arange(200) > 1)[:, None]
)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.slow_after(1)
def test_distances_are_scipys_and_have_a_finite_gradient_at_equal_rows(metric):
    x, options = cloud(90, 27, 3), {"p": 3} if metric == "minkowski" else {}
    x[1] = x[0]
    theirs = {"VI": np.linalg.inv(np.cov(x.T))} if metric == "mahalanobis" else options
    theirs = {"V": x.var(0, ddof=1)} if metric == "seuclidean" else theirs
    expected = cdist(np.float64(x), np.float64(x[:20]), metric, **theirs)
    np.testing.assert_allclose(
        pairwise.distances(x, x[:20], metric=metric, **options), expected, 1e-4, 1e-6
    )
    total = jax.grad(lambda x: pairwise.distances(x, metric=metric, **options).sum())
    assert_finite(jax.jit(total)(x[:9, :3]))


@pytest.mark.parametrize(
    ("metric", "x", "eps"),
    [
        ("hamming", FLAGS, 0.3),
        ("jaccard", FLAGS, 0.125),
        slow("dice", FLAGS[2:], 0.07),
        slow("canberra", cloud(200, 3, 3) + 4, 0.15),
        ("haversine", PLACES, 0.25),
        ("correlation", cloud(200, 4, 3) + 1e3, 0.03),
        ("sqeuclidean", cloud(200, 3, 3) * 1e9, 5e17),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore:Data was converted to boolean")
def test_every_method_sees_scikit_learns_distances(metric, x, eps):
    x = np.float32(x)
    expected = pairwise_distances(np.float64(x), metric=metric)
    assert_close(pairwise.distances(x, metric=metric), expected, 1e-5)
    assert_close(pairwise.nearest_neighbors(x, 3, metric=metric)[0], np.sort(expected)[:, 1:4])
    fit = dbscan.fit(x, eps, 4, metric=metric)
    assert fit.n_clusters > 1 or (fit.labels < 0).any()
    assert_close(fit.labels, DBSCAN(eps, min_samples=4, metric="precomputed").fit_predict(expected))
    assert_close(dbscan.assign(fit.model, x[fit.core]), fit.labels[fit.core])
    fit = kmedoids.fit(KEY, x, 3, metric=metric, n_init=1)
    assert_close(fit.cost, expected[np.asarray(fit.medoids)].min(0).sum())
    score = silhouette_score(expected, np.asarray(fit.labels), metric="precomputed")
    assert_close(metrics.silhouette(x, fit.labels, metric=metric), score)


def test_places_that_are_close_keep_their_precision_or_get_a_warning():
    metre = 1 / 6_371_000
    x = np.radians([48.85, 2.35]) + np.random.default_rng(0).uniform(0, 8 * metre, (200, 2))
    np.testing.assert_allclose(
        pairwise.distances(np.float32(x), metric="haversine"),
        pairwise_distances(np.float64(np.float32(x)), metric="haversine"),
        rtol=1e-4,
        atol=1e-5 * metre,
    )
    for metric in "haversine", lambda a, b: jax.numpy.abs(a - b).sum():
        with pytest.warns(PrecisionWarning) as caught:
            dbscan.fit(x, 0.3 * metre, metric=metric)
        assert any("visible beside eps" in str(each.message) for each in caught)
    with jax.enable_x64():
        labels = dbscan.fit(x, 0.4 * metre, metric="haversine").labels
    assert_close(labels, DBSCAN(0.4 * metre, metric="haversine").fit_predict(x))
    with pytest.warns(UserWarning, match="degrees"):
        pairwise.distances(np.degrees(PLACES), metric="haversine")


@pytest.mark.slow
def test_given_distances_may_be_condensed_or_negative_by_rounding():
    x = cloud(30, 3, 3)
    square = squareform(pdist(x)) - 2e-16 * np.eye(30)

    def nearest(given):
        return pairwise.nearest_neighbors(given, 2, metric="precomputed")

    for given in square, pdist(x):
        assert_close(nearest(given), pairwise.nearest_neighbors(x, 2))
        assert_close(jax.jit(nearest)(given), pairwise.nearest_neighbors(x, 2))
    cut = spectral.fit(KEY, pdist(x), 2, metric="precomputed", solver="dense")
    assert_close(cut.labels, spectral.fit(KEY, x, 2).labels)
    with pytest.raises(ValueError, match="not negative"):
        nearest(square - 0.1 * np.eye(30))
    with pytest.raises(ValueError, match="vector of 7 distances"):
        nearest(np.ones(7))


@pytest.mark.filterwarnings("error")
def test_distances_that_are_passed_as_rows_get_a_warning_and_rows_get_none():
    x = cloud(15, 3, 3)
    for given in pdist(x), pdist(x, "cosine"), squareform(pdist(x)):
        with pytest.warns(UserWarning, match="'precomputed'"):
            hierarchical.linkage(given)
    for rows in pdist(x)[:, None], np.abs(cloud(105, 1, 1))[:, 0], np.abs(cloud(15, 15, 1)):
        hierarchical.linkage(rows)


def test_a_metric_written_with_numpy_is_told_the_remedy():
    with pytest.raises(TypeError, match=r"must use jax\.numpy"):
        pairwise.distances([0, 1], metric=lambda a, b: np.linalg.norm(a - b))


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
        (lambda: pairwise.distances([[1, 2], [3, 3]], metric="correlation"), "row 1.*equal values"),
        (lambda: pairwise.distances([[1, 2, 3]], metric="haversine"), "latitude and longitude"),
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
