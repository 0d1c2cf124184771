"""Mixtures of regressions, against statsmodels and SciPy."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import optimize
from scipy.special import logsumexp

import emjax
from emjax import Status, inference, mixture, select
from emjax.mixture import Regression
from tests.helpers import KEY, assert_close, assert_finite, slow
from tests.mixture.conditioned import LINES, log_densities, regressions

GLMS = {
    "gaussian": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "binomial": sm.families.Binomial(),
}


@functools.cache
def fitted(response):
    y, frame, *_ = regressions(response)
    return mixture.fit(KEY, y, 2, family=Regression(response, shared=["arm"]), covariates=frame)


@pytest.mark.parametrize("response", [slow("gaussian"), "poisson", slow("binomial")])
def test_one_component_is_a_glm_with_its_offset_weights_and_errors(response):
    y, frame, design, _ = regressions(response, lines=LINES[:1])
    rng = np.random.default_rng(1)
    offset, weight = rng.normal(3, 0.1, len(y)), rng.integers(4, size=len(y))
    given = {"covariates": frame, "offset": offset, "sample_weight": weight}
    fit = mixture.fit(KEY, y, 1, family=Regression(response), **given)
    copies = (np.repeat(values, weight, 0) for values in (y, design, offset))
    glm = sm.GLM(next(copies), next(copies), GLMS[response], offset=next(copies))
    scale = float(fit.model.components.variances[0]) if response == "gaussian" else None
    theirs = glm.fit(scale=scale, tol=1e-12)
    assert_close(fit.model.components.coefficients[0], theirs.params)
    assert_close(fit.log_likelihood, theirs.llf, 1e-5)
    errors = inference.standard_errors(fit, y, **given).errors.components.coefficients
    assert_close(errors[0], theirs.bse)
    robust = inference.standard_errors(fit, y, method="sandwich", **given).errors
    assert_close(robust.components.coefficients[0], glm.fit(cov_type="HC0", tol=1e-12).bse)
    with pytest.raises(ValueError, match="fitted with an offset"):
        mixture.log_prob(fit.model, y, covariates=frame)
    means = mixture.predict_response(fit.model, frame, offset=offset)
    assert_close(means, theirs.predict(design, offset=offset))


@pytest.mark.parametrize("response", ["gaussian", slow("poisson"), slow("binomial")])
def test_the_fit_is_the_maximum_that_scipy_finds_from_the_truth(response):
    y, frame, design, _ = regressions(response)
    fit = fitted(response)

    def loss(free):
        lines = np.column_stack([free[:4].reshape(2, 2), [free[4]] * 2])
        logs = log_densities(response, y, design @ lines.T, np.exp(free[6:]))
        return -logsumexp(logs - np.logaddexp(0, [free[5], -free[5]]), 1).sum()

    best = optimize.minimize(loss, [*LINES[:, :2].ravel(), -0.5, 0, -2, -1])
    assert abs(fit.log_likelihood + best.fun) < 2e-3
    lines = np.asarray(fit.model.components.coefficients)
    assert_close(lines[np.argsort(-lines[:, 1]), :2], best.x[:4].reshape(2, 2), 1e-3)
    assert lines[0, 2] == lines[1, 2]
    assert not fit.collapsed.any()
    assert not fit.undetermined.any()
    size = 6 + 2 * (response == "gaussian")
    assert mixture.n_parameters(fit.model) == size
    bic = mixture.bic(fit.model, y, covariates=frame)
    assert_close(bic, 2 * best.fun + size * np.log(len(y)))


def test_new_frames_are_matched_by_name_and_level():
    model, (y, frame, design, _) = fitted("gaussian").model, regressions("gaussian")
    lines, weights = np.float64(model.components.coefficients), np.float64(model.weights)
    placebo = frame.arm == "placebo"
    new = frame[placebo].assign(other=1)[["other", "arm", "dose"]]
    each = design[placebo] @ lines.T
    assert_close(mixture.predict_response(model, new, by_component=True), each)
    assert_close(mixture.predict_response(model, pl.from_pandas(new)), each @ weights)
    assert_close(mixture.predict_response(model, design[placebo, 1:]), each @ weights)
    assert_close(emjax.predict(model, y, covariates=frame), fitted("gaussian").labels)
    with pytest.raises(ValueError, match="'other' at row 0, column 'arm'"):
        mixture.predict_response(model, frame.assign(arm="other"))
    with pytest.raises(ValueError, match="indicators"):
        mixture.predict_response(model, design[:, 1:] + 1)
    with pytest.raises(ValueError, match=r"needs covariates= .*'arm=placebo'.*not passed"):
        mixture.log_prob(model, y)
    with pytest.raises(TypeError, match="'covariate'"):
        mixture.log_prob(model, y, covariate=frame)


def test_a_year_and_a_huge_response_cost_no_accuracy_in_float32():
    y, frame, *_ = regressions("gaussian")
    plain, moved = fitted("gaussian"), frame.assign(dose=frame.dose + 2010)
    fit = mixture.fit(KEY, 1e6 * y, 2, family=Regression(shared=["arm"]), covariates=moved)
    assert abs(fit.log_likelihood + len(y) * np.log(1e6) - plain.log_likelihood) < 0.05
    slopes = (np.sort(one.model.components.coefficients[:, 1]) for one in (fit, plain))
    assert_close(next(slopes) / 1e6, next(slopes), 1e-3)


@pytest.mark.slow
def test_tight_lines_in_years_converge_and_have_errors():
    rng = np.random.default_rng(4)
    year = rng.integers(2015, 2024, 150) + 0.1
    y = np.where(rng.random(150) < 0.5, 1, -1) * (year - 2019) + 0.02 * rng.standard_normal(150)
    found = []
    for x in (year, year - 2019):
        fit = mixture.fit(KEY, y, 2, family=Regression(), covariates=x)
        errors = inference.standard_errors(fit, y, covariates=x).errors.components.coefficients
        found.append(np.sort(errors[:, 1]))
    assert_close(*found)


@pytest.mark.slow
def test_crossing_lines_are_found_from_one_start_in_a_long_table():
    rng = np.random.default_rng(0)
    x, labels = rng.uniform(-1, 1, (20_000, 2)), rng.integers(3, size=20_000)
    slopes = np.array([[3.0, 0], [-3, 1], [0, -3]])
    y = (x * slopes[labels]).sum(1) + 0.3 * rng.standard_normal(len(x))
    for seed in range(5):
        fit = mixture.fit(jax.random.key(seed), y, 3, family=Regression(), covariates=x, n_init=1)
        found = np.asarray(fit.model.components.coefficients[:, 1:])
        assert_close(found[np.argsort(found[:, 0])], slopes[[1, 2, 0]], 0.02)


@pytest.mark.parametrize("response", ["poisson", slow("binomial")])
def test_steps_never_lose_however_far_they_start(response):
    y, _, design, _ = regressions(response)
    family = Regression(response, shared=[1], paired=response == "binomial")
    lines = mixture.RegressionComponents([[-6, 0, 3], [7, 2, 3]])
    start = mixture.from_parameters([0.5, 0.5], lines, family=family)
    options = {"covariates": design[:, 1:], "init": start, "accelerate": False, "history": True}
    fit = mixture.fit(KEY, y, 2, family=family, max_iter=200, **options)
    history = np.asarray(fit.history)
    assert (np.diff(history) > -1e-5 * np.abs(history[1:])).all()


def test_large_counts_keep_their_digits():
    y, eta = np.array([1e6 + 500, 3, 0]), np.float32([np.log(1e6), 1, -20])
    lines = mixture.RegressionComponents([[1.0]])
    model = mixture.from_parameters([1], lines, family=Regression("poisson", intercept=False))
    expected = log_densities("poisson", y, np.float64(eta)[:, None])[:, 0]
    np.testing.assert_allclose(mixture.log_prob(model, y, covariates=eta), expected, rtol=2e-4)


@pytest.mark.parametrize("response", ["gaussian", "poisson", "binomial"])
def test_samples_have_the_models_means(response):
    family = Regression(response, paired=response == "binomial")
    lines = mixture.RegressionComponents(LINES[:, :2], [1, 1] if response == "gaussian" else None)
    model, x = mixture.from_parameters([0.3, 0.7], lines, family=family), np.tile([0, 0.5], 4000)
    trials = np.full(len(x), 10) if family.paired else None
    y = np.asarray(mixture.sample(KEY, model, len(x), covariates=x, trials=trials)[0])
    means = y[:, 0].reshape(-1, 2).mean(0) / (10 if family.paired else 1)
    assert_close(means, mixture.predict_response(model, x[:2]), 0.03)


DOSE = np.linspace(0, 1, 12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"covariates": pd.DataFrame({"a": DOSE, "b": DOSE**2, "c": 1 - 2 * DOSE})},
            r"\['a', 'c'\].*collinear",
        ),
        ({"covariates": np.column_stack([np.ones(12), DOSE])}, "'x0' of covariates is constant"),
        (
            {"covariates": pd.DataFrame({"a": np.where(DOSE > 0.5, np.nan, 1)})},
            "gap at row 6, column 'a'",
        ),
        ({"covariates": pd.DataFrame({"a": ["u", "v", None] * 4})}, "gap at row 2, column 'a'"),
        ({"covariates": np.eye(12)}, "13 coefficients, but has only 12 rows"),
        ({"covariates": DOSE[1:]}, "covariates has 11 rows"),
        ({"offset": np.where(DOSE > 0, 1, -np.inf)}, "offset has infinity at row 0"),
        ({"covariates": DOSE, "init": "kmeans"}, "no start"),
        ({"covariates": DOSE, "algorithm": "split-merge"}, "takes no covariates"),
        ({"covariates": DOSE, "errors": DOSE}, "errors needs Gaussian"),
        ({"covariates": DOSE, "family": mixture.Poisson()}, "does not depend on covariates"),
        ({"covariates": DOSE, "family": Regression(shared=["age"])}, "no column 'age'"),
        ({"covariates": DOSE, "family": Regression(shared=[3])}, "no such column"),
    ],
)
def test_bad_covariates_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mixture.fit(KEY, np.arange(12), 2, **{"family": Regression(), **options})


def test_a_response_with_more_columns_is_refused():
    with pytest.raises(ValueError, match="response alone"):
        mixture.fit(KEY, np.eye(3), 1, family=Regression())


@pytest.mark.slow
def test_separation_is_flagged_and_spoils_no_other_error():
    y, frame, design, _ = regressions("binomial", lines=LINES[:1])
    rare = np.arange(len(y)) < 10
    y, frame = np.where(rare, 0, y[:, 0] > y[:, 1]), frame.assign(rare=rare)
    with pytest.warns(emjax.ConvergenceWarning, match="do not determine"):
        fit = mixture.fit(KEY, y, 1, family=Regression("binomial"), covariates=frame)
    assert_finite(fit.model)
    assert fit.undetermined.tolist() == [True]
    found = inference.standard_errors(fit, y, covariates=frame)
    assert found.unidentified.components.coefficients.tolist() == [[False, False, False, True]]
    theirs = sm.Logit(y[~rare], design[~rare]).fit(disp=0)
    assert_close(found.errors.components.coefficients[0, :3], theirs.bse, 1e-3)


@pytest.mark.slow
def test_a_component_with_too_few_rows_is_flagged():
    y, frame, *_ = regressions("gaussian", lines=LINES[:1])
    y[:2] += 1000
    labels = (np.arange(len(y)) < 2).astype(int)
    with pytest.warns(emjax.ConvergenceWarning, match="Component 1 has fewer rows"):
        fit = mixture.fit(KEY, y, 2, family=Regression(), covariates=frame, labels=labels)
    assert_finite((fit.model, fit.log_likelihood))
    assert fit.collapsed.tolist() == [False, True]
    assert "component 1 has too few rows" in repr(fit)


@pytest.mark.slow
def test_under_a_trace_a_gap_sets_the_status_and_the_fit_has_derivatives(x64):
    y, _, design, _ = regressions("gaussian", n=100)
    x = design[:, 1]

    @jax.jit
    def slope(x):
        fit = mixture.fit(KEY, y, 2, family=Regression(), covariates=x, n_init=1, tol=1e-14)
        return fit.model.components.coefficients[:, 1].max(), fit.status

    assert slope(np.where(np.arange(100) == 3, np.nan, x))[1] == Status.INVALID_INPUT
    direction = np.cos(np.arange(100))
    difference = (slope(x + 1e-4 * direction)[0] - slope(x - 1e-4 * direction)[0]) / 2e-4
    assert_close(jax.grad(slope, has_aux=True)(x)[0] @ direction, difference, 1e-3)


@pytest.mark.slow
def test_select_finds_k_and_scores_held_out_rows():
    (y, frame, *_), (new, new_frame, *_) = (regressions("gaussian", seed=seed) for seed in (0, 1))
    held_out = {"x": new, "covariates": new_frame}
    options = {"family": Regression(shared=["arm"]), "covariates": frame, "n_init": 3}
    chosen = select.mixture(KEY, y, [1, 2, 3], held_out=held_out, **options)
    model = chosen.best.model
    assert chosen.k == 2
    assert_close(chosen.scores[1], mixture.bic(fitted("gaussian").model, y, covariates=frame))
    assert_close(
        chosen.table["held_out"][1], mixture.log_prob(model, new, covariates=new_frame).mean()
    )
    with pytest.raises(ValueError, match="further rows need"):
        select.mixture(KEY, y, [1, 2], held_out=new, **options)


@dataclasses.dataclass(frozen=True)
class Exposed(mixture.ConditionalFamily):
    """A family from outside: counts, whose one covariate is their exposure."""

    def around(self, centers, variances):
        return mixture.RateComponents(centers + 0.1)

    def centers(self, components):
        return components.rates

    def log_density(self, components, x, given):
        rates = components.rates * given.covariates.T + 1e-30
        return jax.scipy.stats.poisson.logpmf(x.T, rates)

    def statistics(self, components, x, responsibilities, given):
        return responsibilities @ x, responsibilities @ given.covariates

    def maximize(self, components, sums, counts, constraints):
        return mixture.RateComponents(sums[0] / sums[1])

    def sample(self, key, components, labels, given):
        return jnp.float32(jax.random.poisson(key, components.rates[labels] * given.covariates))

    def n_parameters(self, k, d):
        return k


@pytest.mark.slow
def test_a_family_from_outside_gets_what_is_given_in_a_fit_and_in_a_stream():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(1, 30, 500)
    y = rng.poisson(exposure * rng.choice([1, 3], 500))
    built_in = mixture.fit(KEY, y, 2, family=Regression("poisson"), offset=np.log(exposure))
    options = {"family": Exposed(), "covariates": exposure}
    fits = (
        mixture.fit(KEY, y, 2, **options),
        mixture.fit_stream(KEY, y, 2, batch_size=128, **options),
    )
    rates = np.sort(np.exp(built_in.model.components.coefficients), 0)
    for fit in fits:
        assert_close(np.sort(fit.model.components.rates, 0), rates, 1e-3)
        assert_close(fit.log_likelihood, built_in.log_likelihood)
