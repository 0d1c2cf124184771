import jax
import numpy as np
import pytest
from sklearn import metrics as theirs

from emjax import metrics
from tests.helpers import IRIS, assert_close, blobs, cloud, needs_recent_sklearn, slow

RNG = np.random.default_rng(0)
AGREEMENTS = {
    metrics.adjusted_rand: theirs.adjusted_rand_score,
    metrics.normalized_mutual_info: theirs.normalized_mutual_info_score,
    metrics.adjusted_mutual_info: theirs.adjusted_mutual_info_score,
    metrics.homogeneity: theirs.homogeneity_score,
    metrics.completeness: theirs.completeness_score,
    metrics.v_measure: theirs.v_measure_score,
}
FITS = {
    metrics.silhouette: theirs.silhouette_score,
    metrics.calinski_harabasz: theirs.calinski_harabasz_score,
    metrics.davies_bouldin: theirs.davies_bouldin_score,
}


def assert_agreements(a, b):
    for ours, reference in AGREEMENTS.items():
        np.testing.assert_allclose(
            ours(a, b), reference(a, b), atol=3e-6, rtol=1e-5, err_msg=str(ours)
        )


@needs_recent_sklearn
def test_agreement_of_small_and_degenerate_labellings():
    cases = [[0] * 4, [0, 1, 2, 3], [4, 4, 17, 40], ["b", "a", "b", "a"], [2**40, 2**41, 0, 0]]
    for a in cases:
        for b in cases:
            assert_agreements(a, b)


@pytest.mark.slow
def test_agreement_with_many_clusters_weights_and_each_average():
    a, copies = RNG.integers(60, size=300), RNG.integers(0, 4, 300)
    b = np.where(RNG.random(300) < 0.5, a // 2, RNG.integers(30, size=300))
    for ours, reference in AGREEMENTS.items():
        for method in ("geometric", "min", "max") if "mutual" in ours.__name__ else (None,):
            options = {"average_method": method} if method else {}
            expected = reference(np.repeat(a, copies), np.repeat(b, copies), **options)
            assert_close(ours(a, b, sample_weight=copies, **options), expected)


@pytest.mark.optimized
@pytest.mark.slow
def test_scores_at_a_million_rows():
    x, a = blobs([[-1000.1], [-1000], [1000.1], [1003]], 250_000, 0.1)
    assert_agreements(a, np.where(RNG.random(10**6) < 0.3, RNG.integers(7, size=10**6), a))
    assert_agreements(np.arange(10**6) < 10, np.arange(10**6) < 20)
    for ours in (metrics.calinski_harabasz, metrics.davies_bouldin):
        assert_close(ours(x, a), FITS[ours](np.float64(x), a), 1e-3)


@pytest.mark.parametrize(("n", "d", "k"), [(2500, 3, 5), slow(1500, 40, 300)])
def test_fit_scores_with_weights_far_clusters_and_singletons(n, d, k):
    labels, copies = RNG.integers(k, size=n) * 3 - 1, RNG.integers(0, 3, n)
    labels[0], copies[0] = 9999, 1
    for x in (cloud(n, d, 4), np.float32(cloud(n, d, 4) / 10 + 300 * (labels % 2)[:, None])):
        repeated = np.repeat(np.float64(x), copies, 0), np.repeat(labels, copies)
        for ours, reference in FITS.items():
            assert_close(
                ours(x, labels, sample_weight=copies),
                reference(*repeated),
                2e-3 if x.max() > 99 else 1e-4,
            )
        terms = np.repeat(metrics.silhouette_samples(x, labels, sample_weight=copies), copies)
        np.testing.assert_allclose(terms, theirs.silhouette_samples(*repeated), atol=1e-4)


def test_the_silhouette_under_another_metric_and_under_a_trace():
    labels = np.arange(150) // 50 * 7
    score = jax.jit(jax.vmap(lambda labels: metrics.silhouette(IRIS, labels, metric="cosine", k=3)))
    found = score(np.stack([labels, 0 * labels, np.arange(150) % 4]))
    assert_close(found[0], theirs.silhouette_score(IRIS, labels, metric="cosine"))
    assert np.isnan(found[1:]).all()


def test_the_centroid_index_counts_misplaced_clusters():
    truth = np.arange(6) * 10.0
    assert metrics.centroid_index(truth, truth[::-1] + 1) == 0
    assert metrics.centroid_index(truth, [0, 1, 10, 11, 24, 44]) == 2


def test_the_summary():
    labels, weight = np.array(["c", "a", "b"]).repeat(50), np.arange(150) % 3
    summary = metrics.summarize(IRIS, labels, sample_weight=weight)
    groups = [np.repeat(IRIS[labels == name], weight[labels == name], 0) for name in "abc"]
    expected = [[len(g), len(g) / 150, g.mean(0), g.min(0), g.max(0)] for g in groups]
    assert_close(
        jax.tree.leaves(summary)[1:], [np.array(v, float) for v in zip(*expected, strict=True)]
    )
    assert [line.split()[0] for line in str(summary).splitlines()] == ["label", "a", "b", "c"]


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: metrics.silhouette([0, 1, 2], [5, 5, 5]), "1 clusters"),
        (lambda: metrics.davies_bouldin([0, 1, 2], [0, 1, 2]), "3 clusters for 3 rows"),
        (lambda: metrics.silhouette([0, 1, 2], [0, 1]), "each of the 3 rows"),
        (lambda: metrics.adjusted_rand([0, 1, 2], [0, 1]), "each of the 3 rows"),
        (lambda: metrics.adjusted_rand([0, 1], [0, np.nan]), "missing at row 1"),
        (lambda: metrics.v_measure([0, 1], [0, 1], sample_weight=[1, -1]), "at row 1"),
        (lambda: metrics.adjusted_mutual_info([0, 1], [0, 1], sample_weight=[1, 0.5]), "whole"),
    ],
)
def test_slips(slip, message):
    with pytest.raises(ValueError, match=message):
        slip()
