"""A method that a subclass overrides is what runs, and outside families use the public hooks."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import sparse, special, stats

from emjax import elliptical_kmeans, estimators, gmm, mixture, select
from tests.helpers import KEY, assert_close
from tests.mixture.cases import CASES

TILT = np.float32([[0.5], [-2]])


class Tilted:
    """A mixin that favours the first of two components."""

    def log_density(self, components, x):
        return super().log_density(components, x) + TILT


class Doubled:
    def statistics(self, components, x, responsibilities):
        return super().statistics(components, x, 2 * responsibilities)


def mixed(mixin, family):
    """The same family, as an instance of a grandchild of its class."""
    child = type("Child", (mixin, type(family)), {})
    changed = object.__new__(type("Grandchild", (child,), {}))
    vars(changed).update(vars(family))
    return changed


def with_family(model, family):
    return dataclasses.replace(model, family=family)


@pytest.mark.slow_unless("full", "product")
@pytest.mark.parametrize("missing", ["raise", "marginalize"])
@pytest.mark.parametrize("name", ["full", "student-t", "ppca", "multinomial", "gamma", "product"])
def test_an_overridden_density_or_statistics_is_what_runs(name, missing):
    case = CASES[name]
    x = (case.x if missing == "raise" else case.gapped)[:40]
    tilted = with_family(case.truth, mixed(Tilted, case.family))
    wanted = case.log_joint(case.truth, x) + TILT.T
    assert_close(mixture.log_joint(tilted, x, missing=missing), wanted, 1e-3)
    total = special.logsumexp(wanted, 1).sum()
    assert_close(mixture.log_likelihood(tilted, x, missing=missing), total, 1e-3)
    assert_close(mixture.e_step(tilted, x, missing=missing).log_likelihood, total, 1e-3)

    doubled = with_family(case.truth, mixed(Doubled, case.family))
    found = mixture.e_step(doubled, x, missing=missing).sums
    twice = mixture.e_step(case.truth, x, missing=missing, sample_weight=np.full(40, 2)).sums
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(twice), strict=True):
        np.testing.assert_allclose(a, np.broadcast_to(b, a.shape), rtol=1e-3, atol=1e-3)


def test_a_part_of_a_product_keeps_its_overrides_and_a_product_its_class():
    case = CASES["product"]
    (first, columns), *others = case.family.parts
    model = with_family(case.truth, mixture.Product((mixed(Tilted, first), columns), *others))
    wanted = case.log_joint(case.truth, case.x[:20]) + TILT.T
    assert_close(mixture.log_joint(model, case.x[:20]), wanted, 1e-3)

    family = mixed(Tilted, mixture.Product((mixed(Tilted, mixture.Categorical()), [0])))
    found = jax.eval_shape(lambda: mixture.init(KEY, np.arange(9) % 3, 2, family=family)).family
    assert (type(found), type(found.parts[0][0])) == (type(family), type(family.parts[0][0]))
    assert found.parts[0][0].n_categories == (3,)


@dataclasses.dataclass(frozen=True)
class Logarithmic(mixture.Gaussian):
    def log_density(self, components, x):
        return super().log_density(components, jnp.log(x)) - jnp.log(x).sum(1)[None]

    def statistics(self, components, x, responsibilities):
        return super().statistics(components, jnp.log(x), responsibilities)

    def around(self, centers, variances):
        return super().around(jnp.log(centers), jnp.ones_like(variances))

    def start_features(self, x, sample_weight):
        return jnp.log(x)


RANDOM = np.random.default_rng(0)
GROUPS = np.arange(200) % 2
LOGS = np.float32(0.4 * RANDOM.normal(size=(200, 2)) + 4 * GROUPS[:, None])
LOG_NORMAL_FITS = {
    "em": lambda *given, **options: mixture.fit(*given, n_init=1, **options),
    "split-merge": lambda *given, **options: mixture.fit(
        *given, algorithm="split-merge", precision="bfloat16", **options
    ),
    "stream": lambda *given, **options: mixture.fit_stream(*given, batch_size=64, **options),
    "select": lambda key, x, k, family: select.mixture(key, x, [1, k], family=family).best,
}


@pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")
@pytest.mark.slow_unless("em")
@pytest.mark.parametrize("way", LOG_NORMAL_FITS)
def test_a_gaussian_of_logarithms_fits_log_normal_rows(way):
    fit = LOG_NORMAL_FITS[way](KEY, np.exp(LOGS), 2, family=Logarithmic())
    order = np.argsort(fit.model.components.means[:, 0])
    groups = [LOGS[j == GROUPS] for j in (0, 1)]
    assert_close(fit.model.components.means[order], np.stack([g.mean(0) for g in groups]), 1e-3)
    normals = [stats.multivariate_normal(g.mean(0), np.cov(g.T, ddof=0)) for g in groups]
    densities = sum(normal.pdf(LOGS) for normal in normals) / 2
    assert_close(fit.log_likelihood, np.log(densities).sum() - LOGS.sum(), 1e-3)


@pytest.mark.slow
def test_the_derivative_of_a_fit_goes_through_the_overrides():
    def total(x):
        return mixture.fit(KEY, x, 2, family=Logarithmic(), n_init=1).model.components.means.sum()

    assert_close(100 * np.exp(LOGS) * jax.grad(total)(np.exp(LOGS)), np.ones_like(LOGS), 1e-2)


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: gmm.impute(model, np.ones((3, 4))),
        lambda model: gmm.sample_missing(KEY, model, np.ones((3, 4))),
        lambda model: gmm.marginal(model, [0]),
        lambda model: gmm.condition(model, [0], [1]),
        lambda model: gmm.fit_variational(KEY, np.ones((3, 4)), 2, init=model),
        estimators.to_sklearn,
    ],
)
def test_closed_forms_refuse_a_density_that_they_would_ignore(ask):
    with pytest.raises(TypeError, match="`log_density` of Gaussian, but Logarithmic overrides"):
        ask(with_family(CASES["full"].truth, Logarithmic()))


@dataclasses.dataclass(frozen=True)
class Named(mixture.Gaussian):
    name: str = "plain"

    def n_parameters(self, k, d):
        return 0


def test_a_subclass_that_overrides_nothing_relevant_runs_the_same_program():
    def program(family):
        fit = jax.jit(lambda x: mixture.fit(KEY, x, 2, family=family, n_init=1).labels)
        return fit.lower(LOGS).as_text()

    assert program(Named()) == program(mixture.Gaussian())
    model = with_family(CASES["full"].truth, Named("VEV", "kept"))
    assert gmm.marginal(model, [0, 1]).family == Named("full", "kept")


def test_sparse_rows_scale_into_start_features_and_refuse_what_they_cannot_do():
    def start(features):
        family = type("Started", (mixture.Multinomial,), {"start_features": features})()
        x = sparse.csr_array(np.float32([[1, 0], [90, 0], [0, 1], [0, 2]]))
        return mixture.init(KEY, x, 2, family=family)

    assert start(lambda _, x, weight: x).weights.min() == 0.25
    assert start(lambda _, x, weight: x.scale_rows(1 / x.row_sums())).weights.min() == 0.5
    for features, message in [
        (lambda _, x, weight: x.scale_rows(weight).map_stored(jnp.sqrt), "before scale_rows"),
        (lambda _, x, weight: x @ np.ones((3, 1)), "a matrix with 2 rows"),
        (lambda _, x, weight: x.row_sums(), "must return a table"),
    ]:
        with pytest.raises(ValueError, match=message):
            start(features)


def test_an_overridden_default_prior_is_not_weakened():
    class Firm(mixture.Gaussian):
        def default_prior(self, k, means, variances):
            prior = super().default_prior(k, means, variances)
            return dataclasses.replace(prior, mean_precision=jnp.float32(50))

    assert mixture.make_prior(LOGS, 2, family=Firm()).components.mean_precision == 50
    family = mixture.Product((Firm(), [0]), (mixture.Gaussian(), [1]))
    firm, plain = mixture.make_prior(LOGS, 2, family=family).components
    assert firm.mean_precision == 50
    assert plain.mean_precision <= 0.01


@pytest.mark.slow
def test_an_overridden_free_form_serves_derivatives():
    class Roots(mixture.Poisson):
        def unconstrain(self, components):
            return jnp.sqrt(components.rates)

        def constrain(self, free):
            return mixture.RateComponents(free**2)

    def rate(x):
        return mixture.fit(KEY, x, 1, family=Roots(), n_init=1).model.components.rates.sum()

    assert_close(jax.grad(rate)(np.float32([1, 2, 3, 6])), np.full(4, 0.25), 1e-3)


def test_overridden_centers_leave_the_density_alone():
    class Modal(mixture.Gamma):
        def centers(self, components):
            return (components.shapes - 1) / components.rates

    case = CASES["gamma"]
    found = mixture.log_joint(with_family(case.truth, Modal()), case.x[:9])
    assert_close(found, case.log_joint(case.truth, case.x[:9]), 1e-3)


def test_sparse_rows_reach_a_subclass_unless_they_would_skip_an_override():
    class Both(Tilted):
        def sparse_log_density(self, components, x):
            return super().sparse_log_density(components, x) + TILT

    case = CASES["multinomial"]
    x, wanted = sparse.csr_array(case.x[:20]), case.log_joint(case.truth, case.x[:20])
    for mixin, tilt in [(type("Nothing", (), {}), 0), (Both, TILT.T)]:
        model = with_family(case.truth, mixed(mixin, case.family))
        assert_close(mixture.log_joint(model, x), wanted + tilt, 1e-3)
    with pytest.raises(TypeError, match="overrides `log_density` but not `sparse_log_density`"):
        mixture.log_joint(with_family(case.truth, mixed(Tilted, case.family)), x)


class Rates(NamedTuple):
    """Component j has the rate sizes[j] * weights[a] in column a."""

    sizes: jax.Array
    weights: jax.Array


@dataclasses.dataclass(frozen=True)
class Proportional(mixture.Family):
    def around(self, centers, variances):
        return Rates(centers.sum(1) + 1, jnp.full_like(variances, 1 / len(variances)))

    def centers(self, components):
        return components.sizes[:, None] * components.weights[None]

    def log_density(self, components, x):
        rates = self.centers(components)
        return jnp.log(rates) @ x.T - rates.sum(1)[:, None] - gammaln(x + 1).sum(1)[None]

    def statistics(self, components, x, responsibilities):
        return responsibilities @ x

    def sparse_log_density(self, components, x):
        rates, factorials = self.centers(components), x.map_stored(lambda v: gammaln(v + 1))
        return (x @ jnp.log(rates).T).T - rates.sum(1)[:, None] - factorials.row_sums()[None]

    sparse_statistics = statistics

    def maximize(self, components, sums, counts, constraints):
        return Rates(sums.sum(1) / counts, sums.sum(0) / sums.sum())

    def sample(self, key, components, labels):
        raise NotImplementedError

    def n_parameters(self, k, d):
        return k + d - 1

    def shared_parameter_names(self):
        return ("weights",)

    def start_features(self, x, sample_weight):
        return jnp.sqrt(x @ jnp.ones((x.shape[1], 1), x.dtype))


COUNTS = np.float32(RANDOM.poisson(np.outer(2 + 58 * GROUPS, [0.1, 0.2, 0.3, 0.15, 0.25])))
PROPORTIONAL_FITS = {
    "sparse": lambda **options: mixture.fit(KEY, sparse.csr_array(COUNTS), 2, **options),
    "split-merge": lambda **options: mixture.fit(
        KEY, COUNTS, 2, algorithm="split-merge", **options
    ),
    "select": lambda **options: select.mixture(KEY, COUNTS, [1, 2, 3], **options).best,
}


@pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")
@pytest.mark.parametrize("way", PROPORTIONAL_FITS)
@pytest.mark.slow_after(1)
def test_an_outside_family_takes_sparse_rows_and_shares_a_parameter(way):
    fit = PROPORTIONAL_FITS[way](family=Proportional(), n_init=1)
    sizes = np.array([COUNTS[j == GROUPS].sum(1).mean() for j in (0, 1)])
    weights = COUNTS.sum(0) / COUNTS.sum()
    assert_close(np.sort(fit.model.components.sizes), sizes, 1e-3)
    assert_close(fit.model.components.weights, weights, 1e-3)
    assert_close(fit.model.weights, np.full(2, 0.5), 1e-3)
    logs = stats.poisson.logpmf(COUNTS[:, None], np.outer(sizes, weights)).sum(2) - np.log(2)
    assert_close(fit.log_likelihood, special.logsumexp(logs, 1).sum(), 1e-3)


def test_the_start_is_the_softened_fit_to_the_groups_in_the_features():
    class ByLastColumn(mixture.Poisson):
        def start_features(self, x, sample_weight):
            return x[:, 1:]

        def soften_start(self, components):
            return mixture.RateComponents(components.rates + 7)

    x = np.float32([[0, 0], [900, 0], [0, 1], [800, 1]])
    rates = mixture.init(KEY, x, 2, family=ByLastColumn()).components.rates
    assert_close(np.array(sorted(rates.tolist())), np.array([[407, 8], [457, 7]]), 1e-4)


def test_a_product_shares_a_parameter_only_in_the_part_that_does():
    family = mixture.Product((mixture.Gaussian("tied"), [0]), (mixture.Gaussian("diag"), [1]))
    best = select.mixture(KEY, LOGS, [1, 2, 3], family=family, n_init=1).best
    assert [part.covariances.shape for part in best.model.components] == [(1, 1), (2, 1)]


@pytest.mark.slow
def test_tied_noise_has_an_entry_for_each_component_after_select_and_split_merge():
    options = {"family": mixture.PPCA(1, tied_noise=True), "n_init": 1}
    chosen = select.mixture(KEY, LOGS, [1, 2, 3], **options).best
    moved = mixture.fit(KEY, LOGS, 2, algorithm="split-merge", **options)
    for fit in (chosen, moved):
        first, second = fit.model.components.noise
        assert first == second


WIDE = np.broadcast_to(np.float32(1), (20, 20_000))
HALVES = (mixture.Poisson(), [0]), (mixture.StudentT(), range(1, 20_000))


@pytest.mark.parametrize(
    "fit",
    [
        lambda: gmm.fit(KEY, WIDE, 2),
        lambda: gmm.init(KEY, WIDE, 2, covariance="tied"),
        lambda: gmm.make_prior(WIDE, 2),
        lambda: gmm.fit_variational(KEY, WIDE, 2),
        lambda: gmm.fit_stream(KEY, WIDE, 2),
        lambda: gmm.fit_stream(KEY, [WIDE], 2, batch_size=20),
        lambda: select.gmm(KEY, WIDE, [1, 2], covariance=["diag", "VEV"]),
        lambda: elliptical_kmeans.fit(KEY, WIDE, 2),
        lambda: mixture.fit(KEY, WIDE, 2, family=mixture.Product(*HALVES)),
    ],
)
def test_huge_covariances_of_few_rows_are_refused(fit):
    with pytest.raises(ValueError, match=r'1\.5 GiB.*20 rows.*covariance="diag".*mixture\.PPCA'):
        fit()


@pytest.mark.parametrize(
    ("shape", "covariance"),
    [((20, 16_383), "full"), ((16_384, 16_384), "full"), ((20, 20_000), "diag")],
)
def test_covariances_that_are_smaller_or_have_enough_rows_are_not(shape, covariance):
    x = jax.ShapeDtypeStruct(shape, np.float32)
    prior = jax.eval_shape(lambda x: gmm.make_prior(x, 2, covariance=covariance), x)
    assert len(prior.components.scale) == shape[1]
