"""Mixtures of flags, codes and counts end at their optima, and a prior keeps their clusters."""

import jax
import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.special import softmax
from sklearn.metrics import adjusted_rand_score

from emjax import ConvergenceWarning, gmm, mixture, select
from tests.helpers import KEY, blobs, slow


def survey(n=300, d=4, k=3, seed=3):
    """Answers of 0 and 1 from classes that overlap so much that EM crawls."""
    rng = np.random.default_rng(seed)
    return np.float32(rng.random((n, d)) < rng.uniform(0.1, 0.9, (k, d))[rng.integers(k, size=n)])


def best_by_numpy(x, k, starts=20, steps=3000):
    """The highest log-likelihood of plain EM in float64, from random starts."""
    patterns, copies = np.unique(np.nan_to_num(x, nan=-1), axis=0, return_counts=True)
    ones, zeros = np.float64(patterns == 1), np.float64(patterns == 0)
    shares = softmax(np.random.default_rng(0).normal(size=(starts, k, len(copies))), 1) * copies
    for _ in range(steps):
        p = np.clip(shares @ ones / (shares @ (ones + zeros)), 1e-12, 1 - 1e-12)
        joint = np.exp(np.log(p) @ ones.T + np.log1p(-p) @ zeros.T)
        joint *= shares.sum(2, keepdims=True) / len(x)
        shares = joint / joint.sum(1, keepdims=True) * copies
    return (np.log(joint.sum(1)) @ copies).max()


def short_texts(n=900, length=7, k=3, d=1200):
    rng, zipf = np.random.default_rng(0), 1 / np.arange(1, d + 1)
    topics = np.stack([zipf + 2 * rng.permutation(zipf) for _ in range(k)]) / (3 * zipf.sum())
    labels = rng.choice(k, n, p=np.arange(1, k + 1) / (k * (k + 1) / 2))
    return np.float32(rng.multinomial(length, topics[labels])), labels


BOTH = mixture.Product((mixture.Bernoulli(), [0, 1]), (mixture.Categorical(), [2, 3]))


@pytest.mark.parametrize(
    ("family", "gaps"), [(mixture.Categorical(), 0), slow(BOTH, 0.1)], ids=["codes", "product"]
)
def test_latent_classes_reach_the_optimum_in_float32(family, gaps):
    x = survey()
    x[np.random.default_rng(0).random(x.shape) < gaps] = np.nan
    options, best = {"missing": "marginalize"} if gaps else {}, best_by_numpy(x, 3)
    for key in jax.random.split(KEY, 3):
        fit = mixture.fit(key, x, 3, family=family, **options)
        assert fit.log_likelihood == pytest.approx(best, abs=0.01)


@pytest.mark.slow
def test_a_sweep_compares_the_optima():
    x = survey()
    chosen = select.mixture(KEY, x, [1, 2, 3], family=mixture.Bernoulli())
    expected = [best_by_numpy(x, k) for k in (1, 2, 3)]
    np.testing.assert_allclose(chosen.table["log_likelihood"], expected, atol=0.01)


@pytest.mark.parametrize(
    "family", [mixture.Multinomial(), slow(mixture.Bernoulli())], ids=["counts", "flags"]
)
@pytest.mark.slow
def test_short_texts_keep_their_topics_under_the_default_prior(family):
    x, topics = short_texts()
    x = csr_array(np.sign(x) if isinstance(family, mixture.Bernoulli) else x)
    fit = mixture.fit(KEY, x, 3, family=family, prior="default")
    assert adjusted_rand_score(topics, fit.labels) > 0.6


def test_a_prior_on_many_levels_is_worth_a_twentieth_of_a_component():
    x = np.column_stack([np.arange(400) % 100, np.arange(400) % 2])
    added = {
        k: mixture.make_prior(x, k, family=mixture.Categorical()).components.concentration - 1
        for k in (1, 2)
    }
    np.testing.assert_allclose(added[1].sum(1), [100, 2])
    np.testing.assert_allclose(added[2].sum(1), [10, 2], 1e-5)


def test_an_empty_component_warns_under_a_prior_and_an_overlapped_one_does_not():
    x, prior = blobs([[0]], 200)[0], mixture.Prior(components=mixture.NormalInverseWishart(50))

    def fit_from(mean):
        start = gmm.from_parameters([0.9, 0.1], [[0], [mean]], [1, 1], covariance="spherical")
        return gmm.fit(KEY, x, 2, init=start, prior=prior, tol=1e-2)

    with pytest.warns(ConvergenceWarning, match="only 1 clusters"):
        assert fit_from(50).model.weights[1] > 0
    assert not fit_from(0).labels.any()


@pytest.mark.parametrize("family", [mixture.Bernoulli(), slow(mixture.VonMisesFisher())], ids=str)
def test_the_default_start_traces_and_keeps_the_type(family, x64):
    def fit(x, max_iter):
        return mixture.fit(KEY, x, 3, family=family, max_iter=max_iter, n_init=2)

    shapes = jax.eval_shape(fit, jax.ShapeDtypeStruct((80, 60), np.float32), 900)
    assert {leaf.dtype for leaf in jax.tree.leaves(shapes.model)} == {np.dtype(np.float32)}
