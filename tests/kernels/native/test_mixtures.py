"""The native bodies for gaps, noise, axes and merges, against the array bodies and NumPy."""

import dataclasses

import jax
import numpy as np
import pytest

from emjax import mixture
from emjax._base.rows import Rows
from emjax._kernels.agglomerate import Cells, agglomerate
from emjax._kernels.axes import principal_axes, turned_axes
from emjax.mixture._family import Support
from emjax.mixture._passes import e_step, evaluate, labelled_e_step
from emjax.mixture._recipe import Recipe
from tests.helpers import assert_close
from tests.kernels.native.cases import (
    SETS,
    assert_bodies_agree,
    by,
    gaussians_at,
    needs_native,
    rows_of,
)

pytestmark = [needs_native, pytest.mark.usefixtures("x64")]


def passes(model, rows):
    totals, labels = evaluate(model, rows, Recipe())
    labels = rows.masked(labels)
    return e_step(model, rows, Recipe()), labelled_e_step(model, rows, labels), totals, labels


@pytest.mark.parametrize(
    ("covariance", "share", "shape"),
    [
        ("full", 0.1, (1301, 33, 11, "float32", True)),
        ("tied", 0.6, (333, 3, 2, "float32", False)),
        ("full", 0.9, (290, 21, 3, "float64", False)),
    ],
    ids=str,
)
@pytest.mark.slow_after(1)
def test_rows_with_gaps(covariance, share, shape):
    rows, means = rows_of(*shape, spread=1)
    model = gaussians_at(means / 3, covariance)
    x = np.where(np.random.default_rng(0).random(rows.x.shape) < share, np.nan, rows.x)
    rows = rows.replace(x=x, domain=Support(model.family, True))
    assert_bodies_agree(1e-4 if x.dtype == np.float32 else 1e-11, passes, model, rows)


@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_noise_beside_a_component_of_no_weight(covariance):
    rows, means = rows_of(777, 5, 4, "float32", True)
    box = mixture.Box(*np.float32([[-4] * 5, [4] * 5]))
    weights = np.float32([0.3, 0.2, 0.2, 0, 0.3])
    model = dataclasses.replace(gaussians_at(means, covariance), weights=weights, noise=box)
    assert_bodies_agree(1e-4, passes, model, rows)
    assert (by(SETS[-1], passes, model, rows)[-1] == 4).any()


def family_case(name, n, d, k, dtype):
    """Rows and a model of each family that has a native step."""
    rng = np.random.default_rng(d)
    real, rates = rng.standard_normal((n, d)), rng.uniform(0.5, 4, (k, d))
    if name.startswith("t-"):
        normal = gaussians_at(np.float64(real[:k]), name[2:]).components
        components = mixture.StudentTComponents(*dataclasses.astuple(normal), rates[:, 0] ** 4)
        family, x = mixture.StudentT(name[2:]), rng.standard_t(2, (n, d))
    elif name == "directions":
        means = real[:k] / np.linalg.norm(real[:k], axis=1, keepdims=True)
        components = mixture.DirectionComponents(means, 3 * rates[:, 0])
        family, x = mixture.VonMisesFisher(), real * 10.0 ** rng.integers(-30, 30, (n, 1))
    elif name.endswith("codes"):
        m = 3 if name == "few codes" else 19
        components = mixture.ProbabilityComponents(rng.dirichlet(np.ones(m), (k, d)))
        family, x = mixture.Categorical(m), rng.integers(m, size=(n, d))
    else:
        counts, shares = rng.poisson(2, (n, d)), rates / rates.sum(1, keepdims=True)
        family, components, x = {
            "flags": (mixture.Bernoulli(), mixture.ProbabilityComponents(rates / 5), real > 0),
            "counts": (mixture.Poisson(), mixture.RateComponents(rates), counts),
            "large counts": (mixture.Poisson(), mixture.RateComponents(rates + 1e6), counts + 1e6),
            "words": (
                mixture.Multinomial(),
                mixture.MultinomialComponents(shares, rates[:, 0]),
                counts,
            ),
            "times": (mixture.Exponential(), mixture.RateComponents(rates), np.exp(real)),
            "gamma": (mixture.Gamma(), mixture.GammaComponents(rates, rates[::-1]), np.exp(real)),
            "narrow gamma": (
                mixture.Gamma(),
                mixture.GammaComponents(*[1e5 * rates] * 2),
                1 + real / 500,
            ),
        }[name]
    parts = jax.tree.map(lambda leaf: leaf.astype(dtype), (np.full(k, 1 / k), components))
    return mixture.from_parameters(*parts, family=family), x.astype(dtype)


@pytest.mark.parametrize(
    ("name", "shape", "gaps"),
    [
        ("t-full", (2100, 11, 7, "float32"), False),
        ("t-tied", (333, 2, 2, "float64"), False),
        ("t-diag", (1301, 37, 19, "float32"), False),
        ("directions", (1301, 21, 6, "float32"), False),
        ("flags", (4099, 5, 3, "float32"), True),
        ("flags", (700, 131, 11, "float32"), False),
        ("few codes", (333, 9, 9, "float64"), False),
        ("many codes", (2100, 3, 13, "float32"), True),
        ("many codes", (333, 6, 5, "float64"), False),
        ("counts", (1301, 7, 17, "float32"), True),
        ("large counts", (333, 3, 2, "float32"), False),
        ("words", (1301, 150, 4, "float64"), False),
        ("times", (333, 1, 6, "float32"), False),
        ("gamma", (2100, 6, 5, "float32"), True),
        ("narrow gamma", (333, 2, 3, "float32"), False),
    ],
    ids=str,
)
@pytest.mark.slow_after(1)
def test_the_steps_of_the_other_families(name, shape, gaps):
    model, x = family_case(name, *shape)
    weight = (np.arange(len(x)) % 5 / 2).astype(x.dtype)
    x[np.random.default_rng(0).random(x.shape) < 0.2 * gaps] = np.nan
    x[::10, -1] = np.inf
    rows = Rows(x, weight, domain=Support(model.family, gaps))
    assert_bodies_agree(1e-4 if x.dtype == np.float32 else 1e-11, passes, model, rows)


@pytest.mark.parametrize(
    ("response", "columns", "shape"),
    [
        ("binomial", 2, (2100, 7, 6, "float32")),
        ("binomial", 1, (333, 1, 2, "float64")),
        ("binomial", 2, (333, 0, 2, "float64")),
        ("poisson", 1, (1301, 3, 11, "float32")),
        ("poisson", 1, (333, 40, 2, "float64")),
        ("gaussian", 1, (4099, 12, 3, "float32")),
    ],
    ids=str,
)
@pytest.mark.slow_after(1)
def test_the_step_of_regressions(response, columns, shape):
    (n, p, k, dtype), rng = shape, np.random.default_rng(0)
    family = mixture.Regression(response, paired=columns == 2, intercept=p != 3)
    lines = rng.standard_normal((k, p + family.intercept)) / np.sqrt(p + 1)
    origin = np.append(0, rng.random(lines.shape[1] - 1)) * family.intercept
    units = origin, 1 + origin
    parts = lines, rng.uniform(1, 9, k) if response == "gaussian" else None, *units
    components = mixture.RegressionComponents(*jax.tree.map(lambda a: a.astype(dtype), parts))
    model = mixture.from_parameters(np.full(k, 1 / k), components, family=family)
    y = rng.geometric(0.1, (n, columns)) - 1
    y = y % 2 if response == "binomial" and columns == 1 else y
    arrays = y, np.arange(n) % 5 / 2, rng.standard_normal((n, p)), rng.random(n)
    y, weight, covariates, offset = (array.astype(dtype) for array in arrays)
    y[::10], covariates[5::20] = np.inf, np.nan
    given = mixture.Given(covariates, offset if p > 1 else None)
    rows = Rows(y, weight, domain=Support(model.family, False), given=given)
    assert_bodies_agree(1e-4 if dtype == "float32" else 1e-11, passes, model, rows)


def test_hundreds_of_columns_that_are_always_1_do_not_cancel():
    x = np.ones((50, 600), np.float32)
    model = mixture.from_parameters(
        x[:1, 0], mixture.ProbabilityComponents(x[:1]), family=mixture.Bernoulli()
    )
    total = by(SETS[-1], lambda x: evaluate(model, Rows(x), Recipe())[0].log_likelihood, x)
    assert total == pytest.approx(-x.size * np.finfo(np.float32).eps, rel=1e-3)


@pytest.mark.parametrize("d", [1, 13])
def test_small_eigenvalues_stay_exact_beside_huge_ones(d):
    units = np.random.default_rng(0).permutation(np.logspace(-2, 3, d))
    plain = np.array(gaussians_at(np.zeros((5, d)), "full").components.covariances)
    matrices = np.float32(plain * units * units[:, None])
    for bodies in ("jax", *SETS):
        axes, values = by(bodies, principal_axes, matrices)
        np.testing.assert_allclose(values, np.linalg.eigvalsh(np.float64(matrices))[:, ::-1], 1e-4)
        rebuilt = axes * values[:, None] @ axes.mT / units / units[:, None]
        assert_close(rebuilt, plain, 5e-3 if bodies == "jax" else 1e-4)  # the others use float64
    assert_bodies_agree(1e-9, turned_axes, plain, 1 / plain.diagonal(0, 1, 2), np.eye(d))


@pytest.mark.parametrize("noise", [np.inf, 3.0])
def test_merging_gaussians(noise):
    model = gaussians_at(np.random.default_rng(1).normal(0, 3, (37, 3)), "full")
    cells = Cells(model.weights.at[::9].set(0), *dataclasses.astuple(model.components))
    assert_bodies_agree(0, agglomerate, cells, np.float64(noise), np.int32(6))
    owners = by(SETS[-1], agglomerate, cells, np.float64(noise), np.int32(6))
    assert len(set(owners.tolist()) - {-1}) == 6
    assert ((owners < 0).sum() > 5) == (noise < np.inf)
