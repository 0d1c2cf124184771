"""The methods that have no twin in a few lines of plain JAX."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import emjax
from bench.gpu.counts import Program
from bench.gpu.work import KEY, Work
from emjax import features, gmm, kmeans, metrics, mixture, pairwise


def one_iteration(name: str, fit: Callable[..., Any], *shape: int) -> Work:
    """`shape` is (n, d), or (n, d, k) if the fit takes k."""
    return Work(f"{name} {shape}", shape[:2], lambda x: fit(x, *shape[2:]))


def whole(name: str, function: Callable[..., Any], *shape: int) -> Work:
    return one_iteration(f"Whole {name}", function, *shape)._replace(part=Program.whole)


def of_family(family: mixture.Family, x: jax.Array, k: int, **given: Any) -> Any:
    return mixture.fit(KEY, x, k, family=family, n_init=1, **given)


def regression(response: str, x: jax.Array, k: int, **given: Any) -> Any:
    return of_family(mixture.Regression(response), x[:, 0], k, covariates=x[:, 1:], **given)


def gaussians_at(x: jax.Array) -> mixture.Mixture:
    covariances = jnp.exp(x[:, :, None]) * jnp.eye(x.shape[1])
    return gmm.from_parameters(jnp.full(len(x), 1 / len(x)), x, covariances)


def fits() -> Iterator[Work]:
    def in_groups(x: jax.Array, k: int) -> Any:
        groups = jax.lax.optimization_barrier(np.arange(len(x)) // 10)  # as an argument would be
        return regression("gaussian", x, k, groups=groups)

    table, classes = (10**5, 16, 8), mixture.Categorical(4)
    yield one_iteration("Fuzzy c-means", partial(emjax.fuzzy_cmeans.fit, KEY, n_init=1), *table)
    yield one_iteration("Affinity propagation", emjax.affinity_propagation.fit, 5000, 16)
    yield one_iteration("Leiden", partial(emjax.leiden.fit, KEY, n_init=1), 10**5, 50)
    yield one_iteration("Student's t", partial(of_family, mixture.StudentT()), *table)
    yield one_iteration("Latent classes", partial(of_family, classes), *table)
    for response in ("gaussian", "poisson", "binomial"):
        yield one_iteration(f"Regression, {response}", partial(regression, response), *table)
    yield one_iteration("Regression, in groups", in_groups, *table)
    yield one_iteration(
        "Latent classes with membership",
        lambda x, k: of_family(classes, x[:, 4:], k, membership=x[:, :4]),
        *table,
    )
    yield one_iteration(
        "GMM with errors", lambda x, k: gmm.fit(KEY, x, k, errors=x**2, n_init=1), 10**5, 4, 8
    )
    yield one_iteration(
        "map_fits of 100 k-means",
        lambda x, k: emjax.map_fits(
            lambda key: kmeans.fit(key, x, k, n_init=1), jax.random.split(KEY, 100)
        ),
        *table,
    )


def other_work() -> Iterator[Work]:
    def labels(x: jax.Array) -> jax.Array:
        return x[:, :8].argmax(1)

    def between(measure: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x: measure(*map(gaussians_at, jnp.split(x, 2)))

    approximate = partial(pairwise.nearest_neighbors, n_neighbors=15, approximate=True)
    yield from fits()
    yield whole("approximate search for 15 neighbours", approximate, 10**5, 64)
    yield whole("PCA", features.fit_pca, 10**5, 768, 50)
    yield whole("layout", partial(features.layout, KEY), 10**5, 50)
    yield whole("DBCV", lambda x, k: metrics.dbcv(x, labels(x), k=k), 10**4, 16, 8)
    yield whole("exemplars", lambda x, k: metrics.exemplars(x, labels(x), 5, k=k), 10**4, 16, 8)
    yield whole("KL divergence", between(partial(mixture.kl_divergence, KEY)), 32, 16)
    yield whole("Wasserstein distance", between(gmm.wasserstein), 32, 16)
