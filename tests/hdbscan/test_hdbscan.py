import jax
import numpy as np
import pytest
from scipy.cluster.hierarchy import is_valid_linkage
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN, HDBSCAN
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from emjax import Status, hdbscan, hierarchical
from tests.helpers import assert_close

N = 300


def patchy(seed=0, d=2):
    rng = np.random.default_rng(seed)
    blobs, _ = make_blobs(
        N - 40, d, centers=5, cluster_std=[0.2, 0.4, 0.6, 1, 0.3], random_state=seed
    )
    return rng.permutation(np.vstack([blobs, rng.uniform(-12, 12, (40, d))]))


def assert_same_partition(found, expected):
    np.testing.assert_array_equal(np.asarray(found) < 0, np.asarray(expected) < 0)
    assert adjusted_rand_score(found, expected) == 1


def reachabilities(distances, min_samples, weights, alpha=1):
    order = distances.argsort(1)
    places = (np.cumsum(weights[order], 1) >= min_samples - 1e-9).argmax(1)
    cores = np.sort(distances, 1)[np.arange(len(order)), places]
    return cores, np.maximum(distances / alpha, np.maximum.outer(cores, cores))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cluster_selection_method": "leaf"},
        {"max_cluster_size": 45},
        {"allow_single_cluster": True, "min_cluster_size": 120},
        {"allow_single_cluster": True, "min_cluster_size": 200, "cluster_selection_epsilon": 2},
        {"min_cluster_size": 200},
    ],
    ids=str,
)
def test_without_ties_it_is_scikit_learns(options, x64):
    """With min_samples=2, no core distance is above a link of its row."""
    options = {"min_cluster_size": 7, "min_samples": 2, **options}
    for seed in range(4):
        x = patchy(seed)
        fit, expected = hdbscan.fit(x, **options), HDBSCAN(copy=True, **options).fit(x)
        assert_same_partition(fit.labels, expected.labels_)
        np.testing.assert_allclose(fit.probabilities, expected.probabilities_, atol=1e-9)
        assert int(fit.n_clusters) == expected.labels_.max() + 1


@pytest.mark.parametrize("method", ["eom", "leaf"])
def test_epsilon_keeps_dbscans_clusters_whole_and_merges_no_others(method):
    x = np.float32(patchy(1))
    fit = hdbscan.fit(x, 4, 2, cluster_selection_method=method)
    merged = hdbscan.reselect(fit, cluster_selection_method=method, cluster_selection_epsilon=0.6)
    parts = DBSCAN(0.6, min_samples=1).fit_predict(x)
    large = np.bincount(parts)[parts] >= 4
    # The expected clusters join those parts, and the clusters that were chosen without epsilon.
    own = np.asarray(fit.labels)
    linked = (large & (parts[:, None] == parts)) | ((own >= 0) & (own[:, None] == own))
    inside = large | (own >= 0)
    assert_same_partition(merged.labels[inside], connected_components(linked)[1][inside])
    assert merged.n_clusters < fit.n_clusters or method == "eom"


def test_with_ties_it_differs_from_scikit_learn_in_a_few_rows_and_ignores_their_order():
    for seed in range(4):
        x = np.float32(patchy(seed))
        labels = np.asarray(hdbscan.fit(x, 15).labels)
        assert adjusted_rand_score(labels, HDBSCAN(15, copy=True).fit_predict(x)) > 0.97
        assert_same_partition(np.asarray(hdbscan.fit(x[::-1], 15).labels)[::-1], labels)


@pytest.mark.parametrize(
    ("metric", "d", "alpha"),
    [
        ("euclidean", 2, 1),
        ("cityblock", 3, 1),
        ("euclidean", 150, 1.5),
        ("cosine", 30, 1),
        ("precomputed", 2, 2),
    ],
)
@pytest.mark.slow_after(2)
def test_the_tree_is_the_minimum_spanning_tree_under_any_weights(metric, d, alpha):
    x, rng = np.float32(patchy(1, d)), np.random.default_rng(0)
    distances = cdist(x, x, "euclidean" if metric == "precomputed" else metric)
    np.fill_diagonal(distances, 0)
    weights = rng.integers(1, 12, N) / 8 * np.where(x[:, 0] > np.median(x[:, 0]), 1, 1 / 64)
    given = distances if metric == "precomputed" else x
    fit = hdbscan.fit(given, 6, metric=metric, alpha=alpha, sample_weight=weights)
    cores, heights = reachabilities(distances, 6, weights, alpha)
    np.testing.assert_allclose(fit.model.core_distances, cores, rtol=1e-3)
    expected = np.sort(minimum_spanning_tree(np.triu(heights, 1)).data)
    np.testing.assert_allclose(fit.tree[:, 2], expected, rtol=1e-3)
    assert is_valid_linkage(fit.tree)
    assert hierarchical.cut(fit.tree, 4).max() == 3
    np.testing.assert_array_equal(hdbscan.assign(fit.model, given), fit.labels)


@pytest.mark.filterwarnings("ignore:.*copies of one row")
def test_copies_stay_together_and_are_the_same_as_weights():
    x, counts = np.float32(patchy()[:100]), np.random.default_rng(0).integers(1, 9, 100)
    owners = np.repeat(np.arange(100), counts)
    copied, weighted = hdbscan.fit(x[owners], 7, 5), hdbscan.fit(x, 7, 5, sample_weight=counts)
    for name in ("labels", "probabilities", "outlier_scores"):
        np.testing.assert_allclose(
            getattr(copied, name), getattr(weighted, name)[owners], atol=1e-5
        )
    assert (np.asarray(copied.probabilities)[np.asarray(copied.labels) >= 0] > 0).all()
    assert copied.n_clusters > 5


def test_equal_rows_are_all_noise_or_one_cluster():
    fit = hdbscan.fit(np.ones((N, 2), np.float32), 15)
    assert fit.converged
    assert (
        fit.n_clusters,
        fit.labels.max(),
        fit.probabilities.max(),
        fit.outlier_scores.max(),
    ) == (0, -1, 0, 0)
    assert hdbscan.predict_proba(fit.model, [[1, 1]]).shape == (1, 0)
    whole = hdbscan.reselect(fit, allow_single_cluster=True)
    assert (whole.labels.min(), whole.probabilities.min()) == (0, 1)


@pytest.mark.parametrize("unit", [2.0**-100, 2.0**100])
def test_units_do_not_matter(unit):
    x = np.float32(patchy())
    plain, scaled = hdbscan.fit(x, 15), hdbscan.fit(x * np.float32(unit), 15)
    assert_close(*[(fit.labels, fit.probabilities, fit.outlier_scores) for fit in (plain, scaled)])


def test_huge_weights_do_not_overflow_the_stabilities():
    x = np.float32(patchy())
    fits = [hdbscan.fit(x, 15 * unit, 1, sample_weight=np.full(N, unit)) for unit in (1, 2.0**119)]
    np.testing.assert_array_equal(*(fit.labels for fit in fits))


def test_outlier_scores_by_hand():
    # The rows leave at 1, 1, 2 | 4, 4, 4 | 26. The densest part of all ends at 1.
    fit = hdbscan.fit([0, 1, 3, 16, 20, 24, 50], 2)
    np.testing.assert_allclose(fit.outlier_scores, [0, 0, 0.5, 0, 0, 0, 25 / 26], atol=1e-6)


def test_reselecting_is_fitting_again():
    x = np.float32(patchy(2))
    fit = hdbscan.fit(x, 15)
    for options in ({"min_cluster_size": 60}, {"min_cluster_size": 3, "max_cluster_size": 30}):
        again = hdbscan.fit(x, min_samples=15, **options)
        assert_close(hdbscan.reselect(fit, **options), again)
        assert again.n_clusters != fit.n_clusters


@pytest.mark.slow
def test_a_cut_has_exactly_k_clusters_and_finds_a_small_one():
    x, truth = make_blobs([140, 140, 20], centers=[[0, 0], [12, 0], [0, 12]], random_state=0)
    fit = hdbscan.fit(np.float32(x), 3)
    most = int(hdbscan.condensed_tree(fit).count) // 2 + 1
    cuts = jax.vmap(lambda k: hdbscan.cut(fit, k))(np.arange(1, most + 2))
    assert cuts.n_clusters.tolist() == [*range(1, most + 1), -1]
    assert cuts.status[-1] == Status.INVALID_INPUT
    assert adjusted_rand_score(cuts.labels[2], truth) == 1
    with pytest.raises(ValueError, match=f"more than the {most} clusters"):
        hdbscan.cut(fit, most + 1)


def test_new_rows_get_the_cluster_that_is_easiest_to_reach():
    x, new = np.float32(patchy(3)), np.float32(patchy(3)[:80] + 0.3)
    new[0] = 1000
    fit = hdbscan.fit(x, 15)
    model, distances = jax.device_get(fit.model), cdist(new, x)
    cores = np.sort(distances, 1)[:, 14:15]
    heights = np.maximum(distances, np.maximum(cores, model.core_distances))
    reaches = np.stack([heights[:, model.labels == k].min(1) for k in range(fit.n_clusters)], 1)
    labels, shares = map(
        np.asarray, (hdbscan.assign(model, new), hdbscan.predict_proba(model, new))
    )
    np.testing.assert_allclose(
        shares / shares.max(1)[:, None], (reaches.min(1)[:, None] / reaches) ** 2, 1e-4
    )
    np.testing.assert_array_equal(labels[labels >= 0], shares.argmax(1)[labels >= 0])
    assert (labels >= 0).mean() > 0.7
    assert (labels[0], round(shares[0].sum(), 2)) == (-1, 0)
    assert shares.sum(1).max() == pytest.approx(1)
    traced = jax.jit(lambda model: hdbscan.predict_proba(model, new, n_clusters=9))(fit.model)
    np.testing.assert_allclose(traced, np.pad(shares, ((0, 0), (0, 9 - fit.n_clusters))), atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hdbscan.fit([1, 2, 3]), "min_samples=5 is more than the total weight"),
        (lambda: hdbscan.fit([1], 2, 1), "1 row"),
        (lambda: hdbscan.fit([1, 2, 3], 1), "min_cluster_size must be at least 2"),
        (lambda: hdbscan.fit([1, 2], 2, cluster_selection_method="leaves"), "Did you mean 'leaf'"),
        (lambda: hdbscan.reselect(hdbscan.fit([1, 2], 2).model), "fit must be a HDBSCANFit"),
        (lambda: hdbscan.assign(hdbscan.fit([1, 2], 2).model, [np.nan]), "NaN at row 0"),
        (lambda: jax.jit(hdbscan.predict_proba)(hdbscan.fit([1, 2], 2).model, 1), "n_clusters"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_ties_get_a_warning_and_a_row_beside_copies_is_an_outlier():
    x = np.random.default_rng(0).normal([0, 8], 1, (N // 2, 2)).reshape(-1, 1).repeat(2, 1)
    with pytest.warns(UserWarning, match="copies of one row.*Add noise"):
        assert hdbscan.fit(np.float32(x.round(1)), 5).n_clusters > 10
    copies = np.float32([[0, 0]] * (N - 1) + [[20, 0]])
    assert hdbscan.fit(copies, 5).outlier_scores[-2:].tolist() == [0, 1]


@pytest.mark.slow
def test_one_cluster_that_holds_nearly_all_of_many_columns_gets_a_warning():
    x = np.random.default_rng(0).normal(size=(1000, 32))
    x[:9] = x[:9] / 9 + 3
    with pytest.warns(UserWarning, match=r"One cluster holds 9\d% of the rows"):
        hdbscan.fit(x)


def test_the_largest_membership_is_the_labels():
    x = np.float32(patchy(3))
    fit = hdbscan.fit(x, 4, 15, cluster_selection_method="leaf")
    for rows in (x, x + np.float32(0.2)):
        labels, shares = hdbscan.assign(fit.model, rows), hdbscan.predict_proba(fit.model, rows)
        np.testing.assert_array_equal(labels[labels >= 0], shares.argmax(1)[labels >= 0])
