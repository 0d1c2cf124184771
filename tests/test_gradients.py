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
    "spherical": lambda x, w, s: spherical_kmeans.fit(KEY, x, 2, sample_weight=w, n_init=1, tol=0),
    "soft": lambda x, w, s: soft_kmeans.fit(
        KEY, x, 2, beta=s, sample_weight=w, init=START, **TIGHT
    ),
    "full": lambda x, w, s: gmm.fit(
        KEY, x, 2, sample_weight=w, init=gaussians(), reg_covar=s / 9, **TIGHT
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
