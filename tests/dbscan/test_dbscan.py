import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN

from emjax import dbscan
from tests.helpers import assert_same_partition, blobs, cloud, slow


def assert_as_scikit_learn(fit, x, eps, min_samples, weight=None, metric="euclidean"):
    theirs = DBSCAN(eps, min_samples=min_samples, metric=metric).fit(
        np.float64(x), sample_weight=weight
    )
    np.testing.assert_array_equal(np.flatnonzero(fit.core), theirs.core_sample_indices_)
    np.testing.assert_array_equal(fit.labels, theirs.labels_)
    assert fit.n_clusters == theirs.labels_.max() + 1


@pytest.mark.parametrize(
    ("d", "metric", "share"),
    [
        (2, "euclidean", 0.002),
        slow(30, "euclidean", 0.001),
        slow(3, "cityblock", 0.002),
        slow(4, "cosine", 0.002),
    ],
)
def test_labels_are_scikit_learns_in_any_order_and_with_weights(d, metric, share):
    x = cloud(1500, d, 6, spread=8)
    usual = np.quantile(cdist(x, x, metric), share)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x, weight = rng.permutation(x), rng.choice([0.5, 1, 3], 1500)
        eps, least = np.float32(usual * rng.uniform(0.9, 1.5)), rng.integers(1, 9)
        fit = dbscan.fit(x, eps, least, metric=metric, sample_weight=weight)
        assert_as_scikit_learn(fit, x, float(eps), least, weight, metric)


def test_a_long_chain_a_grid_at_exactly_eps_and_extreme_units():
    rng, ones = np.random.default_rng(0), np.ones(1500)
    chain = rng.permutation(np.column_stack([np.arange(1500), np.zeros(1500)]))
    for scale in (1, 2.0**-80, 2.0**80):
        assert not dbscan.fit(chain * scale, scale, 3, sample_weight=ones).labels.any()
    grid = rng.integers(60, size=(1500, 2))
    assert_as_scikit_learn(dbscan.fit(grid, 2**0.5, 5, sample_weight=ones), grid, 2**0.5, 5)


@pytest.mark.parametrize("metric", ["euclidean", "precomputed", slow("callable")])
def test_new_rows_and_the_k_distance_curve(metric):
    x, new = np.split(cloud(260, 2, 4, spread=6), [200])
    among, across = cdist(x, x), cdist(new, x)
    if metric == "precomputed":
        x, new = among, across
    options = {"metric": (lambda a, b: jnp.linalg.norm(a - b)) if metric == "callable" else metric}
    fit = dbscan.fit(x, 0.5, 4, **options)
    assert_as_scikit_learn(fit, among, 0.5, 4, metric="precomputed")
    offers = np.where((across <= 0.5) & np.asarray(fit.core), np.asarray(fit.labels), 99).min(1)
    np.testing.assert_array_equal(dbscan.assign(fit.model, new), np.where(offers == 99, -1, offers))
    np.testing.assert_allclose(
        dbscan.k_distances(x, 4, **options), np.sort(np.sort(among)[:, 3]), 1e-5
    )


@pytest.mark.cpu_only
def test_memory_does_not_depend_on_eps():
    x, truth = blobs([[0, 0], [50, 50]], 15_000, 0.1)
    program = jax.jit(dbscan.fit).lower(x, np.float32(2)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10e6
    assert_same_partition(program(x, np.float32(2)).labels, truth)


def test_slips():
    with pytest.raises(ValueError, match="eps must be positive"):
        dbscan.fit([0, 1], 0)
    with pytest.raises(ValueError, match="must be finite and not negative"):
        dbscan.fit([[0, -1], [-1, 0]], 1, metric="precomputed")
