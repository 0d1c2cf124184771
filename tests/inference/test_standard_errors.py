"""Standard errors, against closed forms and finite differences; and how they are shown."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit, logit

import emjax
from emjax import gmm, inference, mixture, plot
from tests.helpers import KEY, assert_close, blobs, cloud
from tests.mixture.cases import CASES, WEIGHTS
from tests.mixture.conditioned import regressions

ANSWERS = np.array([[0.9, 0.8, 0.85, 0.7, 1], [0.2, 0.1, 0.3, 0.25, 0.4]])


@functools.cache
def survey():
    """Two classes, of which one always says yes to the last question; and their fit."""
    rng = np.random.default_rng(1)
    yes = rng.random((500, 5)) < ANSWERS[rng.integers(2, size=500)]
    yes[yes[:, :4].sum(1) >= 2, 4] = True
    frame = pd.DataFrame(np.where(yes, "yes", "no"), columns=list("abcde"))
    return frame, mixture.fit(KEY, frame, 2, family=mixture.Categorical())


def test_one_gaussian_has_the_textbook_errors_far_from_the_origin():
    x = np.float32(cloud(400, 2, 1) @ [[1e-2, 30], [0, 50]] + [100, 0])
    found = inference.standard_errors(gmm.fit(KEY, x, 1, n_init=1), x)
    spread = np.cov(np.float64(x).T, bias=True)
    variances = spread.diagonal()
    np.testing.assert_allclose(found.errors.components.means[0], np.sqrt(variances / 400), 1e-6)
    expected = np.sqrt((np.outer(variances, variances) + spread**2) / 400)
    np.testing.assert_allclose(found.errors.components.covariances[0], expected, 1e-6)
    low = variances * np.exp(-stats.norm.ppf(0.975) * np.sqrt(2 / 400))
    np.testing.assert_allclose(found.low.components.covariances[0].diagonal(), low, 1e-6)
    assert [one.term for one in found.parameters] == ["x0", "x1", "x0", "x0, x1", "x1"]
    assert found.model.weights.dtype == np.float32


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow_unless("product")
def test_every_family_gives_each_free_parameter_an_error_that_covers_the_truth(name):
    case = CASES[name]
    x = case.x[:1500]
    fit = mixture.fit(KEY, x, 2, family=case.family, init=case.truth)
    found = inference.standard_errors(fit, x)
    table = found.to_pandas()
    assert not table[["boundary", "unidentified"]].any(axis=None)
    assert (
        np.linalg.matrix_rank(found.covariance / np.outer(table.error, table.error), 1e-7)
        == case.n_parameters
    )
    truth = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(case.truth)])
    scores = (table.estimate - truth[[one.places[0] for one in found.parameters]]) / table.error
    assert 0.4 < np.sqrt((scores**2).mean()) < 1.8
    assert found.errors.weights[0] > 0.95 * np.sqrt(WEIGHTS.prod() / len(x))


def test_an_estimate_on_a_boundary_is_flagged_and_the_others_take_it_for_known():
    frame, fit = survey()
    found, yes = inference.standard_errors(fit, frame), (frame == "yes").to_numpy()
    p, is_edge = (
        found.model.components.probabilities[..., 1],
        found.boundary.components.probabilities[..., 1],
    )
    assert is_edge.sum() == is_edge[p[:, 4].argmax(), 4] == 1
    assert np.isnan(found.errors.components.probabilities[is_edge]).all()

    def likelihood(free):
        whole = np.ones((2, 5))
        whole[~is_edge] = free[1:]
        each = np.where(yes[:, None], whole, 1 - whole).prod(2)
        return np.log(each @ [free[0], 1 - free[0]]).sum()

    top = np.float64([found.model.weights[0], *p[~is_edge]])
    errors = np.sqrt(np.linalg.inv(-sm.tools.numdiff.approx_hess(top, likelihood)).diagonal())
    np.testing.assert_allclose(found.errors.components.probabilities[~is_edge, 1], errors[1:], 1e-3)
    reach = stats.norm.ppf(0.975) * errors[0] / (top[0] * (1 - top[0]))
    assert_close(found.high.weights[0], expit(logit(top[0]) + reach), 1e-3)


def test_directions_that_are_not_identified_are_flagged_and_spoil_no_others():
    factors = cloud(400, 2, 1) @ np.random.default_rng(0).standard_normal((2, 6)) + cloud(
        400, 6, 1, seed=1
    )
    x = np.float32(factors)
    fit = mixture.fit(KEY, x, 1, family=mixture.PPCA(2), n_init=1)
    found = inference.standard_errors(fit, x)
    assert found.unidentified.components.loadings.all()
    assert not found.unidentified.components.noise.any()
    loadings, noise = (
        np.float64(found.model.components.loadings[0]),
        found.model.components.noise[0],
    )
    assert_close(found.errors.components.means[0], np.sqrt(((loadings**2).sum(1) + noise) / 400))


@pytest.mark.slow
def test_a_collapsed_component_is_flagged_and_spoils_no_other():
    x = np.append(blobs([[0]], 100)[0], [50] * 5)
    found = inference.standard_errors(gmm.fit(KEY, x, 2, init=[0, 50]), x)
    assert found.boundary.components.covariances.ravel().tolist() == [False, True]
    assert_close(found.errors.components.means[0, 0], x[:100].std() / 10)


@pytest.mark.slow
def test_held_parameters_a_prior_and_noise_are_heeded():
    x = blobs([[0], [12]], 100)[0]
    start = gmm.from_parameters([0.5, 0.5], [[0], [12]], [4, 4], covariance="spherical")
    held = gmm.fit(KEY, x, 2, init=start, fixed="covariances")
    errors = inference.standard_errors(held, x, fixed="covariances").errors.components
    assert_close(errors.means, np.full((2, 1), 0.2), 1e-2)
    assert not errors.covariances.any()
    with pytest.warns(emjax.ConvergenceWarning, match="below the maximum"):
        inference.standard_errors(held, x)
    smoothed = gmm.fit(KEY, x, 2, prior="default", n_init=1)
    assert_close(
        inference.standard_errors(smoothed, x, prior="default").errors.weights,
        np.full(2, 0.0354),
        0.02,
    )
    with pytest.raises(ValueError, match="Pass its prior"):
        inference.standard_errors(smoothed, x)
    x = np.append(x, np.linspace(-60, 60, 20))
    table = inference.standard_errors(gmm.fit(KEY, x, 2, noise=True), x).to_pandas()
    assert 0.015 < table.error["noise", "weights", ""] < 0.03


def test_other_rows_and_other_arguments_are_refused():
    frame, fit = survey()
    with pytest.raises(ValueError, match="Pass the rows that were fitted"):
        inference.standard_errors(fit, frame[1:])
    with pytest.raises(TypeError, match="result of mixture"):
        inference.standard_errors(fit.model, frame)
    with pytest.raises(ValueError, match="level"):
        inference.standard_errors(fit, frame, level=95)


def test_a_summary_shows_estimates_by_name_and_the_entropy():
    frame, fit = survey()
    report = emjax.summary(fit, frame)
    shares = np.float64(mixture.predict_proba(fit.model, frame))
    assert_close(report.criteria["entropy"], 1 - stats.entropy(shares, axis=1, base=2).mean())
    cell = report.estimates.to_pandas(wide=True).loc[("probabilities", "a=yes"), "0"]
    estimate, error = report.estimates.to_pandas().loc[(0, "probabilities", "a=yes")][:2]
    assert cell == f"{estimate:.3f} ({error:.3f})"
    assert cell in repr(report)
    assert cell in report._repr_html_()
    assert "b: on a boundary" in repr(report)
    assert emjax.summary(fit, frame, standard_errors=False).estimates is None


def test_profiles_are_drawn_with_their_intervals():
    frame, fit = survey()
    found = inference.standard_errors(fit, frame)
    ax = plot.class_profiles(found)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == [f"{name}=yes" for name in "abcde"]
    assert_close(ax.lines[1].get_xdata(), found.model.components.probabilities[1, :, 1])
    assert_close(
        ax.collections[1].get_segments()[0][0, 0], found.low.components.probabilities[1, 0, 1]
    )


def test_a_curve_follows_the_square_of_its_covariate_and_holds_the_others():
    y, _, design, _ = regressions("gaussian")
    x = np.column_stack([design[:, 1], design[:, 1] ** 2, design[:, 2]])
    lines = mixture.RegressionComponents([[1, 2, 3, 4]], [1])
    model = mixture.from_parameters([1], lines, family=mixture.Regression())
    across, up = plot.regressions(model, y, covariates=x).lines[0].get_data()
    assert_close(up, 1 + 2 * across + 3 * across**2 + 4 * x[:, 2].mean(), 1e-3)
