"""How often intervals cover the truth, and how often the test rejects a true k."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from bench.run import Row, Run
from emjax import gmm, inference, mixture
from emjax.mixture.internal import flattened, parameters_of

DRAWS = 400  # The number of simulated tables in each case.


class Truth(NamedTuple):
    name: str
    model: mixture.Mixture
    n: int
    given: dict[str, Any]

    def draw(self, seed: int) -> np.ndarray:
        return np.asarray(mixture.sample(jax.random.key(seed), self.model, self.n, **self.given)[0])


def truths() -> Iterator[Truth]:
    rng, half = np.random.default_rng(0), [0.45, 0.55]
    x, subjects = rng.uniform(-2, 2, 1000), np.arange(1000) // 4
    spreads = [[[1, 0.4], [0.4, 1]], [[1.5, -0.5], [-0.5, 1]]]
    normals = gmm.from_parameters(half, [[0, 0], [3, 3]], spreads)
    yield Truth("Gaussians", normals, 1000, {})
    yield Truth("Gaussians with errors", normals, 1000, {"errors": rng.uniform(0, 1, (1000, 2))})
    answers = mixture.ProbabilityComponents(
        [[0.8, 0.75, 0.85, 0.7, 0.8], [0.2, 0.3, 0.25, 0.15, 0.3]]
    )
    yield Truth(
        "Latent classes",
        mixture.from_parameters(half, answers, family=mixture.Bernoulli()),
        1000,
        {},
    )
    odds = [[0, 0], [0.2, 0.8]]
    classes = mixture.from_parameters(half, answers, family=mixture.Bernoulli(), membership=odds)
    yield Truth("Latent classes with membership", classes, 1000, {"membership": x})
    lines = mixture.RegressionComponents([[0, 1.5], [1, -1]], [0.5, 1])
    model = mixture.from_parameters(half, lines, family=mixture.Regression())
    yield Truth("Gaussian regressions", model, 1000, {"covariates": x})
    rates = mixture.RegressionComponents([[0.5, 0.4], [1.5, -0.3]])
    model = mixture.from_parameters(half, rates, family=mixture.Regression("poisson"))
    yield Truth("Poisson regressions in groups", model, 1000, {"covariates": x, "groups": subjects})


def coverage(run: Run) -> Iterator[Row]:
    """Each fit starts at the truth, so that its components have the truth's order."""
    methods = "observed", "outer", "sandwich"
    for truth in (truth for truth in truths() if run.wants(truth.name)):
        model, covered = truth.model, []
        is_derived = model.membership is not None  # its overall weights follow from the covariates
        listed = [one for one in parameters_of(model) if not (is_derived and one.name == "weights")]
        places = [one.places[0] for one in listed]
        values = flattened(model)[places]
        for seed in range(DRAWS):
            key, x = jax.random.key(seed), truth.draw(seed)
            fit = mixture.fit(key, x, 2, family=model.family, init=model, **truth.given)
            found = [inference.standard_errors(fit, x, method=m, **truth.given) for m in methods]
            if seed < DRAWS // 4:
                found.append(inference.bootstrap(key, fit, x, n_replicates=199, **truth.given))
            ends = ((flattened(one.low)[places], flattened(one.high)[places]) for one in found)
            shares = [np.mean((low <= values) & (values <= high)) for low, high in ends]
            covered.append([*shares, np.nan][:4])
        means = zip([*methods, "bootstrap"], np.nanmean(covered, 0), strict=True)
        yield {"work": truth.name, "shares": dict(means)}


def nulls() -> Iterator[Truth]:
    yield Truth("One Gaussian", gmm.from_parameters([1], [[0]], [[1]], covariance="tied"), 200, {})
    yield from (truth._replace(n=300) for truth in truths() if truth.name == "Latent classes")
    line = mixture.RegressionComponents([[1, 0.5]])
    model = mixture.from_parameters([1], line, family=mixture.Regression("poisson"))
    yield Truth("One Poisson regression", model, 200, {"covariates": np.linspace(-2, 2, 200)})


def size(run: Run) -> Iterator[Row]:
    for truth in (truth for truth in nulls() if run.wants(truth.name)):
        options = {"family": truth.model.family, "n_replicates": 19, "n_init": 3, **truth.given}
        k = len(truth.model.weights)
        tests = (
            inference.likelihood_ratio_test(
                jax.random.key(DRAWS + seed), truth.draw(seed), k, **options
            )
            for seed in range(DRAWS)
        )
        values = np.array([test.p_value for test in tests])
        shares = {f"{level:.0%}": np.mean(values <= level + 1e-9) for level in (0.05, 0.1)}
        yield {"work": f"{truth.name}, {truth.n} rows", "shares": shares}
