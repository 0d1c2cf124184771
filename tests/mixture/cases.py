"""A known mixture of each family, and its density by SciPy in float64."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from scipy import stats

from emjax import mixture
from tests.helpers import KEY

WEIGHTS = np.array([0.35, 0.65])
MEANS = np.array([[0.0, 1, 0, 2], [6, -3, 4, 2]])
FULL = np.array([np.eye(4) + 0.6, np.diag([1, 2, 1, 3]) - 0.25])
LOADINGS = np.array([[[2], [1], [-1], [1]], [[1], [-2], [1], [1.5]]])
RATES = np.array([[1.0, 9, 0.3, 4], [8, 1, 3, 20]])


def normal(mean, covariance, seen, row):
    return stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(row)


def gaussian(c, j, seen, row):
    stored = c.covariances if c.covariances.shape == (4, 4) else c.covariances[j]
    return normal(
        c.means[j], stored if np.ndim(stored) == 2 else stored * np.eye(len(seen)), seen, row
    )


def student(c, j, seen, row):
    return stats.multivariate_t(c.means[j, seen], c.scales[j][np.ix_(seen, seen)], c.dof[j]).logpdf(
        row
    )


def factored(c, j, seen, row):
    return normal(
        c.means[j], c.loadings[j] @ c.loadings[j].T + c.noise[j] * np.eye(len(seen)), seen, row
    )


def bernoulli(c, j, seen, row):
    return stats.bernoulli.logpmf(row, c.probabilities[j, seen]).sum()


def categorical(c, j, seen, row):
    return np.log(c.probabilities[j, seen][np.arange(len(row)), row.astype(int)]).sum()


def multinomial(c, j, seen, row):
    p = c.probabilities[j, seen]
    return stats.multinomial.logpmf(row, row.sum(), p / p.sum()) if row.sum() else 0


def poisson(c, j, seen, row):
    return stats.poisson.logpmf(row, c.rates[j, seen]).sum()


def exponential(c, j, seen, row):
    return stats.expon.logpdf(row, scale=1 / c.rates[j, seen]).sum()


def gamma(c, j, seen, row):
    return stats.gamma.logpdf(row, c.shapes[j, seen], scale=1 / c.rates[j, seen]).sum()


def product(c, j, seen, row):
    whole = np.zeros(4)
    whole[seen] = row
    parts = [(gaussian, c[0], [3, 0]), (poisson, c[1], [1]), (categorical, c[2], [2])]
    return sum(
        density(part, j, seen[columns], whole[columns][seen[columns]])
        for density, part, columns in parts
        if seen[columns].any()
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    family: mixture.Family
    components: object
    density: Callable
    n_parameters: int

    @functools.cached_property
    def truth(self):
        return mixture.from_parameters(WEIGHTS, self.components, family=self.family)

    @functools.cached_property
    def x(self):
        return np.asarray(mixture.sample(KEY, self.truth, 4000)[0])

    @functools.cached_property
    def gapped(self):
        return np.where(np.random.default_rng(0).random(self.x.shape) < 0.2, np.nan, self.x)

    def log_joint(self, model, x):
        c = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), model.components)
        rows = [(~np.isnan(row), row[~np.isnan(row)].astype(float)) for row in x]
        densities = [
            [self.density(c, j, *row) if row[0].any() else 0 for j in (0, 1)] for row in rows
        ]
        return np.array(densities) + np.log(np.float64(model.weights))


CATEGORIES = np.array(
    [
        [[0.9, 0.1, 0], [0.1, 0.1, 0.8], [0.7, 0.2, 0.1], [0.1, 0.8, 0.1]],
        [[0.2, 0.8, 0], [0.6, 0.3, 0.1], [0.1, 0.2, 0.7], [0.8, 0.1, 0.1]],
    ]
)

CASES = {
    "full": Case(mixture.Gaussian(), mixture.GaussianComponents(MEANS, FULL), gaussian, 29),
    "tied": Case(
        mixture.Gaussian("tied"), mixture.GaussianComponents(MEANS, FULL[0]), gaussian, 19
    ),
    "diag": Case(mixture.Gaussian("diag"), mixture.GaussianComponents(MEANS, RATES), gaussian, 17),
    "fixed": Case(mixture.FixedGaussian(2), mixture.GaussianComponents(MEANS, [2, 2]), gaussian, 9),
    "student-t": Case(
        mixture.StudentT(), mixture.StudentTComponents(MEANS, FULL, [3, 5]), student, 31
    ),
    "bernoulli": Case(
        mixture.Bernoulli(),
        mixture.ProbabilityComponents([[0.9, 0.1, 0.8, 0.1], [0.1, 0.8, 0.2, 0.9]]),
        bernoulli,
        9,
    ),
    "categorical": Case(
        mixture.Categorical([2, 3, 3, 3]),
        mixture.ProbabilityComponents(CATEGORIES),
        categorical,
        15,
    ),
    "multinomial": Case(
        mixture.Multinomial(),
        mixture.MultinomialComponents(RATES / RATES.sum(1, keepdims=True), [12, 20]),
        multinomial,
        7,
    ),
    "poisson": Case(mixture.Poisson(), mixture.RateComponents(RATES), poisson, 9),
    "exponential": Case(mixture.Exponential(), mixture.RateComponents(RATES), exponential, 9),
    "gamma": Case(mixture.Gamma(), mixture.GammaComponents(RATES[::-1] + 1, RATES), gamma, 17),
    "product": Case(
        mixture.Product(
            (mixture.Gaussian(), [3, 0]), (mixture.Poisson(), [1]), (mixture.Categorical([3]), [2])
        ),
        (
            mixture.GaussianComponents(MEANS[:, :2], FULL[:, :2, :2]),
            mixture.RateComponents(RATES[:, :1]),
            mixture.ProbabilityComponents(CATEGORIES[:, 1:2]),
        ),
        product,
        17,
    ),
    "ppca": Case(
        mixture.PPCA(1), mixture.FactorComponents(MEANS, LOADINGS, [0.3, 1]), factored, 19
    ),
    "factors": Case(
        mixture.FactorAnalyzer(1),
        mixture.FactorComponents(MEANS, LOADINGS, RATES / 10),
        factored,
        25,
    ),
}
