"""Twenty iterations of Lloyd's algorithm from the first k rows. Runners return the centres."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from bench.data import ITERATIONS, batch, overlapping, shape
from bench.devices import has_cuml, lower_precisions
from bench.harness import Workload
from bench.run import Run

Call = Callable[[], np.ndarray]


def run_emjax(
    k: int, x: np.ndarray, iterations: int = ITERATIONS, precision: str = "float32"
) -> Call:
    import jax

    from emjax import kmeans

    jax.config.update("jax_enable_x64", x.dtype == np.float64)
    key = jax.random.key(0)

    def fit(x: Any) -> jax.Array:
        options = {"max_iter": iterations, "tol": 0, "precision": precision}
        return kmeans.fit(key, x, k, init=x[:k], **options).model.centers

    call = jax.jit(jax.vmap(fit)) if x.ndim == 3 else fit
    return lambda: np.asarray(call(x))


def run_sklearn(
    k: int, x: np.ndarray, iterations: int = ITERATIONS, package: str = "sklearn"
) -> Call:
    estimator = import_module(f"{package}.cluster").KMeans

    def fit(x: np.ndarray) -> np.ndarray:
        model = estimator(k, init=x[:k], n_init=1, max_iter=iterations, tol=0)
        return model.fit(x).cluster_centers_

    return looped(fit, x)


def run_cuml(k: int, x: np.ndarray) -> Call:
    from cuml.cluster import KMeans

    def fit(x: np.ndarray) -> np.ndarray:
        model = KMeans(n_clusters=k, init=x[:k], n_init=1, max_iter=ITERATIONS, tol=1e-30)
        return np.asarray(model.fit(x).cluster_centers_)

    return looped(fit, x)


def run_faiss(k: int, x: np.ndarray) -> Call:
    import faiss

    def fit(x: np.ndarray) -> np.ndarray:
        limits = {"min_points_per_centroid": 1, "max_points_per_centroid": len(x)}
        model = faiss.Kmeans(
            x.shape[1], k, niter=ITERATIONS, gpu=faiss.get_num_gpus() > 0, **limits
        )
        model.train(x, init_centroids=x[:k])
        return model.centroids

    return looped(fit, x)


def run_ott(k: int, x: np.ndarray) -> Call:
    import jax
    from ott.tools.k_means import k_means

    def fit(x: jax.Array) -> jax.Array:
        return k_means(
            x, k, init=lambda geom, k, _: geom.x[:k], n_init=1, tol=0, max_iterations=ITERATIONS
        ).centroids

    call = jax.jit(jax.vmap(fit) if x.ndim == 3 else fit)
    return lambda: np.asarray(call(x))


def looped(fit: Callable[[np.ndarray], Any], x: np.ndarray) -> Callable[[], Any]:
    return lambda: [fit(one) for one in x] if x.ndim == 3 else fit(x)


def inertia(x: np.ndarray, centers: np.ndarray) -> float:
    if x.ndim == 3:
        return sum(map(inertia, x, centers))
    centers, total = np.asarray(centers, np.float64), 0.0
    for start in range(0, len(x), 4096):
        block = x[start : start + 4096].astype(np.float64)
        total += (block**2).sum() + ((centers**2).sum(1) - 2 * block @ centers.T).min(1).sum()
    return total


LIBRARIES: dict[str, Any] = {
    "emjax": run_emjax,
    "scikit-learn": run_sklearn,
    "intelex": partial(run_sklearn, package="sklearnex"),
    "faiss": run_faiss,
    "ott-jax": run_ott,
}


def runners(k: int) -> dict[str, Any]:
    libraries = {**LIBRARIES, **({"cuML": run_cuml} if has_cuml() else {})}
    libraries |= {f"emjax {own}": partial(run_emjax, precision=own) for own in lower_precisions()}
    return {name: partial(run, k) for name, run in libraries.items()}


def workloads(run: Run) -> Iterator[Workload]:
    for n, d, k in [
        (10**6, 3, 16),
        (10**5, 2, 100),
        (200_000, 32, 64),
        (10**5, 128, 256),
        (30_000, 768, 1024),
    ]:
        name, data = f"k-means {shape(n, d, k)}", partial(overlapping, n, d, k)
        yield Workload(name, data, runners(k), inertia, "2.5x", is_fresh=True)
    name, data = "k-means, 1000 sets of (256, 2, 3)", partial(batch, 1000, 256, 2, 3)
    yield Workload(name, data, runners(3), inertia, "28x", is_fresh=True)
