import jax
import numpy as np
import pytest
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist, pdist, squareform

from emjax import hierarchical
from tests.helpers import KEY, assert_close, assert_same_partition, blobs, cloud

METHODS = ["single", "complete", "average", "weighted", "centroid", "median", "ward"]
X = cloud(40, 3, 3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow_after(1)
def test_the_matrix_is_scipys_in_any_units_and_with_ties(method):
    tied = np.column_stack([np.arange(40), np.zeros((40, 2))])
    for x in (
        X,
        cloud(40, 3, 3, seed=1) * 1e-25,
        X / 10 + np.float32(5e3 * (-1) ** np.arange(40))[:, None],
        X * 1e25,
        tied,
        0 * X,
    ):
        tree, expected = hierarchical.linkage(x, method), hierarchy.linkage(np.float64(x), method)
        assert hierarchy.is_valid_linkage(tree)
        assert len(hierarchy.dendrogram(tree, no_plot=True)["leaves"]) == 40
        if x.any() and (x is not tied or method not in ("centroid", "median")):
            np.testing.assert_allclose(tree, expected, rtol=1e-4)
        for k in range(1, 41):
            assert set(hierarchical.cut(tree, k).tolist()) == set(range(k))


@pytest.mark.slow_unless("ward")
@pytest.mark.parametrize("method", ["average", "centroid", "ward"])
def test_weights_are_copies_at_a_larger_size(method):
    x, copies = cloud(700, 30, 5), np.random.default_rng(0).integers(0, 3, 700)
    tree = hierarchical.linkage(x, method, sample_weight=copies)
    expected = hierarchy.linkage(np.repeat(np.float64(x), copies, 0), method)[:, 2]
    np.testing.assert_allclose(tree[np.isfinite(tree[:, 2]), 2], expected[expected > 0], 1e-4)
    np.testing.assert_array_equal(np.asarray(hierarchical.cut(tree, 3)) < 0, copies == 0)


@pytest.mark.parametrize("metric", ["cosine", "precomputed"])
def test_other_metrics(metric):
    x = squareform(pdist(X, "cosine")) if metric == "precomputed" else X
    expected = hierarchy.linkage(np.float64(X), "average", "cosine")
    np.testing.assert_allclose(hierarchical.linkage(x, "average", metric=metric), expected, 1e-4)


@pytest.mark.parametrize("method", ["centroid", "median", "ward"])
@pytest.mark.slow_after(1)
def test_geometric_methods_take_given_distances_as_scipy_does(method):
    for given in pdist(X) * 1e25, pdist(X, "cityblock"):
        tree = hierarchical.linkage(given, method, metric="precomputed")
        np.testing.assert_allclose(tree, hierarchy.linkage(given, method), 1e-4)
    weight = np.arange(40) % 3
    np.testing.assert_allclose(
        hierarchical.linkage(pdist(X), method, metric="precomputed", sample_weight=weight),
        hierarchical.linkage(X, method, sample_weight=weight),
        1e-4,
    )


@pytest.mark.parametrize("method", ["centroid", "average"])
def test_cuts_by_height_and_the_cophenetic_correlation_are_scipys(method):
    tree = hierarchy.linkage(np.float64(X), method)
    assert hierarchy.is_monotonic(tree) == (method == "average")
    for height in tree[:, 2]:
        assert_same_partition(
            hierarchical.cut(tree, height=height), hierarchy.fcluster(tree, height, "distance")
        )
    assert_close(
        hierarchical.cophenetic_correlation(tree, X), hierarchy.cophenet(tree, pdist(X))[0], 1e-5
    )


def clusters_of(tree):
    members = [frozenset([row]) for row in range(len(tree) + 1)]
    for first, second in tree[:, :2].astype(int):
        members.append(members[first] | members[second])
    return dict(zip(members[len(tree) + 1 :], tree[:, 2], strict=True))


def test_diana_follows_its_definition():
    distances, expected, pending = cdist(X, X), {}, [list(range(40))]
    while pending:
        rest, gone = pending.pop(), []
        expected[frozenset(rest)] = distances[np.ix_(rest, rest)].max()
        while len(rest) > 1:
            gains = distances[np.ix_(rest, rest)].sum(1) / (len(rest) - 1)
            gains -= distances[np.ix_(rest, gone)].sum(1) / max(len(gone), 1)
            if gains.max() <= 0:
                break
            gone.append(rest.pop(gains.argmax()))
        pending += [part for part in (rest, gone) if len(part) > 1]
    assert clusters_of(hierarchical.diana(X)) == pytest.approx(expected, rel=1e-5)
    assert hierarchy.is_valid_linkage(hierarchical.diana(0 * X))


def test_bisecting_kmeans_splits_by_two_means_in_order_of_inertia():
    x, truth = blobs([[0, 0], [10, 0], [100, 0], [100, 20]], 10)
    tree = hierarchical.bisecting_kmeans(KEY, x)
    assert hierarchy.is_monotonic(tree)
    assert_same_partition(hierarchical.cut(tree, 4), truth)
    for rows, height in clusters_of(tree).items():
        assert_close(height**2 / 2, len(rows) * np.float64(x[list(rows)]).var(0).sum())
    assert hierarchy.is_valid_linkage(hierarchical.bisecting_kmeans(KEY, 0 * x))


@pytest.mark.parametrize("method", ["single", "median", "ward"])
def test_memory_is_linear(method):
    program = jax.jit(lambda x: hierarchical.linkage(x, method)).lower(np.zeros((10**5, 2), "f4"))
    assert program.compile().memory_analysis().temp_size_in_bytes < 20e6


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: hierarchical.linkage(np.ones(30_000), "average"), "max_memory.*'ward'"),
        (lambda: hierarchical.linkage(X, "ward", metric="cosine"), "Euclidean"),
        (lambda: hierarchical.linkage([1]), "at least 2 rows"),
        (lambda: hierarchical.cut([[0, 1, 1, 2]], 3), "more than the 2 rows"),
        (lambda: hierarchical.cut([[0, 0, 1, 2]], 1), "not a linkage matrix"),
        (lambda: hierarchical.cut([[0, 1, 1, 2]]), "either k or height"),
    ],
)
def test_slips(slip, message):
    with pytest.raises((ValueError, TypeError), match=message):
        slip()
