import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from sklearn.mixture import GaussianMixture

from emjax import ConvergenceWarning, gmm, kmeans, mixture
from tests.helpers import (
    COVARIANCES,
    IRIS,
    KEY,
    assert_close,
    cloud,
    dense_covariances,
    faithful,
    log_joint,
    log_likelihood_of,
    slow,
)

covariances = pytest.mark.parametrize("covariance", COVARIANCES)


def unit_model(means, covariance, variance=1.0):
    (k, d), dtype = means.shape, means.dtype
    unit = {"full": [np.eye(d)] * k, "tied": np.eye(d), "diag": np.ones((k, d))}
    stored = variance * np.asarray(unit.get(covariance, np.ones(k)), dtype)
    return gmm.from_parameters(np.full(k, 1 / k, dtype), means, stored, covariance=covariance)


def scikit_learn_from(model, **options):
    covariance, stored = model.family.covariance, np.float64(model.components.covariances)
    return GaussianMixture(
        len(model.weights),
        covariance_type=covariance,
        weights_init=np.float64(model.weights) / np.float64(model.weights).sum(),
        means_init=np.float64(model.components.means),
        precisions_init=np.linalg.inv(stored) if covariance in ("full", "tied") else 1 / stored,
        **options,
    )


def parameters(model):
    if isinstance(model, GaussianMixture):
        return model.weights_, model.means_, model.covariances_
    return model.weights, model.components.means, model.components.covariances


@pytest.mark.filterwarnings("ignore:.*converge")
@covariances
@pytest.mark.parametrize("data", ["iris", "large"])
@pytest.mark.slow_unless("iris")
def test_matches_scikit_learn_from_the_same_start(covariance, data, x64):
    x, k = (IRIS, 3) if data == "iris" else (cloud(9001, 20, 4, spread=4, dtype=np.float64), 4)
    start = unit_model(x[:: len(x) // k][:k], covariance)
    for options in [
        {"tol": 1e-5, "reg_covar": 1e-6, "max_iter": 500},
        {"tol": 0, "reg_covar": 0.1, "max_iter": 4},
        {"tol": 1e-3, "reg_covar": 0, "max_iter": 500},
    ]:
        ours = gmm.fit(KEY, x, k, init=start, **options)
        theirs = scikit_learn_from(start, **options).fit(x)
        assert (ours.n_iter, ours.converged) == (theirs.n_iter_, theirs.converged_)
        assert_close(
            (parameters(ours.model), ours.log_likelihood, ours.labels, gmm.bic(ours.model, x)),
            (parameters(theirs), theirs.score(x) * len(x), theirs.predict(x), theirs.bic(x)),
            tol=1e-10,
        )
    np.testing.assert_allclose(gmm.aic(ours.model, x), theirs.aic(x), rtol=1e-10)


@pytest.mark.filterwarnings("ignore:.*converge")
@pytest.mark.parametrize("covariance", ["full", "diag"])
@pytest.mark.parametrize("shape", [(300, 3, 4), (40_000, 3, 4), (6001, 40, 4)], ids=str)
@pytest.mark.slow_after(4)
def test_float32_steps_and_queries_are_accurate_near_and_far(covariance, shape):
    near, k = cloud(*shape, spread=3), shape[2]
    far = near + np.float32(4e3 * (np.arange(len(near)) % 2))[:, None]
    shrinking = near / 300 + np.float32(12 * (np.arange(len(near)) % k - 1.5))[:, None]
    for x in (near, far, shrinking):
        start = unit_model(x[:k], covariance)
        model = gmm.m_step(start, gmm.e_step(start, x))
        expected = scikit_learn_from(start, max_iter=1, reg_covar=0).fit(np.float64(x))
        assert_close(parameters(model), parameters(expected), tol=2e-4)

        joint = log_joint(model, x)
        np.testing.assert_allclose(gmm.log_prob(model, x), logsumexp(joint, axis=1), 1e-5, 2e-4)
        np.testing.assert_allclose(gmm.predict_proba(model, x), softmax(joint, axis=1), atol=1e-4)


@covariances
@pytest.mark.slow_after(1)
def test_a_hand_written_loop_equals_fit_and_the_likelihood_never_falls(covariance):
    x = cloud(400, 3, 4, spread=3)
    with pytest.warns(ConvergenceWarning):
        fit = gmm.fit(KEY, x, 4, covariance=covariance, n_init=1, max_iter=30, tol=0, history=True)
    model, totals = gmm.init(KEY, x, 4, covariance=covariance), []
    for _ in range(30):
        totals.append(log_likelihood_of(model, x))
        model = gmm.m_step(model, gmm.e_step(model, x))
    assert fit.n_iter == 30
    assert_close((fit.model, fit.labels), (model, gmm.predict(model, x)), tol=1e-5)
    np.testing.assert_allclose(fit.history, [*totals, log_likelihood_of(model, x)], rtol=1e-6)
    assert fit.history[-1] == fit.log_likelihood
    assert np.diff(fit.history).min() > 3e-7 * fit.log_likelihood


def test_statistics_of_two_batches_add():
    x = cloud(400, 3, 4)
    model = unit_model(x[:4], "full")
    halves = jax.tree.map(jnp.add, gmm.e_step(model, x[:200]), gmm.e_step(model, x[200:]))
    assert_close(halves, gmm.e_step(model, x), tol=1e-5)


# From the reference pages of R's mclust, in scikit-learn's sign.
MCLUST = {
    ("faithful", 1): [2607.623, 2607.623, 3055.835, 4024.721],
    ("faithful", 2): [2322.192, 2325.220, 2346.065, 3458.305],
    ("faithful", 3): [2349.696, 2314.316, 2342.366, 3336.598],
    ("iris", 2): [574.018, 688.097, 857.552, 1012.235],
    ("iris", 3): [580.840, 632.965, 744.638, 853.814],
}


@covariances
@pytest.mark.parametrize(
    ("data", "k"), [case if case == ("iris", 3) else slow(*case) for case in MCLUST]
)
@pytest.mark.slow_unless("full", "tied")
def test_defaults_match_or_better_mclust(data, k, covariance):
    x = IRIS if data == "iris" else faithful()
    fit = gmm.fit(KEY, x, k, covariance=covariance)
    assert not fit.collapsed.any()
    assert gmm.bic(fit.model, x) <= MCLUST[data, k][COVARIANCES.index(covariance)] + 0.01


@pytest.mark.parametrize("init", ["kmeans", "k-means++", "random"])
@pytest.mark.slow_after(1)
def test_a_named_start_is_the_gaussians_of_the_nearest_rows(init):
    x = cloud(400, 3, 4, spread=4)
    seeded = kmeans.fit(KEY, x, 4, n_init=1).model
    seeded = seeded if init == "kmeans" else kmeans.init(KEY, x, 4, init=init)
    groups = [np.float64(x[np.asarray(kmeans.assign(seeded, x)) == j]) for j in range(4)]
    expected = (
        np.array([len(group) / 400 for group in groups]),
        np.array([group.mean(0) for group in groups]),
        np.array([np.cov(group.T, bias=True) for group in groups]),
    )
    for start in (init, seeded, seeded.centers):
        assert_close(parameters(gmm.init(KEY, x, 4, init=start)), expected, tol=1e-5)


@covariances
def test_samples_have_the_models_moments(covariance):
    stored = {
        "full": [[[2, 1.2], [1.2, 1]], [[1, -0.5], [-0.5, 3]]],
        "tied": [[2, 1.2], [1.2, 1]],
        "diag": [[2, 0.5], [1, 3]],
        "spherical": [2, 0.5],
    }[covariance]
    model = gmm.from_parameters([0.3, 0.7], [[0, 5], [4, 1]], stored, covariance=covariance)
    rows, labels = map(np.asarray, gmm.sample(KEY, model, 100_001))
    for j in range(2):
        np.testing.assert_allclose((labels == j).mean(), model.weights[j], atol=0.005)
        np.testing.assert_allclose(rows[labels == j].mean(0), model.components.means[j], atol=0.03)
        np.testing.assert_allclose(
            np.cov(rows[labels == j].T), dense_covariances(model)[j], atol=0.06
        )


@pytest.mark.parametrize("shape", [(50, 3, 4), (6001, 12, 4)], ids=str)
def test_log_prob_has_the_score_as_its_gradient(shape):
    x = cloud(*shape)
    model = unit_model(x[:4], "full", variance=2.0)
    gradient = jax.jit(jax.grad(lambda x: gmm.log_prob(model, x).sum()))(x)
    assert_close(gradient, (softmax(log_joint(model, x), axis=1) @ x[:4] - x) / 2)


def test_a_row_out_of_all_reach_still_gets_probabilities():
    model = unit_model(np.float32([[0, 0], [1, 1]]), "full", variance=1e-20)
    np.testing.assert_allclose(gmm.predict_proba(model, [[1e15, 0]]).sum(), 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": [0.5, 0.6]}, "add up to 1"),
        ({"weights": [1.5, -0.5]}, "not be negative"),
        ({"weights": [1]}, r"weights has shape \(1,\)"),
        ({"means": [[0, np.nan], [1, 1]]}, "means holds NaN"),
        ({"covariances": [np.eye(2), [[1, 2], [2, 1]]]}, "positive definite at component 1"),
        ({"covariances": [[[1, 0.5], [0, 1]], np.eye(2)]}, "symmetric.* at component 0"),
        ({"covariances": [1, 0], "covariance": "spherical"}, "positive definite at component 1"),
        ({"covariance": "tied"}, r"covariance='tied' need \(2, 2\)"),
        ({"covariance": "diagonal"}, "Did you mean 'diag'"),
    ],
)
def test_from_parameters_refuses_what_is_no_distribution(change, message):
    sound = {"weights": [0.5, 0.5], "means": [[0, 0], [1, 1]], "covariances": [np.eye(2)] * 2}
    with pytest.raises(ValueError, match=message):
        gmm.from_parameters(**{**sound, **change})


def test_slips_that_only_mixtures_allow():
    x = cloud(400, 3, 4)
    model = unit_model(x[:4], "full")
    with pytest.raises(ValueError, match=r"mixture of .*'full'.*fit is of .*'diag'"):
        gmm.fit(KEY, x, 4, covariance="diag", init=model)
    with pytest.raises(ValueError, match="reg_covar must be finite and not negative"):
        gmm.fit(KEY, x, 4, reg_covar=-1)
    with pytest.raises(TypeError, match="family must be an instance"):
        mixture.fit(KEY, x, 4, family=mixture.Gaussian)
    with pytest.raises(ValueError, match="stats hold no weight"):
        gmm.m_step(model, jax.tree.map(jnp.zeros_like, gmm.e_step(model, x)))
    with pytest.raises(ValueError, match="Rescale"):
        gmm.init(KEY, x * 1e-25, 4)
