import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from emjax import Status, balanced_kmeans, kmeans
from tests.helpers import KEY, assert_close, blobs, cloud, means_of, squared_distances


def optimum(costs, limit):
    seats = np.repeat(costs, limit, axis=1)
    return seats[linear_sum_assignment(seats)].sum()


@pytest.mark.parametrize("limit", [29, 33, 60, 200])
@pytest.mark.parametrize("kind", ["plain", "weighted", "ties", "all equal"])
def test_assignment_is_the_exact_optimum(limit, kind):
    for seed in range(5):
        x, weight = cloud(200, 2, 2, seed=seed), np.ones(200)
        x = {"ties": np.round(x), "all equal": 0 * x}.get(kind, x)
        if kind == "weighted":
            weight = np.random.default_rng(seed).uniform(0.1, 9, 200)
        model = kmeans.KMeans(x[:7], np.ones(7, np.float32))
        labels = np.asarray(balanced_kmeans.assign(model, x, max_size=limit, sample_weight=weight))
        costs = weight[:, None] * squared_distances(x, x[:7])
        assert np.bincount(labels).max() <= limit
        np.testing.assert_allclose(costs[np.arange(200), labels].sum(), optimum(costs, limit), 1e-5)


def test_a_fit_is_even_and_a_fixed_point_of_both_steps():
    x, _ = blobs([[0, 0], [6, 0], [0, 6]], [400, 100, 100])
    fit = balanced_kmeans.fit(KEY, x, 3, tol=0, history=True)
    assert fit.model.counts.tolist() == [200] * 3
    assert_close(fit.model.centers, means_of(x, np.asarray(fit.labels)))
    assert_close(fit.inertia, optimum(squared_distances(x, fit.model.centers), 200), tol=1e-5)
    assert np.diff(fit.history).max() <= 1e-6 * fit.inertia


def test_an_impossible_limit_is_refused():
    x = cloud(30, 2, 2)
    with pytest.raises(ValueError, match=r"max_size=7 is impossible.*at least 8"):
        balanced_kmeans.fit(KEY, x, 4, max_size=7)
    with pytest.raises(ValueError, match=r"max_memory=100.*kmeans\.fit"):
        balanced_kmeans.fit(KEY, x, 4, max_memory=100)
    fit = jax.jit(lambda size: balanced_kmeans.fit(KEY, x, 4, max_size=size, n_init=1))
    assert [fit(7).status, fit(8).status] == [Status.INVALID_INPUT, Status.CONVERGED]
