"""Gaussian rows with known errors, against plain formulas in float64."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from emjax import gmm, select
from tests.helpers import KEY, assert_close, dense_covariances, slow

MEANS = np.array([[0.0, 0, 0], [5, 3, -2]])
FULL = np.array([np.eye(3) * 0.3 + 0.5, np.diag([1, 0.5, 2]) - 0.2])
STORED = {"full": FULL, "tied": FULL[0], "diag": FULL.diagonal(0, 1, 2), "spherical": [1, 2]}


def measured(n, covariance="full", seed=0):
    model = gmm.from_parameters([0.4, 0.6], MEANS, STORED[covariance], covariance=covariance)
    factors = np.random.default_rng(seed).standard_normal((n, 3, 2)) * 0.6
    errors = factors @ factors.swapaxes(1, 2)  # which are singular
    return model, np.array(gmm.sample(KEY, model, n, errors=errors)[0]), errors


def by_formulas(model, x, errors):
    """The log-joints, (n, k), and each true value's mean and covariance in each component."""
    found = []
    for row, error in zip(np.float64(x), errors, strict=True):
        seen = ~np.isnan(row)
        for weight, mean, spread in zip(
            np.float64(model.weights), MEANS, dense_covariances(model), strict=True
        ):
            total = (spread + error)[np.ix_(seen, seen)]
            gain = spread[:, seen] @ np.linalg.inv(total)
            joint = np.log(weight) + multivariate_normal(mean[seen], total).logpdf(row[seen])
            found.append((joint, mean + gain @ (row - mean)[seen], spread - gain @ spread[seen]))
    return [np.reshape(part, (len(x), 2, *np.shape(part[0]))) for part in zip(*found, strict=True)]


@pytest.mark.parametrize("are_variances", [False, True])
@pytest.mark.parametrize("covariance", ["full", "diag", slow("tied"), slow("spherical")])
def test_densities_true_values_and_a_step_follow_the_formulas_with_gaps(covariance, are_variances):
    model, x, errors = measured(60, covariance)
    errors = errors * np.eye(3) if are_variances else errors
    x[::5, 1] = np.nan
    joints, values, doubts = by_formulas(model, x, errors)
    errors[::5, 1, 1] = np.nan
    given = {
        "errors": errors.diagonal(0, 1, 2) if are_variances else errors,
        "missing": "marginalize",
    }
    shares = softmax(joints, 1)
    assert_close(gmm.log_prob(model, x, **given), logsumexp(joints, 1))
    assert_close(gmm.denoise(model, x, **given), np.einsum("nk,nka->na", shares, values))

    new = gmm.m_step(model, gmm.e_step(model, x, **given))
    means = np.einsum("nk,nka->ka", shares / shares.sum(0), values)
    spreads = doubts + (values - means)[..., None] * (values - means)[:, :, None]
    spreads = np.einsum("nk,nkab->kab", shares / shares.sum(0), spreads)
    pooled = {
        "full": spreads,
        "tied": np.einsum("k,kab->ab", shares.mean(0), spreads),
        "diag": spreads.diagonal(0, 1, 2),
        "spherical": spreads.diagonal(0, 1, 2).mean(1),
    }
    assert_close(new.components, (means, pooled[covariance]))


def test_a_fit_recovers_the_covariances_that_the_errors_hide():
    _, x, errors = measured(6000)
    found, plain = (
        gmm.fit(KEY, x, 2, n_init=1, **given).model for given in ({"errors": errors}, {})
    )
    order = np.argsort(found.components.means[:, 0])
    assert np.abs(found.components.covariances[order] - FULL).max() < 0.15
    assert np.asarray(plain.components.covariances).diagonal(0, 1, 2).min() > 0.9


def test_errors_follow_the_columns_of_a_frame_in_another_order():
    _, x, errors = measured(200)
    frame, variances = pd.DataFrame(x, columns=list("abc")), errors.diagonal(0, 1, 2)
    model = gmm.fit(KEY, frame, 2, n_init=1).model
    expected = gmm.denoise(model, frame, errors=variances)
    assert_close(
        gmm.denoise(model, frame[list("cba")], errors=variances[:, ::-1]), expected[:, ::-1]
    )


@pytest.mark.slow
def test_select_and_a_stream_take_errors():
    _, x, errors = measured(600)
    errors += 0.1 * np.eye(3)  # with singular errors, the likelihood has no bound
    chosen = select.gmm(KEY, x, [1, 2, 3], errors=errors, n_init=1)
    streamed = gmm.fit_stream(KEY, x, 2, errors=errors, batch_size=256)
    assert chosen.k == 2
    assert_close(streamed.log_likelihood, chosen.best.log_likelihood)


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        (np.ones(4), r"shape \(4,\)"),
        ([[1, 1], [1, -1], [1, 1], [1, 1]], "at row 1"),
        ([np.eye(2), np.eye(2), [[1, 2], [2, 1]], np.eye(2)], "at row 2"),
        ([np.eye(2), np.eye(2), np.eye(2), [[1, 0.5], [0, 1]]], "at row 3"),
        ([[1, 1], [np.nan, 1], [1, 1], [1, 1]], "gap at row 1"),
    ],
)
def test_bad_errors_are_named(errors, message):
    with pytest.raises(ValueError, match=message):
        gmm.fit(KEY, np.arange(8).reshape(4, 2), 1, errors=errors)
