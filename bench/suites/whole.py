"""Whole k-means fits of real data, seeding included. Runners return each seed's centres."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from bench.data import from_folder, noise, photo_patches
from bench.harness import Workload
from bench.run import Run
from bench.suites.quality import Fit, emjax_kmeans, mean_inertia, over_seeds, sklearn_kmeans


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


def workloads(run: Run) -> Iterator[Workload]:
    def workload(name: str, data: Any, k: int, seeds: int, libraries: Any, target: str) -> Workload:
        runners = {own: partial(over_seeds, fit, k, seeds) for own, fit in libraries.items()}
        return Workload(name, data, runners, mean_inertia, target, slowness=2, fits=seeds)

    def peers(n_init: int) -> dict[str, Any]:
        sklearn = partial(sklearn_kmeans, "KMeans", n_init=n_init)
        return {
            "emjax": partial(emjax_kmeans, n_init=n_init),
            "Lloyd": sklearn,
            "Elkan": partial(sklearn, algorithm="elkan"),
            "intelex": partial(intelex, n_init),
            "faiss": partial(faiss_kmeans, n_init),
        }

    pixels, birch = partial(photo_patches, 1), partial(from_folder, run.data, "birch1")
    for name, data, k, seeds, n_init, target in [
        ("Pixels (273,280, 3, 64)", pixels, 64, 5, 1, "8x"),
        ("4 x 4 patches (270,088, 48, 64)", partial(photo_patches, 4), 64, 2, 1, "8x"),
        ("8 x 8 patches (265,860, 192, 256)", partial(photo_patches, 8), 256, 1, 1, "8x"),
        ("birch1 (10⁵, 2, 100)", birch, 100, 5, 1, "8x"),
        ("birch1, 10 restarts", birch, 100, 1, 10, ""),
        ("Noise (10⁵, 32, 64)", partial(noise, 10**5, 32), 64, 2, 1, ""),
        ("4 x 4 tiles (16,960, 48, 64)", partial(photo_patches, 4, 4), 64, 3, 1, ""),
        ("8 x 8 tiles (16,695, 192, 256)", partial(photo_patches, 8, 4), 256, 3, 1, ""),
    ]:
        if run.data or data is not birch:
            yield workload(name, data, k, seeds, peers(n_init), target)
