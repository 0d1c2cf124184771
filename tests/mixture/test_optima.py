"""The default start and split-merge reach the optimum that EM finds from the true labels."""

import numpy as np
import pytest

from emjax import gmm, mixture
from tests.helpers import KEY, means_of


def tilted(k, d, seed):
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(k), rng.integers(40, 300, k))
    roots = np.linalg.qr(rng.normal(size=(k, d, d)))[0] * rng.uniform(0.2, 2, (k, 1, d))
    noise = np.einsum("nab,nb->na", roots[labels], rng.normal(size=(len(labels), d)))
    return np.float32(rng.uniform(0, 12, (k, d))[labels] + noise), labels


def from_the_truth(x, labels):
    spreads = [np.cov(x[labels == j].T) for j in range(labels.max() + 1)]
    start = gmm.from_parameters(np.bincount(labels) / len(x), means_of(x, labels), spreads)
    return gmm.fit(KEY, x, len(spreads), init=start).log_likelihood


@pytest.mark.slow
def test_merging_finds_what_kmeans_misses():
    sets = [tilted(14, 5, seed) for seed in range(6)]

    def gaps(init):
        fits = [gmm.fit(KEY, x, 14, init=init, n_init=1).log_likelihood for x, _ in sets]
        return np.array(fits) - [from_the_truth(*data) for data in sets]

    assert (gaps("auto") > -5).sum() >= 5 > (gaps("kmeans") > -5).sum()


@pytest.mark.slow
def test_split_merge_mends_a_bad_start_and_never_falls():
    x, labels = tilted(14, 5, 0)
    fit = gmm.fit(KEY, x, 14, init=x[:14], algorithm="split-merge", history=True)
    assert fit.history[1] + 100 < from_the_truth(x, labels) - 5 < fit.log_likelihood
    assert np.diff(fit.history).min() >= 0


@pytest.mark.slow
def test_split_merge_serves_another_family():
    rates = np.random.default_rng(0).gamma(2, 10, (8, 6))
    x, family = np.random.default_rng(1).poisson(np.repeat(rates, 100, 0)), mixture.Poisson()
    truth = mixture.from_parameters([1 / 8] * 8, mixture.RateComponents(rates), family=family)
    fit = mixture.fit(KEY, x, 8, family=family, init=x[:8], algorithm="split-merge")
    assert fit.log_likelihood > mixture.log_likelihood(truth, x)


def test_split_merge_refuses_named_components():
    with pytest.raises(ValueError, match="labels and fixed"):
        gmm.fit(KEY, [0, 1, 2], 2, algorithm="split-merge", labels=[0, -1, 1])
