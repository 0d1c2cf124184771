import jax
import numpy as np
import pytest
from sklearn.cluster import kmeans_plusplus

from emjax import kmeans
from tests.helpers import (
    KEY,
    assert_close,
    assert_same_partition,
    blobs,
    cloud,
    inertia_of,
    slow,
    squared_distances,
)


def many_seedings(x, k, count, **options):
    seed = jax.jit(jax.vmap(lambda key: kmeans.init(key, x, k, **options).centers))
    return np.asarray(seed(jax.random.split(KEY, count)))


@pytest.mark.parametrize("shape", [(600, 2, 12), (2500, 40, 12)], ids=str)
def test_greedy_seeding_is_as_good_as_scikit_learns(shape):
    x, k = cloud(*shape, spread=12), shape[2]
    ours = many_seedings(x, k, 60)
    theirs = [kmeans_plusplus(x, k, random_state=seed)[0] for seed in range(60)]
    assert (squared_distances(ours[0], x).min(1) == 0).all()
    costs = [np.mean([inertia_of(x, centers) for centers in side]) for side in (ours, theirs)]
    np.testing.assert_allclose(*costs, rtol=0.05)


@pytest.mark.parametrize("init", ["k-means++", "random"])
def test_seeds_are_different_rows_drawn_by_weight(init):
    x, weight = np.arange(5.0), np.array([1, 0, 6, 2, 1])
    seeds = many_seedings(x, 4, 2000, init=init, sample_weight=weight)[:, :, 0]
    assert (np.sort(seeds) == [0, 2, 3, 4]).all()
    shares = np.bincount(seeds[:, 0].astype(int)) / 2000
    np.testing.assert_allclose(shares, weight / 10, atol=0.03)


def test_centres_a_model_and_a_callable_are_the_same_start():
    x = cloud(100, 2, 3)
    expected = kmeans.fit(KEY, x, 3, init=x[:3])
    model = kmeans.init(KEY, x, 3, init=x[:3].tolist())
    np.testing.assert_array_equal(model.centers, x[:3])
    assert_close(kmeans.fit(KEY, x, 3, init=model, n_init=5), expected, tol=0)
    assert_close(kmeans.fit(KEY, x, 3, init=lambda key, x, k: x[:k], n_init=1), expected)


def test_a_callable_gets_the_weights_if_it_asks():
    def heaviest(key, x, k, sample_weight):
        return x[jax.numpy.argsort(-sample_weight)[:k]]

    model = kmeans.init(KEY, [5, 6, 7, 8], 2, init=heaviest, sample_weight=[1, 9, 1, 4])
    assert model.centers.tolist() == [[6], [8]]


@pytest.mark.optimized
@pytest.mark.parametrize("d", [2, slow(12)])
def test_seeding_on_a_sample_finds_every_cluster_even_a_tiny_one_near_the_mean(d):
    grid = 1e3 * np.array([[a, b, *[0] * (d - 2)] for a in range(5) for b in range(5)])
    x, truth = blobs([*grid, grid.mean(0) + 400 * np.eye(d)[0]], [2800] * 25 + [3], 0.5)
    for seed in range(3):
        assert_same_partition(kmeans.fit(jax.random.key(seed), x, 26).labels, truth)
