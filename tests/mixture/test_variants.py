"""The pieces of EM, and the other ways to fit."""

import dataclasses

import jax
import numpy as np
import optax
import pytest
from scipy.special import log_softmax, logsumexp, softmax

from emjax import ConvergenceWarning, gmm, mixture
from tests.helpers import (
    IRIS,
    KEY,
    assert_close,
    assert_finite,
    assert_same_partition,
    blobs,
    log_joint,
    slow,
)
from tests.mixture.cases import CASES

MODEL = gmm.from_parameters([0.4, 0.6], [[0, 0], [2, 1]], [np.eye(2), [[2, 1], [1, 2]]])
X = blobs([[0, 0], [2, 2]], 100)[0]


def test_the_pieces_are_their_formulas_and_the_bound_falls_short_by_the_divergence():
    rng, joint = np.random.default_rng(0), log_joint(MODEL, X)
    q, w, labels = rng.dirichlet([1, 1], 200), rng.uniform(0, 2, 200), rng.integers(2, size=200)
    q[0], options = [1, 0], {"sample_weight": w}
    total = gmm.log_likelihood(MODEL, X, **options)
    divergence = w @ (q * (np.log(np.maximum(q, 1e-300)) - log_softmax(joint, axis=1))).sum(1)
    r = gmm.responsibilities(MODEL, X)
    for ours, expected in [
        (r, softmax(joint, axis=1)),
        (total, w @ logsumexp(joint, axis=1)),
        (
            gmm.complete_log_likelihood(MODEL, X, labels, **options),
            w @ joint[np.arange(200), labels],
        ),
        (gmm.expected_log_likelihood(MODEL, X, q, **options), w @ (q * joint).sum(1)),
        (total - gmm.elbo(MODEL, X, q, **options), divergence),
        (gmm.elbo(MODEL, X, r, **options), total),
        (gmm.icl(MODEL, X, **options), 11 * np.log(w.sum()) - 2 * w @ joint.max(1)),
    ]:
        assert_close(ours, expected, 1e-5)


def test_hard_em_ends_on_the_gaussians_of_its_own_labels():
    fit = gmm.fit(KEY, X, 2, init=MODEL, assignment="hard")
    groups = [X[np.asarray(fit.labels) == j] for j in range(2)]
    assert_close(
        fit.model.components.covariances, np.array([np.cov(g.T, bias=True) for g in groups])
    )
    assert_close(fit.objective, log_joint(fit.model, X).max(1).sum())
    assert_close(fit.log_likelihood, logsumexp(log_joint(fit.model, X), axis=1).sum())
    assert_close(gmm.m_step(fit.model, gmm.e_step(fit.model, X, assignment="hard")), fit.model)


def test_held_parameters_stay_and_the_others_are_best_beside_them():
    r = softmax(log_joint(MODEL, X), axis=1)
    new = gmm.m_step(MODEL, gmm.e_step(MODEL, X), fixed={"means": [True, False], "weights": True})
    assert_close(new.components.means, np.array([[0, 0], r[:, 1] @ X / r[:, 1].sum()]))
    assert_close(new.components.covariances[0], (r[:, 0] * X.T) @ X / r[:, 0].sum())
    assert new.weights.tolist() == MODEL.weights.tolist()

    three = gmm.from_parameters(
        [0.1, 0.2, 0.7], [[9, 0], [0, 0], [2, 2]], [1] * 3, covariance="spherical"
    )
    fixed = {"weights": [True, False, False], "covariances": True}
    model = gmm.fit(KEY, X, 3, init=three, fixed=fixed).model
    np.testing.assert_allclose(model.weights[::2], [0.1, 0.9 - model.weights[1]], rtol=1e-6)
    assert model.components.covariances.tolist() == [1, 1, 1]


def test_a_few_known_labels_name_the_components_and_all_give_the_class_means():
    truth = (np.arange(150) // 50 + 1) % 3
    few = np.where((np.arange(150) % 10 == 0) & (truth > 0), truth, -1)
    fit = gmm.fit(KEY, IRIS, 3, labels=few, history=True, n_init=3)
    joint = log_joint(fit.model, IRIS)
    assert_close(
        fit.objective, np.where(few < 0, logsumexp(joint, axis=1), joint[np.arange(150), few]).sum()
    )
    assert np.diff(fit.history).min() > -1e-3
    assert (np.asarray(fit.labels) == few)[few >= 0].all()
    assert np.mean(np.asarray(fit.labels) == truth) > 0.95
    means = gmm.fit(KEY, IRIS, 3, labels=truth, history=True, n_init=3).model.components.means
    assert_close(means, np.array([IRIS[truth == j].mean(0) for j in range(3)]))


def test_stopping_on_parameters_stops_at_the_first_small_change():
    def change(old, new):
        pairs = zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
        return max(np.abs(np.subtract(a, b)).max() / np.abs(a).max() for a, b in pairs)

    model, steps = gmm.m_step(MODEL, gmm.e_step(MODEL, X)), 2
    while change(model, model := gmm.m_step(model, gmm.e_step(model, X))) >= 1e-3:
        steps += 1
    assert gmm.fit(KEY, X, 2, init=MODEL, stop_on="parameters", tol=1e-3).n_iter == steps


@pytest.mark.slow
def test_online_em_comes_close_to_the_batch_fit_with_a_prior_and_reg_covar():
    x = np.float32(CASES["full"].x / [1, 3, 1, 1] + 5e3)
    options = {"reg_covar": 0.3, "prior": gmm.make_prior(x, 2)}
    model = start = gmm.init(KEY, x[:100], 2, init="k-means++")
    for batch in np.tile(x.reshape(40, 100, 4), (3, 1, 1)):
        model = gmm.update(model, batch, sample_weight=np.ones(100), **options)
    whole = gmm.fit(KEY, x, 2, init=start, **options)
    assert gmm.log_likelihood(model, x) > whole.log_likelihood - 0.01 * len(x)
    assert_close(model.components.covariances, whole.model.components.covariances, 0.08)
    assert_close(
        gmm.update(model, batch * np.nan, sample_weight=np.zeros(100), **options), model, 0
    )


@pytest.mark.parametrize(
    ("optimizer", "family"),
    [
        (optax.adam(0.05), mixture.Gaussian()),
        (optax.lbfgs(), mixture.Gaussian("tied")),
        slow(optax.adamw(0.05), mixture.PPCA(1)),
        slow(optax.adam(0.05), mixture.StudentT("diag", dof=4)),
    ],
    ids=["adam", "lbfgs", "ppca", "student-t"],
)
@pytest.mark.slow_after(1)
def test_gradient_ascent_reaches_the_likelihood_of_em_in_any_units(optimizer, family):
    for scale in (1, 1e-4, 1e4):
        start = mixture.init(KEY, IRIS * scale, 3, family=family, init=scale * IRIS[::50])
        em = mixture.fit(KEY, IRIS * scale, 3, family=family, init=start, tol=1e-7)
        fit = mixture.fit_gradient(
            KEY, IRIS * scale, 3, family=family, init=start, optimizer=optimizer
        )
        assert fit.converged
        np.testing.assert_allclose(fit.log_likelihood, em.log_likelihood, atol=0.05, rtol=0)


@pytest.mark.parametrize("name", ["full", "tied", "product"])
def test_any_free_numbers_make_a_valid_model(name):
    rng, truth = np.random.default_rng(0), CASES[name].truth
    assert_close(mixture.constrain(mixture.unconstrain(truth)), truth, 1e-5)
    free = jax.tree.map(lambda v: np.float32(rng.normal(size=v.shape)), mixture.unconstrain(truth))
    model, x = mixture.constrain(free), CASES[name].x[:60]
    assert_close(
        mixture.log_prob(model, x), logsumexp(CASES[name].log_joint(model, x), axis=1), 1e-3
    )


def test_gradients_stay_finite_at_zero_weights_and_responsibilities():
    free = dataclasses.replace(gmm.unconstrain(MODEL), logits=np.float32([0, -120]))

    def bound(free):
        model = gmm.constrain(free)
        return gmm.elbo(model, X, gmm.responsibilities(model, X))

    assert_finite(jax.jit(jax.grad(bound))(free))


@pytest.mark.slow
def test_an_optimiser_that_stalls_is_reported_and_a_constant_column_stays_finite():
    with pytest.warns(ConvergenceWarning):
        gmm.fit_gradient(KEY, X, 2, init=MODEL, optimizer=optax.adam(1e-9))
    x, truth = blobs([[0, 0], [10, 10]], 100)
    fit = gmm.fit_gradient(
        KEY, np.pad(x, ((0, 0), (0, 1))), 2, optimizer=optax.adam(0.05), n_init=1
    )
    assert_finite(fit)
    assert fit.collapsed.all()
    assert_same_partition(fit.labels, truth)


def test_the_novelty_threshold_gives_the_false_alarm_rate_asked_for():
    rows = np.asarray(gmm.sample(KEY, MODEL, 40_000)[0]).reshape(2, -1, 2)
    threshold = gmm.novelty_threshold(MODEL, rows[0], false_alarm_rate=0.05)
    alarms = [np.mean(np.asarray(gmm.log_prob(MODEL, part) < threshold)) for part in rows]
    assert alarms[0] == 0.05
    assert abs(alarms[1] - 0.05) < 0.006
    copies = np.arange(200) % 4
    weighted = gmm.novelty_threshold(MODEL, X, false_alarm_rate=0.1, sample_weight=copies)
    assert_close(weighted, np.sort(np.repeat(logsumexp(log_joint(MODEL, X), axis=1), copies))[30])


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: gmm.fit(KEY, X, 2, fixed="means"), "init must be a mixture"),
        (lambda: gmm.fit(KEY, X, 2, init=MODEL, fixed="mean"), "Did you mean 'means'"),
        (lambda: gmm.fit(KEY, X, 2, init=MODEL, fixed={"means": [True]}), "each of the 2"),
        (lambda: gmm.fit(KEY, X, 2, labels=np.arange(200)), "2 at row 2.* from -1 to 1"),
        (lambda: gmm.fit(KEY, X, 2, assignment="firm"), "'soft', 'hard'"),
        (lambda: gmm.elbo(MODEL, X, np.ones((200, 2))), "add up to 1"),
        (lambda: gmm.elbo(MODEL, X, np.ones(200)), r"\(200, 2\)"),
        (lambda: gmm.novelty_threshold(MODEL, X, false_alarm_rate=5), "pass 0.05"),
        (lambda: gmm.update(MODEL, X, decay=2), "from 0 to 1"),
        (lambda: gmm.fit_gradient(KEY, X, 2, optimizer=optax.adam), "optax optimiser"),
        (lambda: gmm.constrain(MODEL), "must be a Unconstrained"),
        (lambda: gmm.bic(dataclasses.replace(MODEL, weights=np.eye(2)), X), "jax.vmap"),
    ],
)
def test_slips(slip, message):
    with pytest.raises((ValueError, TypeError), match=message):
        slip()


@pytest.mark.slow
def test_acceleration_climbs_to_the_same_likelihood_in_a_third_of_the_passes():
    x, _ = blobs([[0, 0], [2, 0], [1, 1.7]], 1500)
    options = {"init": x[:3], "tol": 1e-6, "history": True}
    plain, fast = (gmm.fit(KEY, x, 3, accelerate=on, **options) for on in (False, True))
    assert fast.converged
    assert fast.log_likelihood >= plain.log_likelihood
    assert 3 * np.argmax(fast.history >= plain.objective) < plain.n_iter
    assert np.diff(fast.history).min() > -1e-6 * abs(fast.objective)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tied", "student-t", "product", "factors", "multinomial"])
def test_acceleration_ends_where_em_does_with_gaps_a_prior_and_held_weights(name):
    case = CASES[name]
    options = {
        "family": case.family,
        "init": case.truth,
        "missing": "marginalize",
        "prior": "default",
        "fixed": "weights",
    }
    plain, fast = (
        mixture.fit(KEY, case.gapped, 2, accelerate=on, tol=1e-6, **options) for on in (False, True)
    )
    assert fast.model.weights.tolist() == case.truth.weights.tolist()
    assert -0.05 < fast.objective - plain.objective < 1
