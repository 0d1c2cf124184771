"""The main work, each piece with its twin in a few lines of plain JAX."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.gpu import plain
from bench.gpu.counts import Program
from bench.gpu.work import KEY, Work, one_seed
from emjax import gmm, kmeans
from emjax._inputs.arrays import as_rows
from emjax._kernels.pairs.metric import as_metric
from emjax._kernels.pairs.neighbors import neighbors_of
from emjax._kernels.pairs.space import space_of


def lloyd(n: int, d: int, k: int, **options: Any) -> Work:
    return Work(
        " ".join(["k-means", *options.values(), f"({n}, {d}, {k})"]),
        (n, d),
        lambda x: kmeans.fit(KEY, x, k, init=x[:k], **options),
        lambda x: plain.kmeans(x, x[:k]),
    )


def em(covariance: str, n: int, d: int, k: int, **options: Any) -> Work:
    unit = {"full": np.tile(np.eye(d), (k, 1, 1)), "tied": np.eye(d), "diag": np.ones((k, d))}
    spreads = np.float32(unit.get(covariance, np.ones(k)))

    def fit(x: jax.Array) -> Any:
        start = gmm.from_parameters(jnp.full(k, 1 / k), x[:k], spreads, covariance=covariance)
        return gmm.fit(KEY, x, k, init=start, **options)

    name = " ".join(["GMM", covariance, *options.values(), f"({n}, {d}, {k})"])
    return Work(name, (n, d), fit, lambda x: plain.gmm(x, x[:k], covariance))


def batched(count: int, work: Work) -> Work:
    both = jax.vmap(work.ours), jax.vmap(work.theirs)
    return Work(f"{count} fits, {work.name}", (count, *work.shape), *both)


def from_seeds(n: int, d: int, k: int, n_init: int, is_mixture: bool = False) -> Work:
    def theirs(x: jax.Array) -> Any:
        def fit(key: jax.Array) -> Any:
            centers = plain.kmeans(x, plain.seeds(key, x, k))
            return plain.gmm(x, centers, "full") if is_mixture else centers

        return jax.vmap(fit)(jax.random.split(KEY, n_init))

    module, name = (gmm, "GMM full") if is_mixture else (kmeans, "k-means")
    ours = partial(module.fit, KEY, k=k, n_init=n_init)
    return Work(f"{name} from seeds, n_init={n_init} ({n}, {d}, {k})", (n, d), ours, theirs)


def two_level(n: int, d: int, k: int) -> Work:
    ours = partial(kmeans.fit, KEY, k=k, algorithm="two-level")
    theirs = from_seeds(n, d, k, 1).theirs
    return Work(f"k-means two-level ({n}, {d}, {k})", (n, d), ours, theirs)


def seeding(n: int, d: int, k: int) -> Work:
    both = partial(kmeans.init, KEY, k=k), partial(plain.seeds, KEY, k=k)
    return Work(f"One seed ({n}, {d}, {k})", (n, d), *both, partial(one_seed, k))


def gradient(n: int, d: int, k: int) -> Work:
    ours = jax.grad(lambda x: (lloyd(n, d, k).ours(x).model.centers ** 2).sum())
    theirs = jax.grad(lambda x: (plain.kmeans_held(x, x[:k]) ** 2).sum())
    return Work(f"Whole gradient of k-means ({n}, {d}, {k})", (n, d), ours, theirs, Program.whole)


def neighbors(n: int, d: int, m: int) -> Work:
    def ours(x: jax.Array) -> Any:
        rows = as_rows(x)
        return neighbors_of(space_of(rows, as_metric("euclidean", None, rows))[0], m)

    name = f"Whole search for {m} neighbours ({n}, {d})"
    return Work(name, (n, d), ours, partial(plain.neighbors, m=m), Program.whole)


def main_work() -> Iterator[Work]:
    yield from (lloyd(10**6, 3, 16), lloyd(10**5, 768, 100), lloyd(10**6, 128, 1024))
    yield from (lloyd(10**6, 128, 1024, precision=own) for own in ("tf32", "bfloat16"))
    yield from (em(own, 10**5, 64, 16) for own in ("full", "tied", "diag", "spherical"))
    yield em("full", 10**5, 64, 16, precision="bfloat16")
    yield from (lloyd(2000, 16, 8), em("full", 2000, 16, 8), em("diag", 2000, 16, 8))
    yield from (batched(1000, own) for own in (lloyd(256, 2, 3), em("full", 256, 2, 3)))
    yield from (from_seeds(10**4, 16, 16, 10, is_mixture) for is_mixture in (False, True))
    yield from (from_seeds(10**6, 128, 1024, 1), from_seeds(10**5, 64, 16, 1, is_mixture=True))
    yield two_level(10**6, 128, 4096)
    yield from (seeding(50_000, 128, 256), gradient(10**5, 128, 256), neighbors(10**5, 64, 15))
