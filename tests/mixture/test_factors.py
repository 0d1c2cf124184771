import jax
import numpy as np
import pytest
from sklearn.decomposition import FactorAnalysis
from sklearn.metrics import adjusted_rand_score

from emjax import mixture
from tests.helpers import KEY, assert_close, assert_finite, assert_same_partition, slow
from tests.mixture.cases import CASES

RNG = np.random.default_rng(0)
PLANE = RNG.standard_normal((500, 2)) @ RNG.standard_normal((2, 30))
NOISE = RNG.standard_normal((500, 30))


@pytest.mark.parametrize(("noise", "offset"), [(1, 0), (0.01, 0), (0.1, 5e3)])
def test_one_ppca_component_reaches_the_closed_form(noise, offset):
    x = np.float32(PLANE + noise * NOISE + offset)
    values, vectors = np.linalg.eigh(np.cov(np.float64(x).T, bias=True))
    variance = values[:-2].mean()
    best = -250 * (
        30 * np.log(2 * np.pi * np.e) + np.log(values[-2:]).sum() + 28 * np.log(variance)
    )
    fit = mixture.fit(KEY, x, 1, family=mixture.PPCA(2), n_init=1)
    loadings = np.float64(fit.model.components.loadings[0])
    assert fit.n_iter < 20
    np.testing.assert_allclose(fit.log_likelihood, best, rtol=1e-5)
    np.testing.assert_allclose(fit.model.components.noise, variance, rtol=1e-3)
    assert_close(
        loadings @ loadings.T, vectors[:, -2:] * (values[-2:] - variance) @ vectors[:, -2:].T, 1e-3
    )


def test_one_factor_analyser_is_scikit_learns_in_any_units():
    x = PLANE + NOISE * np.linspace(0.2, 2, 30)
    theirs, units = FactorAnalysis(2, tol=1e-8, svd_method="lapack").fit(x), np.logspace(-5, 5, 30)
    fit = mixture.fit(KEY, x * units, 1, family=mixture.FactorAnalyzer(2), n_init=1)
    np.testing.assert_allclose(fit.log_likelihood, theirs.score(x) * 500, rtol=1e-5)
    np.testing.assert_allclose(
        fit.model.components.noise[0] / units**2, theirs.noise_variance_, 0.05
    )


@pytest.mark.parametrize("family", [mixture.PPCA(4), slow(mixture.FactorAnalyzer(4))], ids=str)
@pytest.mark.slow
def test_data_of_lower_rank_floors_the_noise_and_a_prior_removes_that(family):
    x = np.vstack([PLANE, PLANE[:, ::-1] + 50])
    fit = mixture.fit(KEY, x, 2, family=family, n_init=1)
    assert_finite(fit)
    assert fit.converged
    assert fit.collapsed.all()
    assert_same_partition(fit.labels, np.arange(1000) // 500)
    assert not mixture.fit(
        KEY, x, 2, family=family, init=fit.model, prior="default"
    ).collapsed.any()


@pytest.mark.slow
def test_rank_two_components_find_the_walls_of_a_corner():
    rng, truth = np.random.default_rng(0), np.arange(1500) % 3
    x = rng.uniform(0, 4, (1500, 3))
    x[np.arange(1500), truth] = rng.normal(0, 0.01, 1500)
    fit = mixture.fit(KEY, x, 3, family=mixture.PPCA(2))
    normals = np.cross(*np.moveaxis(np.asarray(fit.model.components.loadings), 2, 0))
    assert adjusted_rand_score(truth, fit.labels) > 0.97
    assert (np.abs(normals).max(1) / np.linalg.norm(normals, axis=1)).min() > 0.9999


@pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")
@pytest.mark.slow
def test_holding_some_parameters_leaves_the_others_at_their_best():
    case = CASES["factors"]
    start = mixture.constrain(jax.tree.map(lambda v: 0.9 * v, mixture.unconstrain(case.truth)))
    fixed = {"means": [True, False], "loadings": [False, True]}
    model = mixture.fit(KEY, case.x, 2, family=case.family, init=start, fixed=fixed, tol=0).model
    slope = jax.jit(jax.grad(lambda free: mixture.log_likelihood(mixture.constrain(free), case.x)))
    slope = slope(mixture.unconstrain(model)).components
    assert (model.components.means[0] == start.components.means[0]).all()
    assert (model.components.loadings[1] == start.components.loadings[1]).all()
    for free in (slope["means"][1], slope["loadings"][0], slope["log_deviations"]):
        assert np.abs(free).max() < 0.1


@pytest.mark.parametrize("noise", [1, 0.01])
def test_the_kernels_of_large_data_agree_with_that_for_gaps(noise):
    x = np.float32(
        np.tile(np.vstack([PLANE, PLANE + 2]) + noise * np.tile(NOISE, (2, 1)) + 1e3, (5, 1))
    )
    loadings = np.linalg.svd(PLANE, full_matrices=False)[2][:2].T * 5
    parts = mixture.FactorComponents(x[[0, 500]], [loadings] * 2, np.full((2, 30), noise**2))
    model = mixture.from_parameters([0.5, 0.5], parts, family=mixture.FactorAnalyzer(2))
    whole, gapped = (
        mixture.m_step(model, mixture.e_step(model, x, missing=missing))
        for missing in ("raise", "marginalize")
    )
    assert_close(whole, gapped, 1e-3)
    assert_close(mixture.log_joint(whole, x)[:20], CASES["factors"].log_joint(whole, x[:20]))


def test_no_array_is_d_by_d():
    fit = jax.jit(lambda x: mixture.fit(KEY, x, 2, family=mixture.FactorAnalyzer(3), n_init=1))
    program = fit.lower(jax.ShapeDtypeStruct((100, 777), np.float32)).as_text()
    assert "777x3" in program
    assert "777x777" not in program
