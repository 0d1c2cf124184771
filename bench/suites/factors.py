"""Three iterations of low-rank components, against scikit-learn's full covariances.

Runners return the weights, the means and dense covariances.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from bench.data import shape
from bench.harness import Workload
from bench.suites.gmm import mean_log_likelihood, run_sklearn

N, D, K, RANK, ITERATIONS = 20_000, 784, 10, 8, 3


def planes(noise: float) -> np.ndarray:
    rng = np.random.default_rng(0)
    means, loadings = rng.standard_normal((K, D)), rng.standard_normal((K, RANK, D))
    x = means + np.einsum("nkq,kqd->nkd", rng.standard_normal((N // K, K, RANK)), loadings)
    return np.float32(x.reshape(N, D) + noise * rng.standard_normal((N, D)))


def run_emjax(name: str, x: np.ndarray) -> Callable[[], Any]:
    import jax

    from emjax import mixture

    fit = partial(mixture.fit, jax.random.key(0), x, K, family=getattr(mixture, name)(RANK), tol=0)
    # From a settled model, whose noise decides which kernel runs.
    start = fit(init=x[:K], max_iter=8).model
    return lambda: jax.tree.leaves(jax.device_get(fit(init=start, max_iter=ITERATIONS).model))


def objective(x: np.ndarray, parameters: Any) -> float:
    if len(parameters) == 4:
        weights, means, loadings, noise = map(np.float64, parameters)
        parameters = weights, means, loadings @ loadings.mT + noise.reshape(K, -1, 1) * np.eye(D)
    return mean_log_likelihood(x, tuple(parameters))


def workloads() -> Iterator[Workload]:
    for name, noise in [("PPCA", 1), ("FactorAnalyzer", 1), ("PPCA", 0.05)]:
        runners = {
            "emjax": partial(run_emjax, name),
            "scikit-learn": partial(run_sklearn, "full", K, iterations=ITERATIONS, reg_covar=0.1),
        }
        title = f"`{name}` {shape(N, D)}, noise of {noise}"
        yield Workload(title, partial(planes, noise), runners, objective, "10x", 2)
