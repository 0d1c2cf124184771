"""Every family against SciPy, against known parameters, and against EM's own guarantees."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from emjax import kmeans, mixture
from tests.helpers import (
    KEY,
    assert_close,
    assert_finite,
    assert_same_partition,
    blobs,
    cloud,
    slow,
)
from tests.mixture.cases import CASES, WEIGHTS

pytestmark = pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")


@pytest.fixture(params=CASES, scope="module")
def case(request):
    return CASES[request.param]


def assert_recovers(model, case, tol):
    order = np.argsort(model.weights)
    np.testing.assert_allclose(np.asarray(model.weights)[order], WEIGHTS, atol=0.03)
    found, truth = (jax.tree.leaves_with_path(m.components) for m in (model, case.truth))
    for (path, ours), (_, theirs) in zip(found, truth, strict=True):
        ours = np.asarray(ours)[order] if len(ours) == 2 else ours
        if "loadings" in str(path):
            ours, theirs = (np.asarray(w) @ np.asarray(w).mT for w in (ours, theirs))
        # Lengths do not inform the density, so rows with gaps blur them.
        assert_close(ours, theirs, tol * (3 if "lengths" in str(path) else 1))


def assert_rises(fit):
    assert fit.history[-1] > fit.history[0] - 1e-6 * abs(fit.objective)
    assert np.diff(fit.history).min() > -1e-6 * (abs(fit.objective) + len(fit.labels))


@pytest.mark.slow_unless(
    "full", "diag", "student-t", "bernoulli", "multinomial", "exponential", "product", "ppca"
)
def test_densities_and_criteria_are_scipys_with_and_without_gaps(case):
    for x, missing in [(case.x[:60], "raise"), (case.gapped[:60], "marginalize")]:
        expected = logsumexp(case.log_joint(case.truth, x), axis=1)
        np.testing.assert_allclose(
            mixture.log_prob(case.truth, x, missing=missing), expected, 1e-5, 3e-5
        )
    bic = case.n_parameters * np.log(60) - 2 * expected.sum()
    np.testing.assert_allclose(mixture.bic(case.truth, x, missing=missing), bic, rtol=1e-5)


@pytest.mark.slow_unless("student-t", "categorical", "multinomial", "factors")
def test_em_climbs_to_the_parameters_that_made_the_sample(case):
    fit = mixture.fit(KEY, case.x, 2, family=case.family, n_init=1, max_iter=200, history=True)
    assert fit.converged
    assert not fit.collapsed.any()
    assert_rises(fit)
    assert_recovers(fit.model, case, 0.12)


@pytest.mark.slow_unless("tied", "product")
def test_map_em_with_gaps_climbs_to_a_stationary_point(case):
    if case is CASES["gamma"]:
        pytest.skip("It takes no prior.")
    prior = mixture.make_prior(case.gapped[:30], 2, family=case.family, missing="marginalize")
    x, options = case.gapped[:300], {"missing": "marginalize"}

    def log_posterior(free):
        model = mixture.constrain(free)
        on_components = case.family.log_prior(model.components, prior.components)
        return (
            mixture.log_likelihood(model, x, **options)
            + on_components
            + jnp.log(model.weights).sum()
        )

    fit = mixture.fit(
        KEY,
        x,
        2,
        family=case.family,
        init=case.truth,
        prior=prior,
        max_iter=1000,
        tol=0,
        history=True,
        **options,
    )
    value, gradient = jax.jit(jax.value_and_grad(log_posterior))(mixture.unconstrain(fit.model))
    assert_rises(fit)
    assert_close(value, fit.objective, 1e-5)
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(gradient)) < 0.02


@pytest.mark.slow_unless("full", "poisson")
def test_online_em_comes_close_to_the_truth_from_a_poor_start(case):
    free = jax.tree.map(lambda leaf: 0.6 * leaf, mixture.unconstrain(case.truth))
    start = mixture.resume(mixture.constrain(free))
    batches = np.tile(case.x.reshape(40, 100, 4), (5, 1, 1))
    model, _ = jax.lax.scan(lambda model, x: (mixture.update(model, x), None), start, batches)
    assert model.seen == 20_000
    assert_recovers(model, case, 0.2)


@pytest.mark.slow
def test_a_fit_from_scratch_with_gaps_recovers_the_parameters(case):
    fit = mixture.fit(KEY, case.gapped, 2, family=case.family, missing="marginalize", n_init=2)
    assert_recovers(fit.model, case, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("rows", ["equal", "two kinds"])
def test_too_few_distinct_rows_give_a_finite_fit(case, rows):
    x = case.x[np.arange(40) % (1 if rows == "equal" else 2)]
    assert_finite(mixture.fit(KEY, x, 3, family=case.family, n_init=1))
    if case.family.supports(0 * x).all():
        assert_finite(mixture.fit(KEY, 0 * x, 3, family=case.family, n_init=1))


def test_the_zero_variance_limit_is_kmeans():
    x = cloud(300, 3, 4)
    start = mixture.GaussianComponents(x[:4], [1e-7] * 4)
    start = mixture.from_parameters([0.25] * 4, start, family=mixture.FixedGaussian(1e-7))
    fit = mixture.fit(KEY, x, 4, family=start.family, init=start)
    lloyd = kmeans.fit(KEY, x, 4, init=x[:4], tol=0)
    assert_close((fit.model.components.means, fit.labels), (lloyd.model.centers, lloyd.labels))


def test_student_t_ignores_outliers_in_any_units_and_keeps_a_fixed_dof():
    x, truth = blobs([[0, 0], [8, 8]], 200)
    x[::50] = np.random.default_rng(0).normal(size=(8, 2)) * 1e5
    for scale in (1, 1e-8, 1e8):
        fit = mixture.fit(KEY, x * scale, 2, family=mixture.StudentT(dof=3), n_init=1)
        assert_close(
            np.sort(fit.model.components.means, 0) / scale, np.array([[0.0, 0], [8, 8]]), 0.03
        )
        assert fit.model.components.dof.tolist() == [3, 3]
        assert_same_partition(np.delete(fit.labels, np.s_[::50]), np.delete(truth, np.s_[::50]))


def test_student_t_keeps_a_small_far_cluster():
    x, truth = blobs([[0, 0], [50, 0]], [380, 20])
    assert_same_partition(
        mixture.fit(KEY, x, 2, family=mixture.StudentT(dof=3), n_init=1).labels, truth
    )


def test_large_counts_and_large_dof_do_not_cancel():
    rng, rates = np.random.default_rng(0), np.array([[3, 1e6, 500], [4, 1.002e6, 600]])
    x = rng.poisson(rates[np.arange(40) % 2])
    poisson = mixture.from_parameters(
        WEIGHTS, mixture.RateComponents(rates), family=mixture.Poisson()
    )
    expected = CASES["poisson"].log_joint(poisson, x)
    np.testing.assert_allclose(mixture.log_joint(poisson, x), expected, rtol=2e-5)
    drawn, labels = mixture.sample(KEY, poisson, 20_000)
    np.testing.assert_allclose(np.float64(drawn)[np.asarray(labels) == 1].var(0), rates[1], 0.05)

    words = mixture.MultinomialComponents(rates / rates.sum(1, keepdims=True), [9, 9])
    words = mixture.from_parameters(WEIGHTS, words, family=mixture.Multinomial())
    np.testing.assert_allclose(
        mixture.log_joint(words, x), CASES["multinomial"].log_joint(words, x), 1e-4
    )

    nearly_normal = mixture.StudentTComponents([[0]], [1], [1e7])
    model = mixture.from_parameters([1], nearly_normal, family=mixture.StudentT("spherical"))
    np.testing.assert_allclose(mixture.log_prob(model, [0, 3]), stats.norm.logpdf([0, 3]), 1e-5)


@pytest.mark.slow
def test_documents_of_any_length_find_their_topics():
    rng = np.random.default_rng(0)
    topics, truth = rng.dirichlet(np.full(300, 0.3), 4), np.arange(200) % 4
    x = rng.multinomial(np.exp(rng.uniform(3.5, 7, 200)).astype(int), topics[truth])
    x[7] = 0
    fit = mixture.fit(KEY, x, 4, family=mixture.Multinomial())
    assert_same_partition(np.delete(fit.labels, 7), np.delete(truth, 7))


def test_an_exponential_on_exact_zeros_is_flagged_and_a_prior_mends_it():
    x = np.concatenate([np.zeros(30), np.random.default_rng(0).exponential(1e-9, 70)])
    options = {"family": mixture.Exponential(), "init": [0, 1e-9]}
    assert mixture.fit(KEY, x, 2, **options).collapsed.tolist() == [True, False]
    assert not mixture.fit(KEY, x, 2, prior="default", **options).collapsed.any()


@pytest.mark.parametrize(
    ("family", "value", "words"),
    [
        (mixture.Bernoulli(), 2, "0 and 1"),
        (mixture.Poisson(), -1, "whole numbers"),
        (mixture.Categorical(), 0.5, "from 0 to 1"),
        slow(mixture.Multinomial(), 0.5, "whole numbers"),
        slow(mixture.Exponential(), -3, "not negative"),
        slow(mixture.Product((mixture.Gaussian(), 0), (mixture.Bernoulli(), 1)), 7, "0 and 1"),
    ],
)
def test_data_outside_the_support_is_an_error(family, value, words):
    x = np.float32([[0, 1], [1, 0], [1, 1], [0, value]])
    with pytest.raises(ValueError, match=f"{value} at row 3, column 1.*support.*{words}"):
        mixture.make_prior(x, 2, family=family)


@dataclasses.dataclass(frozen=True)
class Plain(mixture.Exponential):
    marginalizes = False
    expected_statistics = mixture.Family.expected_statistics


def rates(*values, family=mixture.Poisson()):  # noqa: B008
    return mixture.from_parameters([1], mixture.RateComponents(list(values)), family=family)


ROWS = np.ones((5, 2))


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: mixture.log_prob(rates([1]), [2, 0.5]), "0.5 at row 1"),
        (lambda: mixture.log_prob(rates([1]), [np.nan]), 'missing="marginalize"'),
        (lambda: mixture.log_prob(rates([1]), [1], missing="marginalise"), "mean 'marginalize'"),
        (lambda: rates([-1]), r"rates is not possible .* \[0, 0\]"),
        (lambda: rates([-0.5, 1000]), "rates is not possible"),
        (lambda: jax.jit(lambda: rates([0], family=mixture.Exponential()))(), "not possible"),
        (lambda: rates([1], [2]), r"needs RateComponents\(rates=\(1, 1\)"),
        (lambda: rates([1], family=mixture.Bernoulli()), "not parameters of Bernoulli"),
        (lambda: mixture.fit(KEY, ROWS, 1, family=mixture.PPCA(2)), "below the 2 columns"),
        (lambda: mixture.fit(KEY, ROWS, 1, family=mixture.Categorical([2])), "each of the 2"),
        (lambda: mixture.fit(KEY, ROWS * 1e6, 1, family=mixture.Categorical()), "Number each"),
        (lambda: mixture.Product((mixture.Poisson(), [0, 2])), "every column"),
        (lambda: mixture.Product(mixture.Poisson()), "pairs of a family"),
        (lambda: mixture.init(KEY, ROWS, 1, family=mixture.Product((Plain(), 0))), "cover 1"),
        (lambda: mixture.StudentT(dof=0), "dof must be positive"),
        (lambda: mixture.fit(KEY, ROWS, 1, family=Plain(), missing="marginalize"), "cannot marg"),
        (lambda: mixture.update(rates([1], family=Plain()), [1]), "define `expected_statistics`"),
    ],
)
def test_slips(slip, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        slip()
