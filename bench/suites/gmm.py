"""Twenty iterations of EM from unit Gaussians on the first k rows.

Runners return the weights, the means and the covariances.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from bench.data import ITERATIONS, batch, far_apart, overlapping, shape, some_patches
from bench.devices import lower_precisions
from bench.harness import Workload
from bench.run import Run
from bench.suites.kmeans import looped

REG_COVAR = 1e-6


def start(covariance: str, k: int, x: Any) -> tuple[np.ndarray, Any, np.ndarray]:
    d = x.shape[1]
    unit = np.eye(d, dtype=np.float32) if covariance == "full" else np.ones(d, np.float32)
    return np.full(k, 1 / k, np.float32), x[:k], np.stack([unit] * k)


def run_emjax(
    covariance: str, k: int, x: np.ndarray, precision: str = "float32"
) -> Callable[[], Any]:
    import jax

    from emjax import gmm

    key = jax.random.key(0)

    def fit(x: Any) -> tuple[jax.Array, ...]:
        first = gmm.from_parameters(*start(covariance, k, x), covariance=covariance)
        model = gmm.fit(
            key,
            x,
            k,
            init=first,
            max_iter=ITERATIONS,
            tol=0,
            reg_covar=REG_COVAR,
            precision=precision,
        ).model
        return model.weights, model.components.means, model.components.covariances

    call = jax.jit(jax.vmap(fit)) if x.ndim == 3 else fit
    return lambda: jax.device_get(call(x))


def run_sklearn(
    covariance: str,
    k: int,
    x: np.ndarray,
    iterations: int = ITERATIONS,
    reg_covar: float = REG_COVAR,
) -> Callable[[], Any]:
    from sklearn.mixture import GaussianMixture

    def fit(x: np.ndarray) -> tuple[np.ndarray, ...]:
        weights, means, unit = start(covariance, k, x)
        model = GaussianMixture(
            k,
            covariance_type=covariance,
            weights_init=weights,
            means_init=means,
            precisions_init=unit,
            max_iter=iterations,
            tol=0,
            reg_covar=reg_covar,
        ).fit(x)
        return model.weights_, model.means_, model.covariances_

    call = looped(fit, x)
    return (lambda: tuple(zip(*call(), strict=True))) if x.ndim == 3 else call


def run_gmmx(covariance: str, k: int, x: np.ndarray) -> Callable[[], Any]:
    import jax
    from gmmx import EMFitter, GaussianMixtureModelJax

    fitter = EMFitter(max_iter=ITERATIONS, tol=0, reg_covar=REG_COVAR)

    def fit(x: jax.Array) -> tuple[jax.Array, ...]:
        weights, means, unit = start(covariance, k, x)
        first = GaussianMixtureModelJax.from_squeezed(means, unit, weights, covariance)
        model = fitter.fit(x, first).gmm
        covariances = model.covariances.values.reshape(unit.shape)
        return model.weights.ravel(), model.means.reshape(means.shape), covariances

    call = jax.jit(jax.vmap(fit) if x.ndim == 3 else fit)
    return lambda: jax.device_get(call(x))


def mean_log_likelihood(x: np.ndarray, parameters: tuple[Any, ...]) -> float:
    if x.ndim == 3:
        fits = zip(x, *parameters, strict=True)
        return float(np.mean([mean_log_likelihood(one, tuple(fit)) for one, *fit in fits]))
    total = np.full(len(x), -np.inf)
    for weight, mean, cov in zip(*(np.float64(value) for value in parameters), strict=True):
        lower = np.linalg.cholesky(cov if cov.ndim == 2 else np.diag(cov))
        white = (x - mean) @ np.linalg.inv(lower).T
        log_norm = np.log(np.diag(lower)).sum() + len(mean) * np.log(2 * np.pi) / 2
        total = np.logaddexp(total, np.log(weight) - (white**2).sum(1) / 2 - log_norm)
    return float(total.mean())


def workloads(run: Run) -> Iterator[Workload]:
    def runners(covariance: str, k: int) -> dict[str, Any]:
        libraries = {"emjax": run_emjax, "scikit-learn": run_sklearn, "gmmx": run_gmmx}
        for own in lower_precisions() if covariance == "full" else ():
            libraries[f"emjax {own}"] = partial(run_emjax, precision=own)
        return {name: partial(run, covariance, k) for name, run in libraries.items()}

    for covariance, n, d, k, target in [
        ("full", 250_000, 2, 8, "35x"),
        ("full", 10**5, 16, 16, "20x"),
        ("full", 30_000, 64, 16, "8x"),
        ("diag", 10**5, 64, 64, "6x"),
    ]:
        name, data = f"GMM {covariance} {shape(n, d, k)}", partial(overlapping, n, d, k)
        yield Workload(
            name, data, runners(covariance, k), mean_log_likelihood, target, is_fresh=True
        )
    for name, covariance, data, k, target in [
        ("far apart (10⁵, 64, 64)", "diag", partial(far_apart, 10**5, 64, 64), 64, "6x"),
        ("4 x 4 patches (50,000, 48, 16)", "full", partial(some_patches, 4, 50_000), 16, "8x"),
    ]:
        libraries = {"emjax": run_emjax, "scikit-learn": run_sklearn}
        both = {own: partial(run, covariance, k) for own, run in libraries.items()}
        yield Workload(
            f"GMM {covariance}, {name}", data, both, mean_log_likelihood, target, is_fresh=True
        )
    yield Workload(
        "GMM full, 1000 sets of (256, 2, 3)",
        partial(batch, 1000, 256, 2, 3),
        runners("full", 3),
        mean_log_likelihood,
        "133x",
        is_fresh=True,
    )
