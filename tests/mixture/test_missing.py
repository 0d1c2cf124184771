import jax
import numpy as np
import pytest
from scipy.special import softmax

from emjax import gmm, mixture
from tests.helpers import KEY, assert_close, assert_same_partition, blobs, dense_covariances, slow
from tests.mixture.cases import CASES

ROW = np.array([[np.nan, -1, np.nan, 2]])


def conditionals(case, row):
    """The weights, and the means and covariances of the missing columns, by the textbook."""
    c, gap = case.truth.components, np.isnan(row[0])
    if hasattr(c, "loadings"):
        covariances = np.float64(c.loadings) @ np.float64(c.loadings).mT + np.float64(c.noise)[
            :, None
        ] * np.eye(4)
    else:
        covariances = (
            np.float64(c.scales) if hasattr(c, "scales") else dense_covariances(case.truth)
        )
    slopes = covariances[:, gap][:, :, ~gap] @ np.linalg.inv(covariances[:, ~gap][:, :, ~gap])
    means = np.float64(c.means)
    means = means[:, gap] + (slopes @ (row[0, ~gap] - means[:, ~gap])[:, :, None])[:, :, 0]
    spreads = covariances[:, gap][:, :, gap] - slopes @ covariances[:, ~gap][:, :, gap]
    return softmax(case.log_joint(case.truth, row)[0]), means, spreads


def test_values_hidden_by_another_column_do_not_bias_the_fit():
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 4000)
    x[x[:, 0] > 0.3, 1] = np.nan
    fit = gmm.fit(KEY, x, 1, missing="marginalize", n_init=1, tol=1e-7)
    # With one column complete, the maximum is in closed form (Anderson, 1957).
    slope, intercept = np.polyfit(*x[x[:, 0] <= 0.3].T, 1)
    means, covariance = fit.model.components.means[0], fit.model.components.covariances[0]
    np.testing.assert_allclose(means[1], intercept + slope * x[:, 0].mean(), atol=3e-3)
    np.testing.assert_allclose(covariance[0, 1], slope * x[:, 0].var(), atol=3e-3)
    assert abs(means[1]) < 0.06
    assert abs(covariance[0, 1] - 0.8) < 0.05


@pytest.mark.parametrize("init", ["kmeans", slow("random"), slow("pca")])
@pytest.mark.slow
def test_seeding_sees_through_gaps_far_from_the_origin_and_with_a_constant_column(init):
    x, truth = blobs(np.arange(4)[:, None] * [20, -20, 20, 0] + 5e3, 100)
    x[:, 3] = 7
    x[np.arange(400), np.random.default_rng(0).integers(4, size=400)] = np.nan
    x[0] = np.nan
    fit = gmm.fit(KEY, x, 4, init=init, missing="marginalize")
    assert fit.converged
    assert_same_partition(fit.labels[1:], truth[1:])


@pytest.mark.parametrize("name", ["full", "tied", "diag", "student-t", "factors"])
def test_impute_gives_the_conditional_mean(name):
    weights, means, _ = conditionals(CASES[name], ROW)
    expected = ROW.copy()
    expected[np.isnan(ROW)] = weights @ means
    assert_close(gmm.impute(CASES[name].truth, ROW), expected, 1e-5)


@pytest.mark.parametrize("name", ["full", "tied", "diag", "fixed"])
def test_marginal_and_condition(name):
    case = CASES[name]
    given = gmm.condition(case.truth, [3, 1], [2, -1])
    found = given.weights, given.components.means, dense_covariances(given)
    assert_close(found, conditionals(case, ROW), 1e-5)
    assert_close(
        gmm.log_joint(gmm.marginal(case.truth, [3, 1]), [[2, -1]]), case.log_joint(case.truth, ROW)
    )


@pytest.mark.parametrize("name", ["full", "factors"])
def test_draws_of_the_missing_entries_have_the_conditional_moments(name):
    weights, means, spreads = conditionals(CASES[name], ROW)
    drawn = np.asarray(gmm.sample_missing(KEY, CASES[name].truth, np.repeat(ROW, 40_000, 0)))
    offsets = means - weights @ means
    covariance = np.tensordot(weights, spreads + offsets[:, :, None] * offsets[:, None], 1)
    assert (drawn[:, [1, 3]] == [-1, 2]).all()
    np.testing.assert_allclose(drawn[:, [0, 2]].mean(0), weights @ means, atol=0.05)
    assert_close(np.cov(drawn[:, [0, 2]].T), covariance, 0.03)


@pytest.mark.parametrize("family", [mixture.Gaussian("diag"), slow(mixture.FactorAnalyzer(1))])
def test_gaps_neither_compound_reg_covar_nor_pass_for_a_collapse(family):
    x, truth = blobs([[0, 0, 0], [30, 30, 30]], 500)
    x[100:, 2] = np.nan
    options = {
        "family": family,
        "missing": "marginalize",
        "reg_covar": 0.1,
        "init": x[[0, 1]] + [[0], [30]],
    }
    fit = mixture.fit(KEY, x, 2, stop_on="parameters", tol=1e-3, **options)
    assert_same_partition(fit.labels, truth)
    assert not fit.collapsed.any()
    assert jax.tree.leaves(fit.model.components)[-1][0, 2] < x[:100, 2].var() + 0.15


def test_slips():
    model = CASES["full"].truth
    for slip, message in [
        (lambda: gmm.fit(KEY, ROW, 1, missing="marginalize"), "Column 0 has no observed"),
        (lambda: gmm.impute(model, np.where(ROW == 2, np.inf, ROW)), "infinity.* column 3"),
        (lambda: gmm.marginal(model, [4]), "from 0 to 3"),
        (lambda: gmm.marginal(model, [1, 1]), "each once"),
        (lambda: gmm.condition(model, [0], [1, 2]), "one number for each"),
        (lambda: gmm.condition(model, [0], [np.nan]), "finite"),
        (lambda: gmm.condition(model, range(4), [0] * 4), "leaves none"),
        (lambda: mixture.impute(CASES["multinomial"].truth, ROW**2), "no formula"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            slip()
    assert np.isnan(jax.jit(lambda v: gmm.condition(model, [0], v).weights)(np.nan)).all()
