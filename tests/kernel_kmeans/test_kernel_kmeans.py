import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics.pairwise import polynomial_kernel, rbf_kernel

from emjax import ConvergenceWarning, kernel_kmeans
from tests.helpers import KEY, assert_close, assert_finite, assert_same_partition, cloud

X = cloud(120, 3, 3, spread=3)
START = np.arange(120) % 3


def rings(n, seed=0):
    rng = np.random.default_rng(seed)
    truth, angles = np.arange(n) % 2, rng.uniform(0, 2 * np.pi, n)
    x = (1 + 2 * truth)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.float32(x + 0.05 * rng.standard_normal((n, 2))), truth


@pytest.mark.parametrize(("n", "n_landmarks"), [(400, None), (20_000, 100)])
@pytest.mark.slow
def test_defaults_separate_rings_in_any_units_and_label_new_rows(n, n_landmarks):
    for seed, (scale, shift) in enumerate([(1, 0), (0.01, 0), (1000, 0), (1, 1e4)]):
        (x, truth), (new, _) = rings(n, seed), rings(n, 99)
        fit = kernel_kmeans.fit(KEY, x * scale + shift, 2, n_landmarks=n_landmarks)
        assert_same_partition(fit.labels, truth)
        np.testing.assert_array_equal(
            kernel_kmeans.assign(fit.model, new * scale + shift), fit.labels
        )


KERNELS = {
    "rbf": ({"gamma": 0.1}, rbf_kernel(np.float64(X), gamma=0.1)),
    "nystrom": ({"gamma": 0.1, "n_landmarks": 120}, rbf_kernel(np.float64(X), gamma=0.1)),
    "polynomial": (
        {"kernel": "polynomial", "gamma": 0.2, "degree": 2, "coef0": 3},
        polynomial_kernel(np.float64(X), gamma=0.2, degree=2, coef0=3),
    ),
    "callable": ({"kernel": jnp.dot}, np.float64(X) @ X.T),
    "precomputed": ({"kernel": "precomputed"}, rbf_kernel(np.float64(X), gamma=0.3)),
}


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow_after(2)
def test_it_is_kmeans_on_explicit_features(name):
    options, gram = KERNELS[name]
    values, vectors = np.linalg.eigh(gram)
    features = vectors * np.sqrt(np.maximum(values, 0))
    start = np.array([features[j::3].mean(0) for j in range(3)])
    expected = KMeans(3, init=start, tol=0).fit(features)

    x = gram if name == "precomputed" else X
    fit = kernel_kmeans.fit(KEY, x, 3, init=START, **options)
    assert_close((fit.labels, fit.inertia), (expected.labels_, expected.inertia_), tol=1e-3)
    model = kernel_kmeans.init(KEY, x, 3, init=START, **options)
    for _ in range(int(fit.n_iter)):
        model = kernel_kmeans.refit(model, x, kernel_kmeans.assign(model, x))
    assert_close((model.coefficients, model.norms), (fit.model.coefficients, fit.model.norms), 1e-3)
    np.testing.assert_array_equal(kernel_kmeans.assign(fit.model, x[:7]), fit.labels[:7])


def test_empty_clusters_are_filled_while_distinct_rows_last():
    assert (kernel_kmeans.fit(KEY, X, 3, init=0 * START).model.counts > 0).all()
    with pytest.warns(ConvergenceWarning, match="only 2 clusters"):
        assert_finite(kernel_kmeans.fit(KEY, np.repeat(X[:2], 60, axis=0), 3, init=0 * START))


def test_slips():
    with pytest.raises(ValueError, match=r"max_memory=2,147,483,648.*n_landmarks"):
        kernel_kmeans.fit(KEY, np.zeros(10**5, np.float32), 2)
    with pytest.raises(ValueError, match="square"):
        kernel_kmeans.fit(KEY, X, 2, kernel="precomputed")
    with pytest.raises(ValueError, match="Did you mean 'rbf'"):
        kernel_kmeans.fit(KEY, X, 2, kernel="rfb")
    with pytest.raises(ValueError, match="two rows and return one number"):
        kernel_kmeans.fit(KEY, X, 2, kernel=jnp.multiply)


def test_a_model_is_a_warm_start_and_a_traced_gamma_is_checked():
    fit = kernel_kmeans.fit(KEY, X, 3, init=START)
    again = kernel_kmeans.fit(KEY, X, 3, init=fit.model)
    assert_close((again.labels, again.n_iter), (fit.labels, 1))
    assert not jax.jit(lambda gamma: kernel_kmeans.fit(KEY, X, 3, init=START, gamma=gamma))(
        -0.01
    ).converged
