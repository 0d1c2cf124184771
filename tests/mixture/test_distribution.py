"""A mixture as a distribution in a larger model, against closed forms, POT and NumPyro."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from scipy import stats
from scipy.special import log_softmax, logsumexp

from emjax import gmm, mixture
from emjax._kernels.transport import cheapest_transport
from tests.helpers import KEY, assert_close, assert_finite, dense_covariances, slow
from tests.mixture.cases import CASES


def drawn(k, d, covariance="full", seed=0):
    rng = np.random.default_rng([k, d, seed])
    roots = rng.standard_normal((k, d, d))
    full = roots @ roots.swapaxes(1, 2) + 0.1 * np.eye(d)
    stored = {
        "full": full,
        "tied": full[0],
        "diag": full.diagonal(0, 1, 2),
        "spherical": full[:, 0, 0],
    }
    parts = rng.dirichlet(np.ones(k)), 2 * rng.standard_normal((k, d)), stored[covariance]
    return gmm.from_parameters(*parts, covariance=covariance)


def by_pot(p, q):
    weights = [np.float64(one.weights) / np.float64(one.weights).sum() for one in (p, q)]
    means = [np.float64(one.components.means) for one in (p, q)]
    return np.sqrt(ot.gmm.gmm_ot_loss(*means, dense_covariances(p), dense_covariances(q), *weights))


@pytest.mark.parametrize(
    "pair",
    [
        ((5, 3, "full"), (8, 3, "diag")),
        slow(((30, 2, "spherical"), (1, 2, "diag"))),
        slow(((4, 9, "tied"), (6, 9, "full"))),
    ],
    ids=str,
)
def test_the_distance_is_pots(pair):
    p, q = (drawn(*one) for one in pair)
    assert_close(gmm.wasserstein(p, q), by_pot(p, q), 1e-5)
    assert_close(gmm.wasserstein(q, p), by_pot(p, q), 1e-5)


def test_plans_are_optimal_with_ties_and_weights_of_0():
    rng = np.random.default_rng(0)
    costs, counts = np.float32(rng.integers(6, size=(200, 7, 9))), rng.integers(3, size=(200, 16))
    counts[:, [0, 7]] += 1
    supplies, demands = (part / part.sum(1, keepdims=True) for part in np.split(counts, [7], 1))
    found = jax.jit(jax.vmap(cheapest_transport))(costs, np.float32(supplies), np.float32(demands))
    expected = np.array(
        [ot.emd2(*problem) for problem in zip(supplies, demands, np.float64(costs), strict=True)]
    )
    assert_close((found.plan * costs).sum((1, 2)), expected, 1e-5)
    assert_close((found.plan.sum(2), found.plan.sum(1)), (supplies, demands), 1e-5)


def test_its_gradient_is_the_slope_and_is_0_at_equal_models(x64):
    p, q = gmm.unconstrain(drawn(3, 2)), drawn(4, 2)
    distance = jax.jit(jax.value_and_grad(lambda free, q: gmm.wasserstein(gmm.constrain(free), q)))
    way = jax.tree.map(lambda leaf: np.cos(np.arange(leaf.size)).reshape(leaf.shape), p)
    ends = [
        distance(jax.tree.map(lambda a, b, h=h: a + h * b, p, way), q)[0] for h in (1e-6, -1e-6)
    ]
    slope = sum(map(np.vdot, jax.tree.leaves(distance(p, q)[1]), jax.tree.leaves(way)))
    assert_close(slope, (ends[0] - ends[1]) / 2e-6, 1e-6)
    round_ones = gmm.from_parameters(
        np.float32([0.3, 0.7]), np.float32(np.eye(2)), np.float32([np.eye(2)] * 2)
    )
    for model in (round_ones, jax.tree.map(np.float32, q)):
        value, gradient = jax.value_and_grad(gmm.wasserstein)(model, model)
        assert value == 0
        assert_finite(gradient)


def test_entropy_and_divergence_match_quadrature_with_their_gradients():
    grid = np.linspace(-15, 15, 6001)
    q = gmm.from_parameters([1], [[0.5]], [4], covariance="spherical")

    def exact(logit, mean):
        p = np.exp(log_softmax([logit, 0])) @ [
            stats.norm.pdf(grid, mean, 0.5),
            stats.norm.pdf(grid, 1),
        ]
        return np.trapezoid(p * (np.log(p) - stats.norm.logpdf(grid, 0.5, 2)), grid), p

    def model_at(logit, mean):
        weights = jax.nn.softmax(jnp.stack([logit, 0.0]))
        return gmm.from_parameters(
            weights, jnp.stack([mean, 1.0]), [0.25, 1], covariance="spherical"
        )

    estimate = jax.value_and_grad(
        lambda *at: mixture.kl_divergence(KEY, model_at(*at), q, n_samples=10**5), (0, 1)
    )
    value, slopes = estimate(1.0, -2.0)
    expected, density = exact(1, -2)
    steps = [(exact(1 + a, -2 + b)[0] - expected) / 1e-5 for a, b in 1e-5 * np.eye(2)]
    assert_close(np.array([value, *slopes]), np.array([expected, *steps]), 0.01)
    assert_close(
        mixture.entropy(KEY, model_at(1.0, -2.0)),
        -np.trapezoid(density * np.log(density), grid),
        0.01,
    )


def test_a_discrete_family_has_the_gradient_of_its_closed_form():
    def counts(rate):
        return mixture.from_parameters(
            [1], mixture.RateComponents(jnp.full((1, 1), rate)), family=mixture.Poisson()
        )

    estimate = jax.value_and_grad(
        lambda rate: mixture.kl_divergence(KEY, counts(rate), counts(2.0), n_samples=10**5)
    )
    assert_close(np.array(estimate(5.0)), np.array([5 * np.log(2.5) - 3, np.log(2.5)]), 0.02)
    with pytest.raises(ValueError, match="one is discrete"):
        mixture.kl_divergence(KEY, counts(1.0), drawn(1, 1))


def test_rows_that_q_cannot_produce_make_the_divergence_infinite():
    times = mixture.from_parameters(
        [1], mixture.RateComponents([[1]]), family=mixture.Exponential()
    )
    assert mixture.kl_divergence(KEY, drawn(2, 1), times) == np.inf
    with pytest.raises(ValueError, match="p has 2 columns and q has 1"):
        mixture.kl_divergence(KEY, drawn(1, 2), times)


@pytest.mark.parametrize("name", sorted(set(CASES) - {"multinomial", "product"}))
@pytest.mark.slow_unless("full")
def test_numpyro_gives_the_same_densities(name):
    case = CASES[name]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        theirs, x = mixture.to_numpyro(case.truth), case.x[:20]
        assert theirs.sample(KEY, (3,)).shape == (3, 4)
        found = theirs.log_prob(np.int32(x) if name == "categorical" else x)
    assert_close(found, logsumexp(case.log_joint(case.truth, x), 1))


def test_a_weight_that_rounds_to_0_keeps_its_logarithm_and_its_gradient():
    parts = {"means": jnp.float32([[0], [30]]), "factors": jnp.zeros(2)}

    def loss(logits):
        free = mixture.Unconstrained(logits, parts, mixture.Gaussian("spherical"))
        return -gmm.log_prob(gmm.constrain(free), [30])[0], gmm.log_likelihood(
            gmm.constrain(free), [30]
        )

    logits, expected = jnp.float32([0, -120]), 120 - stats.norm.logpdf(0)
    assert_close(loss(logits), (expected, -expected), 1e-6)
    (value, _), gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))(logits)
    assert_close((value, gradient), (expected, np.array([1.0, -1])), 1e-6)


def test_weights_that_are_no_distribution_raise_or_give_nan():
    model = drawn(2, 1)

    def scores(weights):
        changed = dataclasses.replace(model, weights=weights)
        return gmm.log_prob(changed, [0])[0], gmm.log_likelihood(changed, [0])

    assert np.isnan(jax.jit(scores)(jnp.float32([1, 1]))).all()
    assert np.isfinite(jax.jit(scores)(jnp.float32([0.5, 0.5]))).all()
    with pytest.raises(ValueError, match="add up to 2"):
        scores(jnp.float32([1, 1]))
