"""Pixels, flags, counts and columns in unlike units."""

import jax
import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from emjax import gmm, mixture, select
from tests.helpers import KEY, assert_close, assert_finite, assert_same_partition, blobs, slow

Y = np.arange(400) % 2


def two_groups(seed=0):
    return np.random.default_rng(seed).normal(size=400) + 8 * Y


@pytest.mark.parametrize("covariance", ["full", slow("diag")])
@pytest.mark.slow
def test_digits_are_clustered_as_well_as_by_scikit_learn_in_any_units(covariance):
    x, digits = load_digits(return_X_y=True)
    theirs = [
        GaussianMixture(10, covariance_type=covariance, random_state=seed) for seed in range(3)
    ]
    least = min(adjusted_rand_score(digits[:1500], peer.fit_predict(x[:1500])) for peer in theirs)
    for unit in (1, 1e-5, 1e4):
        fit = gmm.fit(KEY, x[:1500] * unit, 10, covariance=covariance)
        assert adjusted_rand_score(digits[:1500], fit.labels) >= least
        assert_finite(gmm.log_prob(fit.model, x[1500:] * unit))


@pytest.mark.parametrize(
    "family",
    [
        mixture.Gaussian(),
        *map(slow, [mixture.Gaussian("tied"), mixture.Gaussian("diag"), mixture.StudentT()]),
        slow(mixture.FactorAnalyzer(1)),
    ],
    ids=str,
)
def test_a_flag_that_is_constant_in_a_cluster_gets_a_share_of_its_variance(family):
    fit = mixture.fit(KEY, np.c_[two_groups(), Y], 2, family=family)
    assert_same_partition(fit.labels, Y)
    assert fit.collapsed.all()
    on, off = mixture.log_prob(fit.model, [[0, 0], [0, 0.0005]])  # one deviation of the floor
    assert 0.4 < on - off < 0.6


def test_the_floor_keeps_near_points_apart_and_lets_em_settle():
    points = np.repeat([0, 1, 1e4], 20)
    assert_same_partition(gmm.fit(KEY, points, 3).labels, points)
    amounts = np.random.default_rng(0).exponential(size=4000) * (np.arange(4000) % 2)
    assert gmm.fit(KEY, amounts, 3).converged


@pytest.mark.parametrize("n", [400, slow(1_100_000)])
@pytest.mark.parametrize("n_init", [1, None])
def test_the_start_does_not_follow_the_widest_column(n, n_init):
    rng, y = np.random.default_rng(0), np.arange(n) % 2
    x = np.c_[rng.normal(0, 1000, n), rng.normal(0, 1, n) + 8 * y]
    best = GaussianMixture(2, means_init=[[0, 0], [0, 8]], precisions_init=[np.diag([1e-6, 1])] * 2)
    fit = gmm.fit(KEY, x, 2, n_init=n_init)
    assert_close(fit.log_likelihood / n, best.fit(x).score(x))


def test_nor_is_it_misled_by_narrow_columns_of_noise():
    x = np.c_[100 * two_groups(), np.random.default_rng(1).random((400, 6)) < 0.5]
    assert_same_partition(gmm.fit(KEY, x, 2, n_init=1).labels, Y)


COLUMNS = {
    "flag": Y,
    "constant": np.full(400, 7),
    "unrelated flag": np.arange(400) // 2 % 2,
    "wide": np.random.default_rng(1).normal(0, 1000, 400),
    "mostly zero": np.random.default_rng(1).normal(3, 1, 400) * Y,
    "dependent": 3 * two_groups(),
}


@pytest.mark.filterwarnings("ignore:.*were left out")
@pytest.mark.parametrize("name", COLUMNS)
def test_select_finds_two_groups_beside_another_column(name):
    x = np.c_[two_groups(), COLUMNS[name]]
    chosen = select.gmm(KEY, x, range(1, 6))
    assert chosen.k == 2
    assert_close(chosen.best.log_likelihood, gmm.log_likelihood(chosen.best.model, x))


@pytest.mark.filterwarnings("ignore:.*(were left out|did not converge)")
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.slow_after(1)
def test_select_finds_the_groups_of_rounded_rows(d):
    for k in (1, 2, 3):
        x, _ = blobs(6 * np.arange(k)[:, None] * np.ones(d), 300, seed=k)
        assert select.gmm(KEY, x.round(), range(1, 9)).k == k


@pytest.mark.slow
def test_select_blurs_under_jit_too():
    x = np.c_[two_groups(), Y]

    def scores(x):
        return select.gmm(KEY, x, [1, 2, 3], n_init=1).scores

    assert_close(jax.jit(scores)(x), scores(x), 1e-3)


@pytest.mark.parametrize("covariance", ["full", slow("tied")])
@pytest.mark.slow
def test_a_prior_works_in_select_as_in_fit(covariance):
    x, options = np.c_[two_groups(), Y], {"prior": "default", "covariance": covariance}
    chosen = select.gmm(KEY, x, [1, 2, 3], **options)
    assert_close(chosen.best, gmm.fit(KEY, x, 2, **options))


@pytest.mark.parametrize(
    "family",
    [
        mixture.Gaussian(),
        *map(slow, [mixture.Gaussian("spherical"), mixture.StudentT(), mixture.PPCA(1)]),
        slow(mixture.Product((mixture.Gaussian(), [0, 2]), (mixture.Gaussian(), 1))),
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_default_prior_leaves_tight_clusters_as_they_are(family):
    x, _ = blobs([[0, 0, 0], [100, 100, 0], [0, 100, 300]], 300, 0.1)
    plain, wary = (mixture.fit(KEY, x, 3, family=family, prior=p) for p in (None, "default"))
    assert abs(plain.log_likelihood - wary.log_likelihood) < 0.01 * len(x)
