"""Rows that share a component and weights that follow covariates, by SciPy and statsmodels."""

import functools

import jax
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize
from scipy.special import logsumexp, softmax

import emjax
from emjax import gmm, inference, mixture, select
from emjax.mixture import Regression
from tests.helpers import KEY, assert_close
from tests.mixture.cases import CASES
from tests.mixture.conditioned import panel, panel_terms

Y, TIME, SUBJECT, TRAIT, _ = PANEL = panel(150, 5)
GIVEN = {"covariates": TIME, "groups": SUBJECT, "membership": TRAIT}


@functools.cache
def growth_curves():
    return mixture.fit(KEY, Y, 2, family=Regression(), **GIVEN)


def terms_at(free):
    odds = np.array([[0, 0], free[6:]])
    return panel_terms(free[:4].reshape(2, 2), free[4:6], odds, *PANEL[:4])


def numbers_of(model):
    parts = (
        model.components.coefficients,
        model.components.variances,
        model.membership.coefficients[1],
    )
    return np.concatenate([np.ravel(part) for part in parts]).astype(float)


def test_growth_curves_reach_scipys_maximum_and_a_subject_has_one_label():
    fit = growth_curves()
    best = optimize.minimize(lambda free: -terms_at(free).sum(), [1, 0.2, 1, 1, 1, 1, 0, 1])
    assert abs(fit.log_likelihood + best.fun) < 2e-3
    assert_close(fit.log_likelihood, terms_at(numbers_of(fit.model)).sum(), 1e-6)
    assert (np.ptp(np.reshape(fit.labels, (-1, 5)), axis=1) == 0).all()
    assert mixture.n_parameters(fit.model) == 8
    assert not fit.model.membership.coefficients[0].any()
    assert_close(fit.model.weights, mixture.mixing_weights(fit.model, TRAIT).mean(0), 1e-3)


@pytest.mark.parametrize("method", ["observed", "outer", "sandwich"])
def test_errors_count_subjects_and_match_finite_differences(method):
    found = inference.standard_errors(growth_curves(), Y, method=method, **GIVEN)
    top = numbers_of(found.model)
    hessian = -sm.tools.numdiff.approx_hess(top, lambda free: terms_at(free).sum())
    scores = sm.tools.numdiff.approx_fprime(top, terms_at, centered=True)
    outer, inverse = scores.T @ scores, np.linalg.inv(hessian)
    matrices = {
        "observed": inverse,
        "outer": np.linalg.inv(outer),
        "sandwich": inverse @ outer @ inverse,
    }
    np.testing.assert_allclose(numbers_of(found.errors), np.sqrt(matrices[method].diagonal()), 1e-3)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow_unless("categorical")
def test_any_family_takes_groups_of_any_sizes_with_weights_and_membership(name):
    case, rng = CASES[name], np.random.default_rng(0)
    groups, weight = rng.geometric(0.2, 40), np.append(0, rng.integers(1, 3, 39))
    x, odds = case.x[:40].copy(), np.array([[0, 0], [0.5, -0.2]])
    model = mixture.from_parameters(
        [0.5, 0.5], case.components, family=case.family, membership=odds
    )
    densities = pd.DataFrame((case.log_joint(model, x) - np.log(0.5)) * weight[:, None])
    sums = densities[1:].groupby(groups[1:]).sum()
    joint = sums + np.log(softmax(odds[:, 0] + sums.index.to_numpy()[:, None] * odds[:, 1], 1))
    x[0], trait = np.nan, np.append(np.nan, groups[1:])
    given = {
        "groups": [f"g{code}" for code in groups],
        "membership": trait,
        "sample_weight": weight,
    }
    assert_close(mixture.log_likelihood(model, x, **given), logsumexp(joint, 1).sum())
    shares = softmax(joint.loc[groups[1:]].to_numpy(), 1)
    assert_close(mixture.predict_proba(model, x, **given)[1:], shares, 1e-3)
    assert_close(
        mixture.log_prob(model, x, **given)[1:] @ np.float32(weight[1:]), logsumexp(joint, 1).sum()
    )


def test_with_known_classes_membership_is_a_multinomial_logit():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"born": rng.uniform(1940, 2000, 900), "town": rng.choice(list("abc"), 900)}
    )
    design = np.column_stack([np.ones(900), frame.born, frame.town == "b", frame.town == "c"])
    logits = (design[:, 1:] - [1970, 0, 0]) @ [[0, 0.05, -0.03], [0, 1, 0], [0, -1, 0.5]]
    labels = np.argmax(logits + rng.gumbel(size=logits.shape), 1)
    x, given = rng.poisson(1 + 3 * labels), {"membership": frame, "labels": labels}
    fit = mixture.fit(KEY, x, 3, family=mixture.Poisson(), n_init=1, **given)
    theirs = sm.MNLogit(labels, design).fit(disp=0)
    np.testing.assert_allclose(fit.model.membership.coefficients[1:], theirs.params.T, 2e-3)
    errors = inference.standard_errors(fit, x, **given).errors.membership.coefficients
    np.testing.assert_allclose(errors[1:], theirs.bse.T, 1e-3)


@pytest.mark.slow
def test_classes_that_only_whole_groups_reveal_are_found():
    rng = np.random.default_rng(0)
    sizes, classes = rng.integers(100, 300, 60), np.arange(60) % 4
    groups = rng.permutation(np.repeat(np.arange(60), sizes))
    x = 0.6 * classes[groups] + rng.standard_normal(len(groups))
    fit = gmm.fit(KEY, x, 4, groups=groups, n_init=1)
    assert emjax.metrics.adjusted_rand(classes[groups], fit.labels) == pytest.approx(1)
    assert_close(fit.model.weights, np.full(4, 0.25), 1e-2)


@pytest.mark.slow
def test_a_covariate_that_separates_the_components_is_flagged():
    z = np.linspace(-1, 1, 200)
    x = 20 * (z > 0) + np.random.default_rng(0).standard_normal(200)
    with pytest.warns(emjax.ConvergenceWarning, match="do not determine"):
        fit = gmm.fit(KEY, x, 2, membership=z, n_init=1)
    assert np.isfinite(fit.log_likelihood)


@pytest.mark.slow
def test_a_stream_whose_batches_cut_through_groups_gives_the_same_fit():
    pieces = np.array_split(Y, 7)
    fit = mixture.fit_stream(KEY, pieces, 2, family=Regression(), batch_size=128, tol=1e-7, **GIVEN)
    assert_close(fit.log_likelihood, growth_curves().log_likelihood, 1e-5)
    assert_close(fit.labels, mixture.predict(fit.model, Y, **GIVEN))
    assert fit.undetermined.tolist() == [False, False]


@pytest.mark.slow
def test_gradients_and_select_reach_the_same_maximum():
    options = {"family": Regression(), "n_init": 1, **GIVEN}
    best = growth_curves().log_likelihood
    ascent = mixture.fit_gradient(KEY, Y, 2, optimizer=optax.lbfgs(), **options)
    assert_close(ascent.log_likelihood, best)
    chosen = select.mixture(KEY, Y, [1, 2, 3], held_out=0.3, **options)
    assert_close(chosen.scores[1], 8 * np.log(len(Y)) - 2 * float(best))
    assert chosen.k == 2
    assert chosen.best.model.membership.coefficients.shape == (2, 2)
    assert chosen.table["held_out"][1] > chosen.table["held_out"][0]


def test_samples_share_their_groups_label_and_follow_the_weights():
    model, (_, time, subject, trait, _) = growth_curves().model, panel(4000, 2)
    given = {"covariates": time, "groups": subject, "membership": trait}
    labels = np.reshape(mixture.sample(KEY, model, len(time), **given)[1], (-1, 2))
    assert (labels[:, 0] == labels[:, 1]).all()
    is_high = trait[::2] > 0
    expected = np.asarray(mixture.mixing_weights(model, trait[::2]))[is_high, 1].mean()
    assert abs(labels[is_high, 0].mean() - expected) < 0.03


def test_traced_groups_may_have_any_numbers():
    model = growth_curves().model

    @jax.jit
    def likelihood(groups):
        return mixture.log_likelihood(model, Y, **{**GIVEN, "groups": groups})

    assert_close(likelihood(10_000 - 7 * SUBJECT), growth_curves().log_likelihood)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": SUBJECT, "membership": TIME}, "membership differs between the rows 0 and 1"),
        (
            {"groups": SUBJECT, "labels": np.arange(750) % 2},
            "labels differs between the rows 0 and 1",
        ),
        ({"groups": np.where(SUBJECT == 1, np.nan, SUBJECT)}, "groups has a gap at row 5"),
        ({"groups": np.zeros(750)}, "more than the 1 groups"),
        ({"membership": np.where(SUBJECT == 1, np.nan, TRAIT)}, "membership has a gap at row 5"),
        ({"membership": np.column_stack([TRAIT, 2 * TRAIT])}, "of membership are collinear"),
        ({"membership": TRAIT, "noise": True}, "cannot be combined"),
    ],
)
def test_bad_groups_and_membership_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        gmm.fit(KEY, Y, 2, **options)


def test_a_model_with_membership_is_not_queried_without_it():
    with pytest.raises(ValueError, match="needs membership="):
        mixture.predict(growth_curves().model, Y, covariates=TIME)
