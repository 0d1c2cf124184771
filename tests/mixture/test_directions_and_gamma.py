import pickle

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from emjax import mixture
from emjax._base.bessel import bessel_terms
from tests.helpers import KEY, assert_close, assert_same_partition, slow

SPHERE = mixture.VonMisesFisher()


def by_quadrature(kappa, d):
    """log ∫ exp(κ (cos θ - 1)) over the sphere, and the mean of 1 - cos θ. SciPy's I underflows."""
    angles = np.linspace(0, min(np.pi, 12 * np.sqrt(d / kappa)), 200_001)[1:-1]
    gaps = 2 * np.sin(angles / 2) ** 2
    logs = (d - 2) * np.log(np.sin(angles)) - kappa * gaps
    heights = np.exp(logs - logs.max())
    ring = np.log(2) + (d - 1) / 2 * np.log(np.pi) - special.gammaln((d - 1) / 2)
    area = integrate.simpson(heights, x=angles)
    return ring + logs.max() + np.log(area), integrate.simpson(heights * gaps, x=angles) / area


@pytest.mark.parametrize("d", [3, 10, 65, 768, 4096])
def test_the_normaliser_is_right_in_float32(d):
    kappas = np.logspace(-3, 9, 13)
    terms = jax.jit(bessel_terms, static_argnums=1)(np.float32(kappas), d)
    log_areas, gaps = np.array([by_quadrature(kappa, d) for kappa in kappas]).T
    np.testing.assert_allclose(terms.log_scaled, log_areas - d / 2 * np.log(2 * np.pi), 1e-6, 1e-5)
    np.testing.assert_allclose(terms.complement, gaps, 3e-5)


@pytest.mark.parametrize("d", [2, slow(7)])
def test_one_component_is_scipys_fit(d):
    x = stats.vonmises_fisher(np.eye(d)[0], 5, seed=0).rvs(300)
    mean, kappa = stats.vonmises_fisher.fit(x)
    fit = mixture.fit(KEY, x * np.arange(1, 301)[:, None], 1, family=SPHERE, n_init=1)
    assert_close(fit.model.components, (np.array([mean]), np.array([kappa])))
    assert_close(fit.log_likelihood, stats.vonmises_fisher(mean, kappa).logpdf(x).sum())


@pytest.mark.slow
def test_embeddings_of_4096_columns_in_float32():
    means, kappas = (
        np.linalg.qr(np.random.default_rng(0).normal(size=(4096, 3)))[0].T,
        [3e3, 3e4, 3e7],
    )
    truth = mixture.DirectionComponents(means, kappas)
    x, labels = mixture.sample(KEY, mixture.from_parameters([1 / 3] * 3, truth, family=SPHERE), 600)
    fit = mixture.fit(KEY, x, 3, family=SPHERE, n_init=1, init=means)
    assert_same_partition(fit.labels, labels)
    for j, found in enumerate(fit.model.components.concentrations):
        rows = np.float64(x)[labels == j]
        assert np.mean(((rows - means[j]) ** 2).sum(1)) / 2 == pytest.approx(
            by_quadrature(kappas[j], 4096)[1], 0.01
        )
        length = np.linalg.norm((rows / np.linalg.norm(rows, axis=1)[:, None]).mean(0))
        assert by_quadrature(float(found), 4096)[1] == pytest.approx(1 - length, 1e-4)


def test_rows_without_a_direction_are_refused():
    with pytest.raises(ValueError, match=r"row 1.*not all zeros"):
        mixture.fit(KEY, [[1, 0], [0, 0]], 1, family=SPHERE)
    with pytest.raises(ValueError, match="2 columns"):
        mixture.fit(KEY, [1, -1], 1, family=SPHERE)


def test_gamma_shapes_are_scipys_from_tiny_to_huge():
    shapes = np.array([0.1, 3, 1e3, 1e7])
    x = np.float32(np.random.default_rng(0).gamma(shapes, 1e3, (500, 4)))
    fit = mixture.fit(KEY, x, 1, family=mixture.Gamma(), n_init=1)
    found, _, scales = np.array([stats.gamma.fit(np.float64(column), floc=0) for column in x.T]).T
    np.testing.assert_allclose(fit.model.components.shapes[0], found, 1e-3)
    assert_close(
        fit.log_likelihood, stats.gamma.logpdf(np.float64(x), found, 0, scales).sum(), 1e-5
    )


def test_gamma_is_still_a_prior():
    prior = mixture.Prior(components=mixture.Gamma(shape=3, rate=2))
    fit = mixture.fit(KEY, [4, 6], 1, family=mixture.Poisson(), prior=prior, n_init=1)
    assert fit.model.components.rates.tolist() == [[3]]
    assert pickle.loads(b"cemjax.mixture._priors\nGamma\n.") is mixture.Gamma
    with pytest.raises(ValueError, match="Gamma is a prior"):
        mixture.fit(KEY, [4, 6], 1, family=prior.components)
