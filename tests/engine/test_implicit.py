"""Derivatives through whole fits, against finite differences in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from emjax import gmm, kmeans, mixture, soft_kmeans, spherical_kmeans
from tests.helpers import KEY, assert_close, blobs

X = blobs([[0, 0], [3, 1]], 30, dtype=np.float64)[0] + 1
WEIGHT = np.random.default_rng(0).uniform(0.5, 2, 60)
X[7], WEIGHT[7] = np.nan, 0
START, TIGHT = np.array([[1.0, 1], [4, 2]]), {"max_iter": 1000, "tol": 0}


def gaussians():
    return gmm.from_parameters([0.5, 0.5], START, [np.eye(2)] * 2)


def centers(beta):
    return soft_kmeans.SoftKMeans(START * beta, np.zeros(2), beta)


FITS = {
    "kmeans": lambda x, w, s: kmeans.fit(KEY, x, 2, sample_weight=w, n_init=2, tol=0),
    "spherical": lambda x, w, s: spherical_kmeans.fit(
        KEY, x, 2, sample_weight=w, init="k-means++", n_init=1, tol=0
    ),
    "soft": lambda x, w, s: soft_kmeans.fit(
        KEY, x, 2, beta=s, sample_weight=w, init=START, **TIGHT
    ),
    "full": lambda x, w, s: gmm.fit(
        KEY, x, 2, sample_weight=w, init=gaussians(), reg_covar=s / 9, **TIGHT
    ),
    "VVE": lambda x, w, s: gmm.fit(
        KEY, x, 2, covariance="VVE", sample_weight=w, init=START, reg_covar=s / 9, **TIGHT
    ),
    "tied-map": lambda x, w, s: gmm.fit(
        KEY,
        x,
        2,
        covariance="tied",
        sample_weight=w,
        init=START,
        prior=mixture.Prior(1 + s),
        **TIGHT,
    ),
    "fixed": lambda x, w, s: gmm.fit(
        KEY,
        x,
        2,
        sample_weight=w,
        init=gmm.from_parameters([s, 1 - s], START * s, [1, 1], covariance="spherical"),
        fixed={"means": [True, False], "weights": [True, False]},
        **TIGHT,
    ),
    "student": lambda x, w, s: mixture.fit(
        KEY, x, 2, family=mixture.StudentT("diag", 5), sample_weight=w, init=START, **TIGHT
    ),
    "unroll-hard": lambda x, w, s: kmeans.unroll(
        kmeans.KMeans(START, np.zeros(2)), x, 2, sample_weight=w
    ),
    "unroll-smooth": lambda x, w, s: soft_kmeans.unroll(centers(s), x, 2, sample_weight=w),
    "unroll-em": lambda x, w, s: gmm.unroll(gaussians(), x, 3, sample_weight=w, reg_covar=s),
}


@pytest.mark.slow_unless("kmeans", "soft", "full")
@pytest.mark.parametrize("name", FITS)
def test_both_modes_match_finite_differences_for_parameters_and_objective(name, x64):
    def floats(*inputs):
        leaves = jax.tree.leaves(FITS[name](*inputs))
        return ravel_pytree([leaf for leaf in leaves if leaf.dtype == np.float64])[0]

    @jax.jit
    def all_three(inputs, changes):
        value, forward = jax.jvp(floats, inputs, changes)
        cotangent = jnp.sin(jnp.arange(len(value), dtype=float))
        return value, forward, forward @ cotangent, jax.vjp(floats, *inputs)[1](cotangent)

    rng, inputs = np.random.default_rng(1), (X, WEIGHT, np.float64(0.7))
    changes = rng.normal(size=X.shape), WEIGHT * rng.normal(size=60), np.float64(0.3)
    _, forward, projected, reverse = all_three(inputs, changes)
    up, down = (
        all_three(jax.tree.map(lambda a, b, h=h: a + h * b, inputs, changes), changes)[0]
        for h in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(forward, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(ravel_pytree(reverse)[0] @ ravel_pytree(changes)[0], projected, 1e-8)
    assert not reverse[0][7].any()
    assert not reverse[1][7]


@pytest.mark.slow
def test_float32_gradients_under_vmap_on_many_rows_in_any_units():
    x = blobs([[0] * 12, [1] * 12], 12_000)[0]

    def moved(x):
        fit = gmm.fit(KEY, x, 2, covariance="diag", init=x[np.array([0, -1])])
        return fit.model.components.means[0, 0]

    for gradient in jax.jit(jax.vmap(jax.grad(moved)))(np.stack([x, x * 1e-6, x + 300])):
        # Moving all rows moves the mean with them.
        np.testing.assert_allclose(np.float64(gradient).sum(0), np.eye(12)[0], atol=0.01)


@pytest.mark.slow
def test_second_derivatives_of_the_soft_fit(x64):
    def energy(beta):
        return FITS["soft"](X, WEIGHT, beta).model.centers[0, 0]

    slope = jax.jit(jax.value_and_grad(jax.grad(energy)))
    assert_close(slope(0.7)[1], (slope(0.70001)[0] - slope(0.69999)[0]) / 2e-5, 1e-5)


def test_a_plain_fit_holds_no_solver_and_memory_does_not_grow_with_the_iterations():
    def energy(x, max_iter):
        return soft_kmeans.fit(KEY, x, 2, beta=1, init=START, max_iter=max_iter).model.centers.sum()

    # With a traced max_iter, there is no count of iterations that could be stored.
    assert "custom_linear_solve" in str(jax.make_jaxpr(jax.grad(energy))(X, 5))
    assert "custom_linear_solve" not in str(jax.make_jaxpr(energy)(X, 5))


@pytest.mark.cpu_only
def test_the_gradient_of_a_query_holds_no_more_than_a_few_tables():
    (n, d), k = (100_000, 128), 256
    ones = np.ones((k, d), np.float32)
    cases = [
        (gmm.log_prob, gmm.from_parameters(ones[:, 0] / k, ones, ones, covariance="diag"), d),
        (kmeans.transform, kmeans.KMeans(ones, ones[:, 0]), k),
    ]
    for query, model, width in cases:
        slopes = jax.jit(jax.grad(lambda *given, query=query: query(*given).sum(), (0, 1)))
        program = slopes.lower(model, jax.ShapeDtypeStruct((n, d), np.float32)).compile()
        assert program.memory_analysis().temp_size_in_bytes < 3 * 4 * n * width


@pytest.mark.slow
@pytest.mark.parametrize("family", [mixture.PPCA(2), mixture.FactorAnalyzer(2)], ids=str)
def test_what_a_rotation_of_the_loadings_leaves_alone_has_its_derivative(family, x64):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 2)) @ rng.normal(size=(2, 6)) + 0.5 * rng.normal(size=(200, 6))
    change = rng.normal(size=x.shape)

    def shared(x):
        fit = mixture.fit(KEY, x, 1, family=family, n_init=1, max_iter=20_000, tol=0)
        loadings = fit.model.components.loadings[0]
        return (loadings @ loadings.T)[0, 1]

    both = jax.jit(jax.value_and_grad(shared))
    expected = (both(x + 1e-3 * change)[0] - both(x - 1e-3 * change)[0]) / 2e-3
    assert_close((both(x)[1] * change).sum(), expected, 1e-3)


@pytest.mark.slow
def test_the_derivative_at_an_optimum_that_is_not_isolated_is_nan(x64):
    flips = np.float64(np.arange(60) % 3 == 0)  # two coins are as likely as one, in many ways

    def bias(weight):
        options = {"family": mixture.Bernoulli(), "sample_weight": weight, "n_init": 1, **TIGHT}
        return mixture.fit(KEY, flips, 2, **options).model.weights[0]

    assert np.isnan(jax.jit(jax.grad(bias))(np.ones(60))).all()


@pytest.mark.parametrize("spread", [1, 1e5])
def test_float32_slopes_of_distances_hold_for_tight_clusters_too(spread):
    centers = np.float32(spread * np.random.default_rng(0).normal(size=(20, 30)))
    x, model = blobs(centers, 100)[0], kmeans.KMeans(centers, np.ones(20, np.float32))
    slopes = jax.grad(lambda *given: kmeans.transform(*given).min(1).sum(), (0, 1))(model, x)
    offsets = np.float64(x) - centers[labels := np.asarray(kmeans.assign(model, x))]
    units = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    assert_close((slopes[0].centers, slopes[1]), (-np.eye(20)[labels].T @ units, units))
