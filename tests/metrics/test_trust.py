"""Aligning labels, exemplars, DBCV, modularity and stability, against plain references."""

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.datasets import make_moons
from sklearn.metrics.cluster import contingency_matrix

from emjax import kmeans, metrics, select
from tests.helpers import IRIS, KEY, blobs, cloud, slow


def test_align_agrees_on_as_many_rows_as_scipys_matching():
    rng = np.random.default_rng(0)
    for _ in range(40):
        first, second = (rng.integers(rng.integers(1, 15), size=60) * 3 for _ in range(2))
        aligned, table = metrics.align(first, second), contingency_matrix(first, second)
        assert (aligned == first).sum() == table[linear_sum_assignment(-table)].sum()
        assert len(set(zip(aligned, second, strict=True))) == len(set(second)) == len(set(aligned))


def test_align_takes_text_noise_weights_and_traces():
    found = metrics.align(list("aabbbb"), [1, 1, 0, 0, 2, -1])
    assert found.tolist() == ["a", "a", "b", "b", "unmatched 0", "noise"]
    assert metrics.align(np.int8([127, 127]), [0, 1]).max() == 128
    assert metrics.align([-1, -1, 4], [0, 0, 1]).tolist() == [5, 5, 4]
    assert metrics.align([0, 0, 1], [0, 0, 0], sample_weight=[1, 1, 3]).tolist() == [1, 1, 1]
    truth, batch = np.int32([0, 0, 1, 1, 2]), np.int32([[2, 2, 0, 0, 1], [1, 1, -1, 0, 3]])
    found = jax.vmap(lambda labels: metrics.align(truth, labels, k=4))(batch)
    assert found.tolist() == [[0, 0, 1, 1, 2], [0, 0, -1, 1, 2]]


@pytest.mark.parametrize("metric", ["euclidean", slow("cosine"), slow("cityblock")])
def test_exemplars_have_the_least_summed_distance(metric):
    x, labels = cloud(90, 4, 3) + 1, np.int32(np.arange(90) % 4 - 1)
    weight = np.float32(np.arange(90) % 5)
    table = cdist(x, x, {"euclidean": "sqeuclidean"}.get(metric, metric))
    costs = (table * (labels[:, None] == labels) * weight).sum(1)
    expected = [
        np.argsort(np.where((labels == c) & (weight > 0), costs, np.inf))[:3] for c in range(3)
    ]

    def find(labels, **options):
        return metrics.exemplars(x, labels, 3, metric=metric, sample_weight=weight, **options)

    np.testing.assert_array_equal(find(labels), expected)
    np.testing.assert_array_equal(
        jax.jit(lambda given: find(given, k=4))(labels), [*expected, [-1] * 3]
    )


def plain_dbcv(x, labels):
    distances, parts = cdist(x, x), []
    for label in range(labels.max() + 1):
        rows = np.flatnonzero(labels == label)
        own = distances[np.ix_(rows, rows)]
        powers = np.where(own > 0, own, np.inf) ** -float(x.shape[1])
        cores = (powers.sum(1) / (len(rows) - 1)) ** (-1 / x.shape[1])
        reach, tree, edges = np.maximum(own, np.maximum.outer(cores, cores)), [0], []
        while rest := sorted(set(range(len(rows))) - set(tree)):
            edges.append(min((reach[new, old], new, old) for new in rest for old in tree))
            tree.append(edges[-1][1])
        inner = np.bincount(np.int32(edges)[:, 1:].ravel()) > 1
        gap = max(height for height, a, b in edges if inner[a] and inner[b])
        parts.append((rows[inner], cores[inner], gap, len(rows)))
    total = 0
    for rows, cores, gap, size in parts:
        apart = min(
            np.maximum(distances[np.ix_(rows, others)], np.maximum.outer(cores, theirs)).min()
            for others, theirs, *_ in parts
            if others is not rows
        )
        total += size / len(x) * (apart - gap) / max(apart, gap)
    return total


@pytest.mark.parametrize("d", [2, slow(40)])
def test_dbcv_is_that_of_its_definition(d):
    x, labels = blobs(8 * np.eye(3, d), 30)
    labels[::11] = -1
    assert float(metrics.dbcv(x, labels)) == pytest.approx(
        plain_dbcv(np.float64(x), labels), abs=1e-4
    )
    assert metrics.dbcv(x * 1e12, labels) == pytest.approx(float(metrics.dbcv(x, labels)), abs=1e-4)


@pytest.mark.slow
def test_dbcv_prefers_the_moons_to_their_halves_and_names_what_it_lacks():
    x, truth = make_moons(200, noise=0.05, random_state=0)
    assert metrics.dbcv(x, truth) > 0.3 > -0.3 > metrics.dbcv(x, x[:, 0] > 0.5)
    given = metrics.dbcv(cdist(x, x), truth, metric="precomputed", n_features=2)
    assert given == pytest.approx(float(jax.jit(metrics.dbcv)(x, truth)), abs=1e-3)
    with pytest.raises(TypeError, match="n_features"):
        metrics.dbcv(cdist(x, x), truth, metric="precomputed")
    with pytest.raises(ValueError, match="1 clusters beside noise"):
        metrics.dbcv(x, truth - 1)


def test_modularity_of_two_joined_triangles():
    ends = np.transpose([(0, 1), (1, 2), (0, 2), (3, 4), (4, 5), (3, 5), (2, 3)])
    graph = sparse.coo_array((np.ones(7), ends), (6, 6))
    assert metrics.modularity(graph, list("aaabbb")) == pytest.approx(6 / 7 - 1 / 2)
    assert metrics.modularity(graph.toarray(), [0] * 6, resolution=3) == pytest.approx(-2)


@pytest.mark.slow
def test_modularity_does_not_drift_on_a_large_regular_graph():
    ring = sparse.eye_array(10**6, k=1, dtype=np.float32)
    assert metrics.modularity(ring, np.arange(10**6) // 500_000) == pytest.approx(0.5, abs=2e-5)


def average_linkage(key, x, sample_weight):
    labels, kept = np.full(len(x), -1), np.asarray(sample_weight) > 0
    labels[kept] = fcluster(linkage(x[kept], "average"), 4, "maxclust") - 1
    return labels


@pytest.mark.parametrize(
    ("resample", "expected"),
    [("bootstrap", [0.480, 0.596, 1, 0.669]), slow("subset", [0.454, 0.591, 1, 0.676])],
)
def test_stability_is_that_of_rs_clusterboot(resample, expected):
    """The figures are from fpc 2.2 with 1000 resamples, for clusters of 4, 36, 50 and 60 rows."""
    found = select.stability(KEY, IRIS, average_linkage, 300, resample=resample)
    order = np.argsort(np.bincount(found.labels))
    np.testing.assert_allclose(np.asarray(found.jaccard)[order], expected, atol=0.05)


def test_stability_counts_as_sets_do_with_noise_and_weights():
    rng, seen = np.random.default_rng(0), []
    labels, weight = np.arange(60) % 4 - 1, np.float32(np.arange(60) % 7 > 0)

    def cluster(key, x, sample_weight):
        seen.append((np.asarray(sample_weight) > 0, np.where(rng.random(60) < 0.3, 1, labels)))
        return seen[-1][1]

    found = select.stability(KEY, np.zeros(60), cluster, 6, labels=labels, sample_weight=weight)
    shares = np.full((6, 60), np.nan)
    for turn, (kept, again) in enumerate(seen):
        assert not kept[::7].any()
        for label in range(3):
            old = kept & (labels == label)
            best = max(
                (old & (again == c)).sum() / (old | kept & (again == c)).sum() for c in range(3)
            )
            assert found.resampled[turn, label] == pytest.approx(best)
            shares[turn, old] = ((again[old, None] == again[old]).sum(1) - 1) / (old.sum() - 1)
    expected = np.nansum(shares, 0) / np.maximum(np.isfinite(shares).sum(0), 1)
    np.testing.assert_allclose(found.confidence, expected, rtol=1e-5)
    assert "of 3 clusters above 0.75 in 6 resamples" in repr(found)
    with pytest.raises(ValueError, match="for each of the 60 rows"):
        select.stability(KEY, np.zeros(60), lambda *_: labels[1:])


@pytest.mark.slow
def test_stability_tells_a_real_cluster_from_a_cut_also_under_jit():
    x = np.vstack([blobs([[0, 0]], 300)[0], blobs([[20, 0]], 50, 0.3)[0]])

    def cluster(key, x, sample_weight):
        return kmeans.fit(key, x, 3, n_init=2, sample_weight=sample_weight)

    found = select.stability(KEY, x, cluster)
    assert found.jaccard[found.labels[-1]] == 1 > 0.85 > found.jaccard[found.labels[0]]
    assert found.confidence[300:].min() == 1 > found.confidence[:300].max()
    traced = jax.jit(lambda x: select.stability(KEY, x, cluster, k=3))(x)
    np.testing.assert_allclose(traced.jaccard, found.jaccard, atol=0.02)
