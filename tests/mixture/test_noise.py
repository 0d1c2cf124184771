import jax
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm
from sklearn.metrics import adjusted_rand_score

from emjax import features, gmm, mixture, select
from tests.helpers import KEY, assert_close, assert_same_partition, blobs, slow

CENTERS = np.array([[0, 0], [6, 0], [0, 7]])
SIGNAL, LABELS = blobs(CENTERS, 200, 0.5)
X = np.vstack([SIGNAL, np.random.default_rng(0).uniform(-20, 20, (400, 2))]).astype(np.float32)


@pytest.fixture(scope="module")
def fit():
    return gmm.fit(KEY, X, 3, covariance="diag", noise=True, history=True)


def test_outliers_are_labelled_and_drag_nothing(fit):
    assert np.diff(fit.history).min() > -1e-2
    assert fit.model.weights[-1] == pytest.approx(0.4, abs=0.02)
    assert (fit.labels[600:] == -1).mean() > 0.95
    kept = np.asarray(fit.labels[:600]) >= 0
    assert kept.mean() > 0.98
    assert_same_partition(fit.labels[:600][kept], LABELS[kept])
    np.testing.assert_allclose(fit.model.components.covariances, 0.25, atol=0.06)


def test_the_queries_count_the_box(fit):
    model, components = fit.model, fit.model.components
    x = np.vstack([X[::20], [[500, 0], [np.nan, 9]]])
    terms = norm.logpdf(x[:, None], components.means, np.sqrt(components.covariances))
    terms = np.hstack([terms, 0 * x[:, None] - np.log(np.ptp(X, axis=0))])
    expected = np.nansum(terms, 2) + np.log(model.weights)
    np.testing.assert_allclose(gmm.log_joint(model, x, missing="marginalize"), expected, 1e-4)
    assert_close(gmm.log_likelihood(model, x[:-1]), logsumexp(expected[:-1], 1).sum())
    assert gmm.predict(model, x[:-1]).tolist() == [
        [0, 1, 2, -1][j] for j in expected[:-1].argmax(1)
    ]
    assert features.one_hot(model, x[-2:-1]).tolist() == [[0, 0, 0, 1]]
    assert gmm.n_parameters(model) == 2 + 12 + 2
    drawn, labels = gmm.sample(KEY, model, 4000)
    assert_close(np.std(drawn[labels == -1], 0), np.ptp(X, axis=0) / 12**0.5, 0.05)


def test_the_steps_keep_the_fixed_point(fit):
    assert_close(gmm.m_step(fit.model, gmm.e_step(fit.model, X)), fit.model, 2e-3)
    assert_close(gmm.update(fit.model, X).weights, fit.model.weights, 1e-3)


def test_a_few_far_rows_waste_no_component():
    x = np.vstack([SIGNAL, [[1e4, 0], [0, -3e3], [900, 900]]])
    assert_same_partition(
        gmm.fit(KEY, x, 3, covariance="diag", noise=True).labels, [*LABELS, 3, 3, 3]
    )


@pytest.mark.parametrize("strays", [50, 800])
def test_wide_noise_takes_no_component(strays):
    centers = [[10, 30], [25, 30], [38, 30], [80, 30]]
    noise = np.random.default_rng(0).uniform(-500, 500, (strays, 2))
    x = np.vstack([blobs(centers, 200, 2.5)[0], noise])
    truth = gmm.from_parameters([0.25] * 4, centers, np.full((4, 2), 2.5**2), covariance="diag")
    wanted = gmm.fit(KEY, x, 4, init=truth, noise=True).log_likelihood
    assert gmm.fit(KEY, x, 4, covariance="diag", noise=True).log_likelihood > wanted - 0.1


@pytest.mark.parametrize("prior", [None, slow("default")])
def test_a_sweep_keeps_and_counts_the_noise(prior, fit):
    chosen = select.gmm(KEY, X, [2, 3, 4], covariance="diag", noise=True, prior=prior)
    assert chosen.k == 3
    assert adjusted_rand_score(fit.labels, chosen.best.labels) > 0.98
    assert chosen.best.model.weights[-1] == pytest.approx(0.4, abs=0.02)
    assert_close(chosen.scores[1], gmm.bic(chosen.best.model, X), 1e-6)


@pytest.mark.slow
def test_with_a_prior_momentum_and_a_search(fit):
    options = {"prior": "default", "accelerate": True, "algorithm": "split-merge"}
    found = gmm.fit(KEY, X, 3, covariance="diag", init=X[-3:], noise=True, **options)
    assert found.objective > gmm.fit(KEY, X, 3, init=fit.model, prior="default").objective - 1


def test_what_cannot_take_noise_says_so(fit):
    with pytest.raises(ValueError, match="needs Gaussian, t or factor"):
        mixture.fit(KEY, [1, 2], 1, family=mixture.Poisson(), noise=True)
    with pytest.raises(TypeError, match="True or False"):
        gmm.fit(KEY, X, 1, noise=0.1)
    with pytest.raises(ValueError, match="noise component"):
        gmm.unconstrain(fit.model)
    assert jax.tree.leaves(gmm.marginal(fit.model, [1]).noise)[0] == X[:, 1].min()
