"""Whole k-means fits of real data, seeding included. Runners return each seed's centres."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench.data import from_folder, photo_patches
from bench.harness import Workload
from bench.suites.quality import Fit, emjax_kmeans, mean_inertia, sklearn_kmeans


def intelex(n_init: int) -> Fit:
    from sklearnex.cluster import KMeans

    return lambda x, k, seed: KMeans(k, n_init=n_init, random_state=seed).fit(x).cluster_centers_


def faiss_kmeans(n_init: int) -> Fit:
    """It has no tolerance, and makes its usual 25 iterations."""
    import faiss

    def fit(x: np.ndarray, k: int, seed: int) -> np.ndarray:
        model = faiss.Kmeans(x.shape[1], k, nredo=n_init, seed=seed, max_points_per_centroid=len(x))
        model.train(x)
        return model.centroids

    return fit


def ott_kmeans(n_init: int) -> Fit:
    import jax
    from ott.tools.k_means import k_means

    fit = jax.jit(
        lambda x, k, key: k_means(x, k, n_init=n_init, rng=key).centroids, static_argnums=1
    )
    return lambda x, k, seed: np.asarray(fit(x, k, jax.random.key(seed)))


def run(library: Callable[[], Fit], compiles: bool, k: int, seeds: int, x: np.ndarray) -> Any:
    fit = library()
    if compiles:
        fit(x, k, 0)
    return lambda: [fit(x, k, seed) for seed in range(seeds)]


def noise() -> np.ndarray:
    return np.random.default_rng(0).standard_normal((10**5, 32), np.float32)


def workloads(folder: Path | None, seeds: int) -> Iterator[Workload]:
    sets = [
        ("pixels", partial(photo_patches, 1), 64, "3x"),
        ("4x4 patches", partial(photo_patches, 4), 64, "3x"),
        ("8x8 patches", partial(photo_patches, 8), 256, "3x"),
        ("4x4 tiles", partial(photo_patches, 4, 4), 64, ""),
        ("8x8 half-overlapping tiles", partial(photo_patches, 8, 4), 256, ""),
        ("noise", noise, 64, "1.1x"),
    ]
    sets += [("birch1", partial(from_folder, folder, "birch1"), 100, "3x")] if folder else []
    for n_init in (1, 10):
        libraries = {
            "emjax": partial(emjax_kmeans, n_init=n_init),
            "scikit-learn, Lloyd": partial(sklearn_kmeans, "KMeans", n_init=n_init),
            "scikit-learn, Elkan": partial(
                sklearn_kmeans, "KMeans", n_init=n_init, algorithm="elkan"
            ),
            "intelex": partial(intelex, n_init),
            "faiss": partial(faiss_kmeans, n_init),
            "ott-jax": partial(ott_kmeans, n_init),
        }
        for name, data, k, target in sets:
            runners = {
                own: partial(run, library, own.endswith("jax"), k, seeds)
                for own, library in libraries.items()
            }
            title = f"whole {name} k={k} n_init={n_init}, {seeds} seeds"
            yield Workload(title, data, runners, mean_inertia, target, 5 * seeds * n_init)
