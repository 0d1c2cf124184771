import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from emjax import ConvergenceWarning, kmedoids
from tests.helpers import KEY, assert_close, cloud

METRICS = {
    "euclidean": ({}, {}),
    "cityblock": ({"metric": "manhattan"}, {"metric": "cityblock"}),
    "minkowski": ({"metric": "minkowski", "p": 3}, {"metric": "minkowski", "p": 3}),
    "chebyshev": ({"metric": "chebyshev"},) * 2,
    "cosine": ({"metric": "cosine"},) * 2,
    "callable": ({"metric": lambda a, b: jnp.sum((a - b) ** 2)}, {"metric": "sqeuclidean"}),
    "precomputed": ({"metric": "precomputed"}, {"metric": "canberra"}),
}


@pytest.mark.parametrize("name", METRICS)
@pytest.mark.slow_after(3)
def test_no_single_swap_helps(name):
    ours, theirs = METRICS[name]
    x, weight = cloud(300, 12, 5, spread=3), np.random.default_rng(0).uniform(0.5, 2, 300)
    distances = cdist(np.float64(x), np.float64(x), **theirs)
    x = distances if name == "precomputed" else x
    fit = kmedoids.fit(KEY, x, 5, sample_weight=weight, n_init=1, **ours)

    own = distances[:, np.asarray(fit.medoids)]
    assert_close((fit.labels, fit.cost), (own.argmin(1), weight @ own.min(1)), tol=1e-5)
    for leaver in range(5):
        others = np.delete(own, leaver, axis=1).min(1, keepdims=True)
        assert (weight @ np.minimum(others, distances)).min() > fit.cost * (1 - 1e-5)
    np.testing.assert_array_equal(kmedoids.assign(fit.model, x[:9]), fit.labels[:9])


@pytest.mark.parametrize("k", [1, 3])
def test_restarts_find_the_brute_force_optimum_in_any_units(k):
    x = cloud(25, 2, 4)
    distances = cdist(x, x)
    best = min(itertools.combinations(range(25), k), key=lambda m: distances[:, m].min(1).sum())
    for scale in (1, 1e-25, 1e25):
        assert sorted(kmedoids.fit(KEY, x * np.float32(scale), k).medoids.tolist()) == list(best)


def test_a_loop_of_swaps_reaches_a_fit():
    x = cloud(300, 2, 5)
    model = kmedoids.init(KEY, x, 5, init="random")
    fit = kmedoids.fit(KEY, x, 5, init=model)
    for _ in range(int(fit.n_iter)):
        model = kmedoids.swap(model, x)
    assert_close(model, fit.model)


def test_padding_of_a_precomputed_matrix_is_absent():
    x = cloud(40, 2, 3)
    padded = np.pad(cdist(x, x), (0, 5), constant_values=np.nan)
    options = {"metric": "precomputed", "n_init": 1}
    fit = kmedoids.fit(KEY, padded, 3, sample_weight=np.arange(45) < 40, **options)
    np.testing.assert_array_equal(fit.medoids, kmedoids.fit(KEY, cdist(x, x), 3, **options).medoids)


def test_duplicates_warn():
    for key in jax.random.split(KEY, 5):
        with pytest.warns(ConvergenceWarning, match="only 2 clusters"):
            fit = kmedoids.fit(key, [0, 0, 1], 3, n_init=1)
        assert (fit.cost, sorted(fit.medoids.tolist())) == (0, [0, 1, 2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_memory": 100}, r"max_memory=100.*sample of the rows"),
        ({"metric": "cosine"}, "all zeros at row 0"),
        ({"metric": "precomputed"}, "square"),
        ({"metric": "euclidian"}, "Did you mean 'euclidean'"),
        ({"metric": "minkowski", "p": 0.5}, "at least 1"),
        ({"metric": lambda a, b: jnp.sqrt(a - b)[0]}, "metric or kernel function"),
        ({"p": 3}, "metric='minkowski'"),
        ({"init": [1, 1]}, "2 different rows"),
        ({"init": [0.5, 1]}, "row indices"),
    ],
)
def test_slips(options, message):
    with pytest.raises(ValueError, match=message):
        kmedoids.fit(KEY, np.arange(9.0), 2, n_init=1, **options)
